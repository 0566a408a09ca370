//! A state machine without its type. The dynamic call is made once per run, and the rest of the
//! engine is spared a type parameter.

use std::io::{self, Read, Write};

use super::events::Emitted;
use super::machine::{Context, Snapshot, StateMachine, Tidying};
use super::progress::Commit;
use super::replies::{Gathered, Replies};
use super::typed::MachineError;
use crate::protocol::{Items, Stretch};
use crate::types::{EventNumber, StreamPosition, Timestamp, Usage};

/// Replies to a run of queries stop once they come to this. The client asks
/// for the rest, so large values cost a bounded amount at a time.
const QUERY_REPLY_BYTES: usize = 1 << 20;

pub(super) type WriteOut = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

/// What the commands of one slot share.
pub(super) struct Scope {
    pub context: Context,
    pub events: Emitted,
}

/// It is apart from [`Dynamic`] so that its loop is its only caller, and inlines it however large it is.
pub(super) trait ApplyCommand: Sized {
    /// The reply that costs nothing to give: this byte, or else the empty one.
    const USUAL_REPLY: Option<u8> = None;

    fn apply(
        &mut self,
        scope: &mut Scope,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError>;

    /// Returns whether it has applied `command`, with the usual reply.
    #[inline(always)]
    fn try_apply_quickly(&mut self, _: &Context, _command: &[u8]) -> bool {
        false
    }

    /// An implementation can check a stretch as a whole, and choose a shorter loop for it.
    #[inline]
    fn apply_stretch(
        &mut self,
        scope: &mut Scope,
        stretch: Stretch<'_>,
        reply: &mut Vec<u8>,
        sink: &mut Sink<'_>,
    ) -> Result<(), MachineError> {
        apply_each(self, scope, stretch, reply, sink)
    }
}

pub(super) trait ApplyRun {
    /// `begun` counts the run's commands, up to one that fails or panics. Some may precede these.
    fn apply_run(
        &mut self,
        scope: &mut Scope,
        commands: Items<'_>,
        replies: &mut Replies,
        begun: &mut usize,
    ) -> Result<(), MachineError>;
}

impl<M: ApplyCommand> ApplyRun for M {
    fn apply_run(
        &mut self,
        scope: &mut Scope,
        mut commands: Items<'_>,
        Replies { one, all }: &mut Replies,
        begun: &mut usize,
    ) -> Result<(), MachineError> {
        let mut sink = Sink {
            all,
            usual: M::USUAL_REPLY,
            end: *begun,
            begun,
        };
        while let Some(stretch) = commands.next_stretch() {
            sink.end += stretch.iter().len();
            self.apply_stretch(scope, stretch, one, &mut sink)?;
        }
        sink.all.fill_to(sink.end, sink.usual);
        Ok(())
    }
}

/// Each implementation gets its own copy of the two loops over a run, with its methods inlined.
pub(super) trait Dynamic: ApplyRun + Send {
    fn query(
        &mut self,
        context: &Context,
        position: StreamPosition,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError>;

    fn next_deadline(&self) -> Result<Option<Timestamp>, MachineError>;
    fn advance(&mut self, scope: &mut Scope) -> Result<(), MachineError>;
    fn freeze(&self) -> Result<WriteOut, MachineError>;
    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError>;

    /// Answers a command that is not applied.
    fn skip(&self, _reply: &mut Vec<u8>) {}

    fn commit(&mut self, _: &Commit) -> Result<(), MachineError> {
        Ok(())
    }

    fn tidy(&mut self) -> Tidying {
        Tidying::Done
    }

    fn usage(&self) -> Usage {
        Usage::default()
    }

    /// Where the change stream stands, if the machine has one and no name.
    fn next_table_event(&self) -> Option<EventNumber> {
        None
    }

    fn end_slot(&mut self, _: &mut Scope) {}

    /// After a failure or a panic, `replies` has those before it.
    fn query_run(
        &mut self,
        context: &Context,
        position: StreamPosition,
        queries: Items<'_>,
        Replies { one, all }: &mut Replies,
    ) -> Result<(), MachineError> {
        for query in queries {
            one.clear();
            self.query(context, position, query, one)?;
            all.push(one);
            if !all.is_below(QUERY_REPLY_BYTES) {
                break;
            }
        }
        Ok(())
    }
}

/// A [`StateMachine`]: in memory, on bytes, and with no errors. Only the bundled table has events.
pub(super) struct Plain<S>(pub S);

impl<S: StateMachine> ApplyCommand for Plain<S> {
    const USUAL_REPLY: Option<u8> = S::USUAL_REPLY;

    #[inline(always)]
    fn try_apply_quickly(&mut self, context: &Context, command: &[u8]) -> bool {
        self.0.try_apply_quickly(context, command)
    }

