//! Giving each event to the subscribers on one thread.

use std::sync::Arc;

use baton_core::EventNumber;
use baton_core::protocol::Events;
use baton_table::redis::Message;
use baton_table::redis::output::Output;
use baton_tuning::ShardId;

use super::directory::{Kind, Match, SharedDirectory};
use super::pending::{Pending, WaitingBytes};

/// Past this, the subscribers that are furthest behind are closed. At twice this, no message is
/// added, and its subscribers are closed.
const THREAD_BYTES: usize = 128 << 20;

/// Part of a shard's change stream. Whatever lies between it and the one before is lost.
#[derive(Clone)]
pub(in crate::server::redis) struct Stretch {
    pub shard: ShardId,
    pub first: EventNumber,
    pub runs: Arc<[Events]>,
}

impl Stretch {
    /// The event that follows it.
    pub fn end(&self) -> EventNumber {
        self.runs.last().map_or(self.first, Events::end)
    }

    pub fn bytes(&self) -> usize {
        self.runs
            .iter()
            .map(|it| size_of::<Events>() + it.run.as_bytes().len())
            .sum()
    }
}

pub(in crate::server::redis) struct Distributor {
    pub directory: SharedDirectory,
    pub waiting: WaitingBytes,
    /// By shard, the event after the last that has come.
    next: Vec<EventNumber>,
    scratch: Output,
}

impl Distributor {
    pub fn new(directory: SharedDirectory, shards: u16) -> Self {
        Self {
            directory,
            waiting: WaitingBytes::default(),
            next: vec![EventNumber::default(); shards.into()],
            scratch: Output::default(),
        }
    }

    pub fn holds_too_much(&self) -> bool {
        self.waiting.get() > THREAD_BYTES
    }

    /// Calls `give` with a connection's index and a message for it, or with none if it has missed one.
    pub fn distribute(&mut self, stretch: &Stretch, mut give: impl FnMut(usize, Option<Pending>)) {
        let (directory, shard) = (self.directory.read(), usize::from(stretch.shard.get()));
        let next = &mut self.next[shard];
        // A feed that starts again may repeat some.
        let new = *next..stretch.end();
        *next = new.end.max(new.start);
        if stretch.first > new.start {
            let missed = directory
                .starts(stretch.shard)
                .filter(|it| it.1 < stretch.first);
            missed.for_each(|(index, _)| give(index, None));
        }
        let events = stretch.runs.iter().flat_map(|it| it.run.iter());
        let numbered = (stretch.first.0..).map(EventNumber).zip(events);
        for (number, event) in numbered.filter(|it| new.contains(&it.0) && !directory.is_empty()) {
            let Ok(message) = Message::decode(event) else {
                continue;
            };
            for Match {
                kind,
                name,
                subscribers,
                is_certain,
            } in directory.matching(message)
            {
                let pending = (is_certain && self.waiting.get() <= 2 * THREAD_BYTES).then(|| {
                    self.scratch.consume(self.scratch.len());
                    encode(kind, name, message, &mut self.scratch);
                    Pending::new(self.scratch.bytes(), &self.waiting)
                });
                for (&index, _) in subscribers.iter().filter(|it| it.1[shard] <= number) {
                    give(index, pending.clone());
                }
            }
        }
    }
}

/// In RESP3, only its first byte differs.
fn encode(kind: Kind, name: &[u8], message: Message<'_>, out: &mut Output) {
    out.push(3 + usize::from(kind == Kind::Pattern));
    out.bulk([kind.prefix(), "message"].concat());
    if kind == Kind::Pattern {
        out.bulk(name);
    }
    out.bulk(message.channel);
    out.bulk(message.payload);
}
