//! Noticing a state machine that is slow, and bounding the log that waits for it.

use std::time::Duration;

use crate::apply::{Applier, Task};
use crate::effects::{Notice, Outbox};
use crate::log::{Log, Pressure};
use crate::options::Options;
use crate::types::Moment;

#[derive(Debug)]
pub(crate) struct Backlog {
    timeout: Duration,
    /// After this long in one call, clients are better off elsewhere.
    stall: Duration,
    /// This shard's share of the disk for log that waits.
    most_bytes: u64,
    /// What is left of the log that has piled up behind a gap. It is not held against the state
    /// machine: refusing votes for it would open the next gap.
    inherited_bytes: u64,
    /// Since when the runner has been at its current task, and whether that has been announced.
    busy: Option<(Moment, bool)>,
    stalls: u64,
    tidied: Moment,
}

impl Backlog {
    pub fn new(options: &Options) -> Self {
        let settings = &options.settings;
        Self {
            timeout: settings.election.timeout,
            stall: settings.election.disk_stall,
            most_bytes: options.waiting_log_bytes(),
            inherited_bytes: 0,
            busy: None,
            stalls: 0,
            tidied: Moment::default(),
        }
    }

    pub fn stalls(&self) -> u64 {
        self.stalls
    }

    /// The runner has ended a task.
    pub fn on_done(&mut self, out: &mut Outbox) {
        if let Some((since, true)) = self.busy.take() {
            let after = out.now() - since;
            out.notice(Notice::ApplyResumed { after });
        }
    }

    pub fn review(&mut self, applier: &mut Applier, log: &mut Log, out: &mut Outbox) {
        let mut pressure = Pressure::None;
        if applier.is_busy() {
            let (since, is_announced) = self.busy.get_or_insert((out.now(), false));
            if !*is_announced && out.is_due(*since + self.timeout) {
                (*is_announced, self.stalls) = (true, self.stalls + 1);
                out.notice(Notice::ApplyStalled(applier.applied()));
            }
            if out.is_due(*since + self.stall) {
                pressure = Pressure::Stalled;
            }
        } else if applier.runner().is_some() || out.now() >= self.tidied + self.timeout {
            // On another thread, it also tidies whenever it runs out of tasks.
            self.tidied = out.now();
            applier.submit(Task::Tidy);
        }
        let waiting = log.cursor().waiting().disk_bytes();
        if waiting < self.inherited_bytes || (applier.has_room() && !log.has_next()) {
            self.inherited_bytes = waiting;
        }
        if !applier.has_room() && waiting - self.inherited_bytes >= self.most_bytes {
            pressure = Pressure::Full;
        }
        if log.set_pressure(pressure) {
            out.wake_now();
        }
    }
}
