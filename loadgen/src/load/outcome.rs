//! What a load came to.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use baton_engine::{Client, ShardId};

use super::{Kind, Pace, Plan, Workload};
use crate::measure::{Counts, Latencies, Measurements, per_second};

/// An operation sent this long after its time and a tick was held up by the generator.
pub const LATE: Duration = Duration::from_millis(10);

/// With a larger share of late operations, the generator shows in the 99th percentile.
const LATE_SHARE: f64 = 0.01;
/// A thread that is this busy cannot send much more.
const BUSY_SHARE: f64 = 0.9;

/// The result of a [`Load`](super::Load).
#[derive(Clone, Debug)]
pub struct Outcome {
    pub plan: Plan,
    /// For how long operations were offered: the plan's duration, unless it was stopped.
    pub sending_time: Duration,
    pub measurements: Measurements,
    pub acknowledged: Acknowledged,
    /// Operations shed because the backlog was full. They count as failed.
    pub overflowed: u64,
    pub first_error: Option<String>,
    pub generator: Generator,
}

/// How the generator itself coped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Generator {
    /// Operations sent more than [`LATE`] after their time.
    pub late: u64,
    /// Operations shed because it was too far behind to make them. They count as failed.
    pub skipped: u64,
    /// The CPU time of the sending thread.
    pub cpu: Duration,
}

impl Outcome {
    pub(super) fn new(plan: Plan, shards: u16) -> Self {
        Self {
            plan,
            sending_time: plan.duration,
            measurements: Measurements::new(shards, plan.interval),
            acknowledged: Acknowledged::default(),
            overflowed: 0,
            first_error: None,
            generator: Generator::default(),
        }
    }

    pub fn counts(&self) -> Counts {
        self.measurements.counts()
    }

    pub fn latencies(&self) -> &Latencies {
        self.measurements.latencies()
    }

    /// The operations that were never sent, for want of room or of time.
    pub fn shed(&self) -> u64 {
        self.overflowed + self.generator.skipped
    }

    /// The sending time, and the wait for the last acknowledgement.
    pub fn elapsed(&self) -> Duration {
        (self.sending_time).max(self.measurements.last_acknowledgement())
    }

    /// Acknowledgements per second of [`elapsed`](Self::elapsed) time.
    pub fn achieved_per_second(&self) -> f64 {
        per_second(self.counts().acknowledged, self.elapsed())
    }

    /// What a reader of the figures must be told.
    pub fn warnings(&self) -> Vec<String> {
        let limit = self.generator_limit();
        let limit = limit.map(|how| format!("the generator itself was the limit: {how}"));
        let shed = Some(self.overflowed).filter(|&count| count > 0);
        let shed = shed.map(|it| format!("the backlog was full, and {it} operations were shed"));
        let error = (self.first_error.as_ref()).map(|it| format!("the first error was: {it}"));
        [limit, shed, error].into_iter().flatten().collect()
    }

    /// How the generator limited the result, if it did.
    pub fn generator_limit(&self) -> Option<String> {
        let Generator { late, skipped, cpu } = self.generator;
        let offered = self.counts().acknowledged + self.counts().lost();
        let late = late as f64 / offered.max(1) as f64;
        let busy = cpu.div_duration_f64(self.elapsed());
        match self.plan.pace {
            _ if skipped > 0 => Some(format!("it had no time to make {skipped} operations")),
            Pace::Open(_) if late > LATE_SHARE => Some(format!(
                "it sent {:.1}% of the operations over {LATE:?} late",
                late * 100.0
            )),
            Pace::Closed(_) if busy > BUSY_SHARE => {
                Some(format!("its thread was {:.0}% busy", busy * 100.0))
            }
            _ => None,
        }
    }
}

/// The acknowledged writes of a load. It grows with the failures, not with the writes.
#[derive(Clone, Debug, Default)]
pub struct Acknowledged {
    /// Spans of the workload in which every write to that shard was acknowledged.
    spans: BTreeMap<ShardId, Vec<Range<u64>>>,
}

impl Acknowledged {
    pub(super) fn add(&mut self, shard: ShardId, span: Range<u64>) {
        let spans = self.spans.entry(shard).or_default();
        match spans.last_mut() {
            Some(last) if last.end == span.start => last.end = span.end,
            _ => spans.push(span),
        }
    }

    /// The indexes in `workload` of the acknowledged writes to `shard`.
    pub fn writes(
        &self,
        workload: &Workload,
        client: &Client,
        shard: ShardId,
    ) -> impl Iterator<Item = u64> {
        let spans = self.spans.get(&shard).into_iter().flatten();
        spans.cloned().flatten().filter(move |&index| {
            let (kind, key) = workload.operation(index);
            kind == Kind::Write && client.shard_of(&key) == shard
        })
    }
}
