//! A child process, from within. It says lines of JSON, takes a step for each line of input, and
//! ends when the input does.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use baton_engine::{Application, Cluster, Node, NodeId};
use serde::{Deserialize, Serialize};

use crate::bare::BareJob;
use crate::machines::{Counts, KeyValue, Kind, RawMap, Ticker, TypedMap};

pub const FLAG: &str = "--child";

#[derive(Serialize, Deserialize)]
pub enum Job {
    Node(NodeJob),
    Bare(BareJob),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NodeJob {
    pub cluster_file: PathBuf,
    pub id: u16,
    pub kind: Kind,
    pub verbose: bool,
}

pub fn run(job: &OsStr) -> Result<()> {
    match serde_json::from_slice(job.as_encoded_bytes())? {
        Job::Node(job) => job.run(),
        Job::Bare(job) => job.run(),
    }
}

pub fn say(what: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(what)?)?)
}

/// Waits for the parent. It is `false` once that has no more steps for this process.
pub fn is_prompted() -> Result<bool> {
    Ok(io::stdin().read_line(&mut String::new())? > 0)
}

impl NodeJob {
    /// Says `()` when it listens, and then, at each prompt, the [`Counts`] since the last.
    fn run(self) -> Result<()> {
        if self.verbose {
            tracing_subscriber::fmt().with_writer(io::stderr).init();
        }
        let counts = Arc::new(Mutex::new(Counts::default()));
        let shared = counts.clone();
        let application = match self.kind {
            Kind::KeyValue { cache_bytes } => Application::new(move |shard| {
                Ok(KeyValue::open(shard.dir(), cache_bytes, shared.clone())?)
            }),
            Kind::RawMap => Application::of::<RawMap>(),
            Kind::TypedMap => Application::new(|_| Ok(TypedMap::default())),
            Kind::Ticker => Application::new(|shard| Ok(Ticker::new(shard.node()))),
        };
        let builder = Node::builder(&Cluster::load(&self.cluster_file)?, NodeId::new(self.id));
        let node = builder.application(application).start()?;
        say(&())?;
        while is_prompted()? {
            let taken = std::mem::take(&mut *counts.lock().expect("counting does not panic"));
            say(&taken)?;
        }
        Ok(node.stop()?)
    }
}
