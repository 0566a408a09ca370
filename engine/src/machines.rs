//! A node's state machines, as its threads share them.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use baton_core::{Call, MachineFailure, Options, Slot, State, StoreOwner};
use baton_tuning::{Cluster, ShardId, Skip};

use crate::application::{Application, ShardInfo};
use crate::error::Failure;
use crate::observe::Metrics;
use crate::storage::{DataDir, machine_file};

pub(crate) struct Machines {
    pub application: Application,
    /// By shard, each with whether its state has turned out to be on disk.
    shards: Vec<(ShardInfo, AtomicBool)>,
    failed: AtomicUsize,
    /// The data directory, until it is known to have the state machine on record.
    unrecorded: Mutex<Option<PathBuf>>,
}

impl Machines {
    pub fn new(application: Application, data: &DataDir, metrics: &Metrics) -> Self {
        let identity = data.identity();
        let shards = (0..identity.shards).map(ShardId::new).map(|shard| {
            let info = ShardInfo {
                node: identity.node,
                shard,
                dir: data.machine_dir(shard),
                owner: StoreOwner(data.log_id(shard).0),
                metrics: metrics.of_shard(shard),
            };
            (info, AtomicBool::new(false))
        });
        Self {
            application,
            shards: shards.collect(),
            failed: AtomicUsize::new(0),
            unrecorded: Mutex::new(Some(data.path().to_owned())),
        }
    }

    /// What the replica of `shard` on `data` is told at its start.
    pub fn options(&self, data: &DataDir, cluster: &Cluster, shard: ShardId, seed: u64) -> Options {
        Options {
            machine: self.application.name(),
            version: self.application.version,
            has_role: !self.application.is_table(),
            ..data.identity().options(cluster, shard, seed)
        }
    }

    /// The initial state of `shard`, or the one that it has on disk.
    pub fn open(&self, shard: ShardId) -> Result<State, Failure> {
        let (info, is_on_disk) = &self.shards[usize::from(shard.get())];
        (self.application.open(info)).inspect(|state| is_on_disk.store(state.is_on_disk(), Relaxed))
    }

    /// It must have been opened.
    pub fn is_on_disk(&self, shard: ShardId) -> bool {
        self.shards[usize::from(shard.get())].1.load(Relaxed)
    }

    /// Another state in memory, from a snapshot of the slots below `end`.
    pub fn load(&self, shard: ShardId, end: Slot, input: &mut dyn Read) -> io::Result<State> {
        let mut state = self.open(shard).map_err(io::Error::other)?;
        state.load(end, input).map(|()| state)
    }

    /// A shard follows a coordinator, so this is the cluster's state machine. Until now, the wrong
    /// program could have been started without harm. It writes once in a directory's life.
    pub fn on_admitted(&self) -> Result<(), Failure> {
        let (name, commands) = (self.application.name(), self.application.commands);
        let root = self.unrecorded.lock().ok().and_then(|mut it| it.take());
        Ok(root.map_or(Ok(()), |root| {
            machine_file::write_build(&root, name, commands)
        })?)
    }

    /// Says that `shard` applies nothing more. It fails if that leaves the node no shard that does.
    pub fn on_failed(&self, shard: ShardId, failure: MachineFailure) -> Result<(), Failure> {
        let error = Self::explain(shard, failure);
        if self.failed.fetch_add(1, Relaxed) + 1 == self.shards.len() {
            return Err(error);
        }
        tracing::error!("{error}");
        Ok(())
    }

    pub fn explain(shard: ShardId, failure: MachineFailure) -> Failure {
        let slot = failure.slot.get();
        let skip = match failure.call {
            Call::Apply { command, checksum } => Some(Skip::new(shard, slot, command, checksum)),
            _ => None,
        };
        Failure::Machine {
            shard,
            failure,
            skip,
        }
    }
}