    #[inline(always)]
    fn apply(
        &mut self,
        scope: &mut Scope,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError> {
        self.0.apply(&scope.context, command, reply);
        Ok(())
    }
}

impl<S: StateMachine> Dynamic for Plain<S> {
    #[inline(always)]
    fn query(
        &mut self,
        context: &Context,
        _: StreamPosition,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) -> Result<(), MachineError> {
        self.0.query(context, query, reply);
        Ok(())
    }

    fn next_deadline(&self) -> Result<Option<Timestamp>, MachineError> {
        Ok(self.0.next_deadline())
    }

    fn advance(&mut self, scope: &mut Scope) -> Result<(), MachineError> {
        self.0.advance(&scope.context);
        Ok(())
    }

    fn freeze(&self) -> Result<WriteOut, MachineError> {
        let snapshot = self.0.snapshot();
        Ok(Box::new(move |output| snapshot.write_to(output)))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.0 = S::restore(input)?;
        Ok(())
    }

    fn tidy(&mut self) -> Tidying {
        self.0.tidy()
    }

    fn usage(&self) -> Usage {
        self.0.usage()
    }

    fn next_table_event(&self) -> Option<EventNumber> {
        self.0.next_table_event()
    }

    fn end_slot(&mut self, scope: &mut Scope) {
        self.0
            .take_table_events(&mut |event| scope.events.push_bytes(event));
    }
}

/// The processor overlaps the cache misses of as many commands as fit in its window of
/// instructions, so this loop adds as few as it can. It is a function of its own, where the compiler
/// knows that nothing else touches `reply`. It keeps no count, and leaves the registers to `apply`,
/// which is inlined.
#[inline(never)]
pub(super) fn apply_each<M: ApplyCommand>(
    machine: &mut M,
    scope: &mut Scope,
    stretch: Stretch<'_>,
    reply: &mut Vec<u8>,
    sink: &mut Sink<'_>,
) -> Result<(), MachineError> {
    reply.clear();
    let commands = stretch.iter();
    let mut rest = Rest { commands, sink };
    while let Some(command) = rest.commands.next() {
        if machine.try_apply_quickly(&scope.context, command) {
            continue;
        }
        machine.apply(scope, command, reply)?;
        if !reply.is_empty() || M::USUAL_REPLY.is_some() {
            std::hint::cold_path();
            rest.sink.take(reply, rest.commands.len());
            reply.clear();
        }
    }
    Ok(())
}

/// The commands of a stretch that have not begun. It counts them however the loop is left.
struct Rest<'a, 'b, I: ExactSizeIterator> {
    commands: I,
    sink: &'a mut Sink<'b>,
}

impl<I: ExactSizeIterator> Drop for Rest<'_, '_, I> {
    #[inline(always)]
    fn drop(&mut self) {
        *self.sink.begun = self.sink.end - self.commands.len();
    }
}

/// Takes replies. The commands that it passes over have the usual one.
pub(super) struct Sink<'a> {
    all: &'a mut Gathered,
    usual: Option<u8>,
    /// How many commands there are up to the end of the current stretch.
    end: usize,
    begun: &'a mut usize,
}

impl Sink<'_> {
    /// `left` commands of the stretch follow the one that gave `reply`.
    #[inline(never)]
    fn take(&mut self, reply: &[u8], left: usize) {
        self.all.fill_to(self.end - left - 1, self.usual);
        self.all.push(reply);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Run;
    use crate::types::Slot;

    /// It replies with all but a command's first byte, which says whether the command is quick.
    struct Echo;

    impl ApplyCommand for Echo {
        const USUAL_REPLY: Option<u8> = Some(1);

        fn try_apply_quickly(&mut self, _: &Context, command: &[u8]) -> bool {
            command == [1, 1]
        }

        fn apply(
            &mut self,
            _: &mut Scope,
            command: &[u8],
            reply: &mut Vec<u8>,
        ) -> Result<(), MachineError> {
            reply.extend(&command[1..]);
            Ok(())
        }
    }

    #[test]
    fn quick_commands_get_the_usual_reply_in_their_own_places() {
        let kinds: [&[u8]; 5] = [&[1, 1], &[0, 1], &[0, 2], &[0], &[0, 1, 1]];
        let mut random = fastrand::Rng::with_seed(1);
        let mut scope = Scope {
            context: Context::new(Slot::default(), Timestamp::default()),
            events: Emitted::default(),
        };
        for count in (0..12).cycle().take(1000) {
            let commands: Run = (0..count)
                .map(|_| kinds[random.usize(..10).saturating_sub(5)])
                .collect();
            let (mut replies, mut begun) = (Replies::default(), 0);
            (Echo.apply_run(&mut scope, commands.iter(), &mut replies, &mut begun)).unwrap();
            let expected: Run = commands.iter().map(|it| &it[1..]).collect();
            assert_eq!((replies.finish(), begun), (expected, count));
        }
    }
}
