//! The thread that sends a load and collects its answers.
//!
//! It sleeps until an answer or the next tick. An operation costs it an encoding and a copy: the
//! clock, the client and the histograms are used once per batch or cohort.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use baton_engine::{Client, CodecError, ShardId};
use rustix::time::{ClockId, clock_gettime};

use super::pipeline::{EndedBatch, Failure, Pipeline};
use super::{Kind, LATE, Outcome, Pace, Plan, Schedule, Source};
use crate::interrupt::unparker;
use crate::measure::{Counts, Loss, per_second};

#[derive(Debug, Default)]
pub(super) struct Control {
    pub stop: AtomicBool,
    pub abandon: AtomicBool,
    pub counts: Mutex<Counts>,
}

/// Operations due within this time share the scheduled time of the first of them.
const COHORT_TIME: Duration = Duration::from_micros(50);
/// What is made between two looks at the answers, so that their times stay true.
const TURN_OPERATIONS: usize = 4096;
const TURN_BYTES: usize = 1 << 20;
/// A closed window goes out in this many parts, so that the stages of a write overlap.
const WINDOW_PARTS: u64 = 4;
/// What the generator could not make within this time of its schedule is shed.
const MAX_LATENESS: Duration = Duration::from_secs(5);
/// The same after the end of the run.
const GRACE: Duration = Duration::from_secs(1);

/// How long it blocks for a lone operation before it lets an interruption in.
const LONE_WAIT: Duration = Duration::from_millis(10);

pub(super) struct Driver<S> {
    client: Client,
    plan: Plan,
    origin: Instant,
    control: Arc<Control>,
    source: S,
    /// Two for each shard: its writes, then its reads.
    pipelines: Vec<Pipeline>,
    /// The index of the next operation.
    next: u64,
    outstanding: u64,
    /// When an open loop may send again.
    next_tick: Duration,
    /// The client refused the last batch for want of room, and none has ended since.
    is_backlog_full: bool,
    /// The most operations a second that one turn has made.
    best_rate: f64,
    outcome: Outcome,
}

impl<S: Source> Driver<S> {
    pub fn new(
        client: Client,
        plan: Plan,
        source: S,
        origin: Instant,
        control: Arc<Control>,
    ) -> Self {
        let shards = (0..client.shards()).map(ShardId::new);
        let pipelines = shards
            .flat_map(|it| [Kind::Write, Kind::Read].map(|kind| Pipeline::new(it, kind, S::check)));
        Self {
            pipelines: pipelines.collect(),
            outcome: Outcome::new(plan, client.shards()),
            source,
            client,
            plan,
            origin,
            control,
            next: 0,
            outstanding: 0,
            next_tick: Duration::ZERO,
            is_backlog_full: false,
            best_rate: 0.0,
        }
    }

    pub fn run(mut self) -> Outcome {
        let waker = unparker();
        while !self.control.abandon.load(Ordering::Relaxed) {
            let next = self.send();
            // One at a time, it blocks as a plain caller of the client would.
            let is_lone = self.plan.pace.window() == Some(1);
            let has_ended = (is_lone && self.collect(|pipeline| pipeline.wait_for(LONE_WAIT)))
                || self.collect(|pipeline| pipeline.poll(&waker));
            match next {
                None if self.outstanding == 0 => break,
                None => thread::park(),
                // Answers have made room in a closed window.
                Some(_) if has_ended => {}
                Some(time) => thread::park_timeout(time.saturating_sub(self.now())),
            }
        }
        self.collect(|pipeline| pipeline.poll(&waker).or_else(|| pipeline.abandon()));
        // An open loop's last answer can come before its time is up, which must not raise its rate.
        if self.control.abandon.load(Ordering::Relaxed) {
            self.outcome.sending_time = self.outcome.sending_time.min(self.now());
        }
        let cpu = clock_gettime(ClockId::ThreadCPUTime);
        self.outcome.generator.cpu = cpu.try_into().unwrap_or_default();
        self.outcome
    }

    fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    /// Returns when to send again, unless all is sent.
    fn send(&mut self) -> Option<Duration> {
        let now = self.now();
        if self.control.stop.load(Ordering::Relaxed) {
            self.outcome.sending_time = self.outcome.sending_time.min(now);
        }
        let end = self.outcome.sending_time;
        match self.plan.pace {
            Pace::Open(schedule) => self.send_due(schedule, now, end),
            Pace::Closed(_) if now >= end => None,
            Pace::Closed(window) => self.fill_window(window.get(), now, end),
        }
    }

