//! A [`StateMachine`] without its type. The dynamic call is made once per run, and the rest of the
//! engine is spared a type parameter.

use std::io::{self, Write};

use super::machine::{Context, Snapshot, StateMachine, Tidying};
use super::replies::{Gathered, Replies};
use crate::protocol::{Items, Stretch};
use crate::types::{Timestamp, Usage};

/// Replies to a run of queries stop once they come to this. The client asks
/// for the rest, so large values cost a bounded amount at a time.
const QUERY_REPLY_BYTES: usize = 1 << 20;

pub(super) type WriteOut = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

pub(super) trait Machine: Send {
    fn pass_time(&mut self, context: &Context);
    fn apply_run(&mut self, context: &Context, commands: Items<'_>, replies: &mut Replies) -> u64;
    fn query_run(&self, context: &Context, queries: Items<'_>, replies: &mut Replies);
    fn deadline(&self) -> Option<Timestamp>;
    fn keep_up(&mut self) -> Tidying;
    fn size(&self) -> Usage;
    fn freeze(&self) -> WriteOut;
}

impl<S: StateMachine> Machine for S {
    fn pass_time(&mut self, context: &Context) {
        if self
            .next_deadline()
            .is_some_and(|deadline| deadline <= context.time())
        {
            self.advance(context);
        }
    }

    fn apply_run(
        &mut self,
        context: &Context,
        mut commands: Items<'_>,
        Replies { one, all }: &mut Replies,
    ) -> u64 {
        let mut sink = Sink { all, end: 0 };
        while let Some(stretch) = commands.next_stretch() {
            sink.end += stretch.iter().len();
            apply_stretch(self, context, stretch, one, &mut sink);
        }
        sink.all.fill_to(sink.end);
        sink.end as u64
    }

    fn query_run(&self, context: &Context, queries: Items<'_>, Replies { one, all }: &mut Replies) {
        for (index, query) in queries.enumerate() {
            one.clear();
            self.query(context, query, one);
            all.put(index, one);
            if !all.is_below(QUERY_REPLY_BYTES) {
                break;
            }
        }
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.next_deadline()
    }

    fn keep_up(&mut self) -> Tidying {
        self.tidy()
    }

    fn size(&self) -> Usage {
        self.usage()
    }

    fn freeze(&self) -> WriteOut {
        let snapshot = self.snapshot();
        Box::new(move |output| snapshot.write_to(output))
    }
}

/// The processor overlaps the cache misses of as many commands as fit in its window of
/// instructions, so this loop adds as few as it can. It is a function of its own, where the compiler
/// knows that nothing else touches `reply`. It keeps no count, and leaves the registers to `apply`,
/// which is called from nowhere else and so is inlined.
#[inline(never)]
fn apply_stretch<S: StateMachine>(
    machine: &mut S,
    context: &Context,
    stretch: Stretch<'_>,
    reply: &mut Vec<u8>,
    sink: &mut Sink<'_>,
) {
    reply.clear();
    let mut commands = stretch.iter();
    while let Some(command) = commands.next() {
        machine.apply(context, command, reply);
        if !reply.is_empty() {
            std::hint::cold_path();
            sink.take(reply, commands.len());
            reply.clear();
        }
    }
}

/// Takes the replies that are not empty.
struct Sink<'a> {
    all: &'a mut Gathered,
    /// How many commands there are up to the end of the current stretch.
    end: usize,
}

impl Sink<'_> {
    /// `left` commands of the stretch follow the one that gave `reply`.
    #[inline(never)]
    fn take(&mut self, reply: &[u8], left: usize) {
        self.all.put(self.end - left - 1, reply);
    }
}
