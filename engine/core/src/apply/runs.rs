//! Applying one write's commands, and naming the one that fails.

use baton_tuning::Skip;

use super::dynamic::{Dynamic, Scope};
use super::failure::{Call, Fault, MachineFailure};
use super::replies::Replies;
use super::typed::MachineError;
use crate::protocol::Items;
use crate::protocol::entry;
use crate::types::{Batch, EventNumber, StreamPosition};

/// It lasts for one slot.
pub(super) struct RunApplier<'a> {
    pub machine: &'a mut dyn Dynamic,
    pub scope: &'a mut Scope,
    pub replies: &'a mut Replies,
    /// The slot's first, if the machine has a change stream.
    pub first_event: Option<EventNumber>,
    pub batch: &'a Batch,
    /// Those of this slot.
    pub skips: &'a [Skip],
}

impl RunApplier<'_> {
    /// Applies the commands of the batch's entry with this `index`, and counts them. With a change
    /// stream, the position behind them follows their replies.
    pub fn apply(&mut self, index: usize, commands: Items<'_>) -> Result<usize, MachineFailure> {
        let (slot, mut begun) = (self.scope.context.slot(), 0);
        let applied = Fault::catch(|| match self.skips {
            [] => (self.machine).apply_run(self.scope, commands.clone(), self.replies, &mut begun),
            _ => self.apply_skipping(index, commands.clone(), &mut begun),
        });
        if let Err(fault) = applied {
            let place = begun.saturating_sub(1);
            let command = (self.commands_before(index) + place) as u32;
            let checksum = crc32fast::hash({ commands }.nth(place).unwrap_or_default());
            let call = Call::Apply { command, checksum };
            return Err(MachineFailure { slot, call, fault });
        }
        if let Some(first) = self.first_event {
            let event = EventNumber(first.0 + self.scope.events.count());
            let position = StreamPosition::new(slot.next(), event);
            self.replies.all.push(&position.to_bytes());
        }
        Ok(begun)
    }

    fn commands_before(&self, index: usize) -> usize {
        entry::commands(self.batch)
            .take_while(|it| it.0 < index)
            .count()
    }

    fn apply_skipping(
        &mut self,
        index: usize,
        mut commands: Items<'_>,
        begun: &mut usize,
    ) -> Result<(), MachineError> {
        let (before, mut rest) = (self.commands_before(index), commands.rest());
        while let Some(command) = commands.next() {
            let alone = Items::new(&rest[..rest.len() - commands.rest().len()]);
            rest = commands.rest();
            let named = ((before + *begun) as u32, crc32fast::hash(command));
            if (self.skips.iter()).any(|it| (it.command, it.checksum) == named) {
                let Replies { one, all } = &mut *self.replies;
                one.clear();
                self.machine.skip(one);
                all.push(one);
                *begun += 1;
            } else {
                (self.machine).apply_run(self.scope, alone, self.replies, begun)?;
            }
        }
        Ok(())
    }
}
