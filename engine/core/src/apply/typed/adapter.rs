//! A [`Machine`] as the engine calls it: on bytes.

use std::io::Read;

use super::codec::{Codec, Scratch};
use super::envelope::{self, Rejection};
use super::machine::{Cx, Machine, MachineError};
use crate::apply::dynamic::{ApplyCommand, Dynamic, Scope, Sink, WriteOut, apply_each};
use crate::apply::machine::{Context, Snapshot};
use crate::apply::progress::Commit;
use crate::protocol::Stretch;
use crate::types::{StreamPosition, Timestamp, Version};

pub(in crate::apply) struct Typed<M> {
    machine: M,
    scratch: Scratch,
}

#[inline(always)]
fn apply_view<M: Machine>(
    machine: &mut M,
    scope: &mut Scope,
    bytes: &[u8],
    scratch: &mut Scratch,
    reply: &mut Vec<u8>,
) -> Result<(), MachineError> {
    match <M::Codec as Codec<M::Command>>::view(bytes, scratch) {
        Ok(command) => {
            let value = machine.apply(&mut Cx::new(scope), command)?;
            envelope::put_reply::<M>(&value, reply)?;
        }
        Err(_) => envelope::put_rejection(Rejection::Malformed, reply),
    }
    Ok(())
}

impl<M: Machine> Typed<M> {
    pub fn new(machine: M) -> Self {
        let scratch = Scratch::default();
        Self { machine, scratch }
    }

    /// A command's own bytes, if every build that is a member at `current` makes the same of them.
    #[inline]
    fn admit(item: &[u8], current: Version) -> Result<&[u8], Rejection> {
        let (stated, bytes) = envelope::split_command(item).ok_or(Rejection::Malformed)?;
        if stated > current {
            return Err(Rejection::TooNew(current));
        }
        // An earlier build cannot decode a command that understates its version.
        let is_understated = || {
            let command = <M::Codec as Codec<M::Command>>::decode(bytes);
            command.is_ok_and(|it| M::version_of(&it) > current.0)
        };
        match M::VERSION > 1 && M::VERSION > current.0 && is_understated() {
            true => Err(Rejection::Malformed),
            false => Ok(bytes),
        }
    }
}

impl<M: Machine> ApplyCommand for Typed<M> {
    #[inline(always)]
    fn apply(
        &mut self,
        scope: &mut Scope,
        item: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError> {
        match Self::admit(item, Version(scope.context.version())) {
            Ok(bytes) => apply_view(&mut self.machine, scope, bytes, &mut self.scratch, reply)?,
            Err(rejection) => envelope::put_rejection(rejection, reply),
        }
        Ok(())
    }

    fn apply_stretch(
        &mut self,
        scope: &mut Scope,
        stretch: Stretch<'_>,
        reply: &mut Vec<u8>,
        sink: &mut Sink<'_>,
    ) -> Result<(), MachineError> {
        let is_small =
            |item: &[u8]| matches!(item, [1, bytes @ ..] if bytes.len() == Small::<M>::BYTES);
        match scope.context.version() >= M::VERSION && stretch.iter().all(is_small) {
            true => apply_each(&mut Small(&mut self.machine), scope, stretch, reply, sink),
            false => apply_each(self, scope, stretch, reply, sink),
        }
    }
}

/// For commands of the first version that have no pointers. They need no more checks once this
/// build's version is in effect. With a buffer of its own and a known length, each stays in registers.
struct Small<'a, M>(&'a mut M);

impl<M: Machine> Small<'_, M> {
    /// Their length, if that fits a [`Scratch`] itself, or else that of none.
    const BYTES: usize = match <M::Codec as Codec<M::Command>>::LAYOUT.size() {
        bytes @ 1..=Scratch::SMALL_BYTES => bytes,
        _ => usize::MAX,
    };
}

impl<M: Machine> ApplyCommand for Small<'_, M> {
    #[inline(always)]
    fn apply(
        &mut self,
        scope: &mut Scope,
        item: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError> {
        let bytes = &item[1..][..Self::BYTES];
        apply_view(self.0, scope, bytes, &mut Scratch::default(), reply)
    }
}

impl<M: Machine> Dynamic for Typed<M> {
    fn skip(&self, reply: &mut Vec<u8>) {
        envelope::put_rejection(Rejection::Skipped, reply);
    }

    #[inline]
    fn query(
        &mut self,
        context: &Context,
        position: StreamPosition,
        item: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError> {
        let scratch = &mut self.scratch;
        match (item.get(1..)).map(|bytes| <M::Codec as Codec<M::Query>>::view(bytes, scratch)) {
            None => envelope::begin_answer(position, reply),
            Some(Ok(query)) => {
                envelope::begin_answer(position, reply);
                M::Codec::encode(&self.machine.query(context, query)?, reply)?;
            }
            Some(Err(_)) => envelope::put_rejection(Rejection::Malformed, reply),
        }
        Ok(())
    }

    fn next_deadline(&self) -> Result<Option<Timestamp>, MachineError> {
        self.machine.next_deadline()
    }

    fn advance(&mut self, scope: &mut Scope) -> Result<(), MachineError> {
        self.machine.advance(&mut Cx::new(scope))
    }

    fn freeze(&self) -> Result<WriteOut, MachineError> {
        let frozen = self.machine.snapshot()?;
        Ok(Box::new(move |output| frozen.write_to(output)))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.machine.restore(input)
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        self.machine.commit(commit)
    }
}
