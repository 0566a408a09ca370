//! What a run came to: as text, as JSON and, if it failed, as evidence.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use baton_engine::Admin;
use bytesize::ByteSize;
use serde::Serialize;

use super::healing::Healing;
use super::history::{Ending, FIRST_REDIS_CLIENT, History, Record};
use crate::terminal::grouped;
use crate::testbed::Testbed;

#[derive(Debug, Default, Serialize)]
pub(super) struct Summary {
    pub passed: bool,
    pub seed: u64,
    pub repeat: String,
    pub elapsed_s: f64,
    /// The rounds that passed.
    pub rounds: u64,
    pub keys: u64,
    pub operations: Operations,
    /// Those among them that Redis clients made.
    pub redis_operations: Operations,
    pub faults: BTreeMap<String, u64>,
    pub membership: Membership,
    pub healing: Healing,
    #[serde(flatten)]
    pub cluster: Activity,
    pub failure: Option<String>,
    pub evidence: Option<PathBuf>,
}

/// The operations made under faults, by outcome.
#[derive(Debug, Default, Serialize)]
pub(super) struct Operations {
    pub acknowledged: u64,
    pub applied_without_reply: u64,
    pub not_applied: u64,
    pub unknown: u64,
}

/// The `baton member` commands.
#[derive(Debug, Default, Serialize)]
pub(super) struct Membership {
    /// Those that were run until they succeeded.
    pub changes: u64,
    /// The changes begun while another node was down, paused or cut off.
    pub with_another_fault: u64,
    pub with_lagging_coordinator: u64,
    /// Those that were killed while they ran.
    pub interrupted: u64,
}

/// Lower bounds: a node that is killed takes with it what it has not yet reported.
#[derive(Debug, Default, Serialize)]
pub(super) struct Activity {
    pub activations: u64,
    /// Those of a node that lacked more than two windows.
    pub lagging_activations: u64,
    pub relayed_slots: u64,
    pub early_suspicions: u64,
    pub transfers_completed: u64,
    pub snapshots_installed: u64,
    pub recovered_bytes: u64,
}

/// One of `history.jsonl`.
#[derive(Serialize)]
struct Line<'a> {
    key: &'a str,
    #[serde(flatten)]
    record: &'a Record,
}

impl Summary {
    pub fn count(&mut self, history: &History) {
        self.keys += 1;
        for record in &history.records {
            self.operations.count(&record.ending);
            if record.client >= FIRST_REDIS_CLIENT {
                self.redis_operations.count(&record.ending);
            }
        }
    }

    /// Writes what a failed run leaves beside the nodes' logs and data, and the fault log.
    pub fn write_evidence(&self, testbed: &Testbed, histories: &[History]) -> io::Result<()> {
        let dir = testbed.dir();
        let mut file = BufWriter::new(File::create(dir.join("history.jsonl"))?);
        for History { key, records } in histories {
            let mut records = Vec::from_iter(records);
            records.sort_by_key(|record| record.called);
            for record in records {
                serde_json::to_writer(&mut file, &Line { key, record })?;
                writeln!(file)?;
            }
        }
        file.flush()?;
        fs::write(dir.join("summary.json"), serde_json::to_vec_pretty(self)?)?;
        let status = Admin::new(testbed.cluster()).status();
        fs::write(dir.join("status.txt"), format!("{status:#?}\n"))
    }
}

impl Operations {
    fn count(&mut self, ending: &Ending) {
        *match ending {
            Ending::Acknowledged(_) => &mut self.acknowledged,
            Ending::Applied => &mut self.applied_without_reply,
            Ending::NotApplied => &mut self.not_applied,
            Ending::Unknown => &mut self.unknown,
        } += 1;
    }
}

impl fmt::Display for Operations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [acknowledged, not_applied, unknown] =
            [self.acknowledged, self.not_applied, self.unknown].map(grouped);
        write!(f, "{acknowledged} acknowledged, ")?;
        if self.applied_without_reply > 0 {
            write!(f, "{} without reply, ", grouped(self.applied_without_reply))?;
        }
        write!(f, "{not_applied} not applied, {unknown} unknown")
    }
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} changes, {} during another fault, {} under a lagging coordinator; {} commands killed",
            self.changes, self.with_another_fault, self.with_lagging_coordinator, self.interrupted
        )
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults = (self.faults.iter()).map(|(kind, count)| format!("{count} {kind}"));
        let (keys, seconds, cluster) = (grouped(self.keys), self.elapsed_s, &self.cluster);
        write!(f, "rounds       {}, ", self.rounds)?;
        writeln!(f, "on {keys} keys, in {seconds:.0} s")?;
        writeln!(f, "operations   {}", self.operations)?;
        writeln!(f, "  by Redis   {}", self.redis_operations)?;
        writeln!(f, "faults       {}", Vec::from_iter(faults).join(", "))?;
        writeln!(f, "membership   {}", self.membership)?;
        writeln!(f, "{}", self.healing)?;
        let (relayed, early) = (cluster.relayed_slots, cluster.early_suspicions);
        writeln!(
            f,
            "adaptation   {relayed} slots relayed, {early} early suspicions"
        )?;
        let (all, lagging) = (cluster.activations, cluster.lagging_activations);
        write!(f, "activations  {all}, of which {lagging} while lagging; ")?;
        writeln!(f, "{} transfers completed", cluster.transfers_completed)?;
        let fetched = ByteSize(cluster.recovered_bytes);
        write!(f, "recovery     {fetched} fetched, ")?;
        writeln!(f, "{} snapshots installed", cluster.snapshots_installed)?;
        if let Some(dir) = &self.evidence {
            writeln!(f, "evidence     {}", dir.display())?;
        }
        writeln!(f, "repeat       {}", self.repeat)?;
        f.write_str(match self.passed {
            true => "passed: the history is linearizable, and the replicas agree",
            false => "FAILED",
        })
    }
}
