//! A list of texts, in memory or on a disk that a test can crash.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use baton_engine::{Commit, Context, Cx, Frozen, Machine, MachineError, Schema, Serde};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Add(String),
    /// It returns when the node's [`Controls::gate`] is free.
    Wait,
    Panic,
    /// From version 2.
    Clear,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Query {
    All,
    Panic,
}

#[derive(Clone, Default)]
pub struct Image {
    pub texts: Vec<String>,
    records: BTreeMap<u64, Vec<u8>>,
}

/// What a test shares with one replica's state machine, across restarts.
#[derive(Default)]
pub struct Controls {
    pub committed: Mutex<Image>,
    pub synced: Mutex<Image>,
    pub gate: Mutex<()>,
    pub is_broken: AtomicBool,
    pub applied: AtomicU64,
    pub restored: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Memory,
    Disk,
}

pub struct Ledger<const VERSION: u32 = 1> {
    image: Image,
    place: Place,
    controls: Arc<Controls>,
}

impl<const VERSION: u32> Ledger<VERSION> {
    pub fn open(place: Place, controls: Arc<Controls>) -> Self {
        let image = controls.committed.lock().unwrap().clone();
        Self {
            image,
            place,
            controls,
        }
    }
}

impl<const VERSION: u32> Schema for Ledger<VERSION> {
    const NAME: &str = "ledger";
    const VERSION: u32 = VERSION;
    type Codec = Serde;
    type Command = Command;
    /// How many texts there are then.
    type Reply = usize;
    type Query = Query;
    type Answer = Vec<String>;
    type Event = String;

    fn version_of(command: &Command) -> u32 {
        1 + u32::from(matches!(command, Command::Clear))
    }
}

impl<const VERSION: u32> Machine for Ledger<VERSION> {
    fn apply(&mut self, cx: &mut Cx<Self>, command: Command) -> Result<usize, MachineError> {
        if self.controls.is_broken.load(SeqCst) {
            return Err("the disk is on fire".into());
        }
        self.controls.applied.fetch_add(1, SeqCst);
        match command {
            Command::Add(text) => {
                cx.emit(&text)?;
                self.image.texts.push(text);
            }
            Command::Wait => drop(self.controls.gate.lock()),
            Command::Panic => panic!("a poisonous command"),
            Command::Clear => {
                assert!(VERSION >= 2 && cx.version() >= 2, "it is applied too soon");
                self.image.texts.clear();
            }
        }
        Ok(self.image.texts.len())
    }

    fn query(&self, _: &Context, query: Query) -> Result<Vec<String>, MachineError> {
        assert!(matches!(query, Query::All), "a poisonous query");
        Ok(self.image.texts.clone())
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(serde_json::to_vec(&self.image.texts)?.into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.controls.restored.fetch_add(1, SeqCst);
        self.image.texts = serde_json::from_reader(input)?;
        Ok(())
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok((self.place == Place::Disk).then(|| self.image.records.clone().into_iter().collect()))
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        for (key, value) in commit.records() {
            match value {
                Some(value) => self.image.records.insert(key, value.to_vec()),
                None => self.image.records.remove(&key),
            };
        }
        *self.controls.committed.lock().unwrap() = self.image.clone();
        if commit.must_sync() {
            *self.controls.synced.lock().unwrap() = self.image.clone();
        }
        Ok(())
    }
}