    fn send_due(&mut self, schedule: Schedule, now: Duration, end: Duration) -> Option<Duration> {
        let total = schedule.count_before(end);
        if now >= self.next_tick {
            let hopeless = match now.saturating_sub(end) > GRACE {
                true => total,
                false => schedule.count_before(now.saturating_sub(MAX_LATENESS)),
            };
            self.outcome.generator.skipped += self.skip_to(hopeless.min(total), now);
            let due = total.min(schedule.count_before(now + Duration::from_nanos(1)));
            // Making operations only to have them refused would take time from nodes on this host.
            // The backlog is not blamed, though, for those that could not have been made.
            let could_make = self.best_rate >= schedule.rate() as f64;
            if self.is_backlog_full && self.outstanding > 0 && could_make {
                self.outcome.overflowed += self.skip_to(due, now);
            }
            let (start, stop) = (self.next, due.min(self.next + self.turn_size()));
            while self.next < stop {
                let scheduled = schedule.time_of(self.next);
                let count = stop.min(schedule.count_before(scheduled + COHORT_TIME)) - self.next;
                if now - scheduled > LATE + self.plan.tick {
                    self.outcome.generator.late += count;
                }
                self.make(count, scheduled);
            }
            self.flush();
            if self.next > start {
                let rate = per_second(self.next - start, self.now() - now);
                self.best_rate = self.best_rate.max(rate);
            }
            let behind = stop < due;
            self.next_tick = if behind { now } else { now + self.plan.tick };
        }
        (self.next < total).then(|| self.next_tick.max(schedule.time_of(self.next)))
    }

    fn fill_window(&mut self, window: u64, now: Duration, end: Duration) -> Option<Duration> {
        let part = window.div_ceil(WINDOW_PARTS).min(self.turn_size());
        // Refilling for every answer would split the window into ever smaller batches.
        if window - self.outstanding < part {
            return Some(end);
        }
        self.make(part, now);
        self.flush();
        Some(now)
    }

    fn turn_size(&self) -> u64 {
        (TURN_BYTES / self.plan.workload.write_bytes()).clamp(1, TURN_OPERATIONS) as u64
    }

    fn make(&mut self, count: u64, scheduled: Duration) {
        self.outstanding += count;
        for index in self.next..self.next + count {
            let (kind, key) = self.plan.workload.operation(index);
            let pipeline = usize::from(self.client.shard_of(&key).get()) * 2 + kind as usize;
            match self.source.item(index, kind, &key) {
                Ok(item) if self.pipelines[pipeline].push(index, scheduled, item) => {
                    self.send_batch(pipeline);
                }
                Ok(_) => {}
                Err(error) => self.fail_unmade(&error),
            }
        }
        self.next += count;
    }

    #[cold]
    fn fail_unmade(&mut self, error: &CodecError) {
        let (now, outcome) = (self.now(), &mut self.outcome);
        self.outstanding -= 1;
        outcome.measurements.lost(None, now, Loss::Failed, 1);
        (outcome.first_error).get_or_insert_with(|| format!("it cannot be encoded: {error}"));
    }

    /// Fails the operations below `index` without making them, and returns how many they are.
    fn skip_to(&mut self, index: u64, now: Duration) -> u64 {
        let count = index.saturating_sub(self.next);
        if count > 0 {
            (self.outcome.measurements).lost(None, now, Loss::Failed, count);
            self.pipelines.iter_mut().for_each(|it| it.skip_to(index));
            self.next = index;
        }
        count
    }

    fn flush(&mut self) {
        (0..self.pipelines.len()).for_each(|pipeline| self.send_batch(pipeline));
    }

    fn send_batch(&mut self, pipeline: usize) {
        if let Some(ended) = self.pipelines[pipeline].send(&self.client) {
            self.record(ended);
        }
    }

    /// Records every batch that `take` gives up, and says whether there was one.
    fn collect(&mut self, take: impl Fn(&mut Pipeline) -> Option<EndedBatch>) -> bool {
        let before = self.outstanding;
        for pipeline in 0..self.pipelines.len() {
            while let Some(ended) = take(&mut self.pipelines[pipeline]) {
                self.record(ended);
            }
        }
        // A reader that was preempted with the lock must not hold up the load.
        if let Ok(mut counts) = self.control.counts.try_lock() {
            *counts = self.outcome.measurements.counts();
        }
        self.outstanding < before
    }

    fn record(&mut self, (ended, result): EndedBatch) {
        let (now, shard) = (self.now(), ended.shard.get());
        let count = ended.cohorts.iter().map(|cohort| cohort.count).sum();
        let outcome = &mut self.outcome;
        self.outstanding -= count;
        self.is_backlog_full = matches!(result, Err(Failure::Shed));
        match result {
            Ok(()) => {
                (outcome.measurements).acknowledged(shard, now, &ended.cohorts);
                if ended.kind == Kind::Write {
                    outcome.acknowledged.add(ended.shard, ended.span);
                }
            }
            Err(Failure::Shed) => {
                (outcome.measurements).lost(Some(shard), now, Loss::Failed, count);
                outcome.overflowed += count;
            }
            Err(Failure::Error(loss, why)) => {
                outcome.measurements.lost(Some(shard), now, loss, count);
                outcome.first_error.get_or_insert(why);
            }
        }
    }
}
