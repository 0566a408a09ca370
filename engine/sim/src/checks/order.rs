//! Each client's commands apply once at most, in its order, and a run as a
//! whole. The replicated time never goes back.

use std::collections::BTreeMap;

use crate::machine::{Command, Step};
use baton_core::Timestamp;

#[derive(Default)]
pub struct Order {
    latest: BTreeMap<u8, Command>,
    previous: Option<Command>,
    time: Timestamp,
}

impl Order {
    pub fn on_step(&mut self, step: Step) {
        let before = std::mem::replace(&mut self.time, step.time);
        assert!(before <= step.time, "time: {step:?} follows {before:?}");
        let previous = std::mem::replace(&mut self.previous, step.command);
        let Some(command) = step.command else { return };
        let latest = self.latest.insert(command.client, command);
        let is_in_order = match command.item.checked_sub(1) {
            None => latest.is_none_or(|latest| latest.op < command.op),
            Some(item) => previous == Some(Command { item, ..command }),
        };
        assert!(is_in_order, "order: {command:?} applies after {latest:?}");
    }
}
