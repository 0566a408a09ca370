//! The writes, and the loops that send them.

use std::collections::VecDeque;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use baton_engine::{Schema, TypedBatch, TypedBatchReply, TypedClient, TypedReply};

use crate::machines::{KeyValue, Put, Tally};
use crate::testbed::SHARD;

/// Endless writes, the same in every process: first to each key in turn, and then to random ones.
pub struct Puts {
    keys: NonZeroU64,
    rng: fastrand::Rng,
    last: Put,
    /// Of all that have been drawn.
    pub tally: Tally,
}

impl Puts {
    pub fn new(keys: NonZeroU64, value_bytes: usize) -> Self {
        let (mut rng, mut value) = (fastrand::Rng::with_seed(1), vec![0; value_bytes]);
        rng.fill(&mut value);
        Self {
            keys,
            rng,
            last: Put { key: 0, value },
            tally: Tally::default(),
        }
    }

    pub fn draw(&mut self) -> &Put {
        self.last.key = match self.tally.writes {
            next if next < self.keys.get() => next,
            _ => self.rng.u64(..self.keys.get()),
        };
        let stamp = self.rng.u64(..);
        self.last.value[..8].copy_from_slice(&stamp.to_le_bytes());
        self.tally.add(stamp);
        &self.last
    }

    /// Gives every key its first value.
    pub fn fill(&mut self, client: &TypedClient<KeyValue>, in_flight: NonZeroUsize) -> Result<()> {
        let keys = self.keys.get();
        self.send_while(client, in_flight, |tally| tally.writes < keys)
    }

    /// Sends full batches in a closed loop.
    pub fn send_while(
        &mut self,
        client: &TypedClient<KeyValue>,
        in_flight: NonZeroUsize,
        goes_on: impl Fn(Tally) -> bool,
    ) -> Result<()> {
        let mut batch = TypedBatch::new();
        let send = || {
            while !batch.is_full() && goes_on(self.tally) {
                batch.push(self.draw())?;
            }
            Ok((!batch.is_empty()).then(|| client.write_batch(SHARD, &mut batch)))
        };
        closed_loop(in_flight, send, wait_for_batch)
    }
}

/// Fails unless every command of the batch has been applied.
pub fn wait_for_batch<S: Schema<Reply = ()>>(reply: TypedBatchReply<S>) -> Result<()> {
    Ok(reply.wait()?.iter().collect::<Result<(), _>>()?)
}

/// Keeps `in_flight` requests going until `send` has no more, and waits for them all.
pub fn closed_loop<R>(
    in_flight: NonZeroUsize,
    mut send: impl FnMut() -> Result<Option<R>>,
    wait: impl Fn(R) -> Result<()>,
) -> Result<()> {
    let mut replies = VecDeque::new();
    while let Some(reply) = send()? {
        replies.push_back(reply);
        if replies.len() == in_flight.get() {
            replies.pop_front().map_or(Ok(()), &wait)?;
        }
    }
    replies.into_iter().try_for_each(wait)
}

/// The times of one write in an open loop.
#[derive(Clone, Copy)]
pub struct Write {
    pub due: Instant,
    pub acknowledged: Instant,
}

/// Sends `rate` writes a second, answered or not, until `send` has no more.
pub fn open_loop(
    rate: NonZeroU32,
    mut send: impl FnMut() -> Option<TypedReply<()>>,
) -> Result<Vec<Write>> {
    let (sender, replies) = mpsc::channel::<(Instant, TypedReply<()>)>();
    let waiter = thread::spawn(move || {
        let wait = |(due, reply): (_, TypedReply<()>)| {
            reply.wait()?;
            let acknowledged = Instant::now();
            Ok(Write { due, acknowledged })
        };
        replies.into_iter().map(wait).collect()
    });
    let began = Instant::now();
    for due in (0..).map(|number| began + Duration::from_secs(number) / rate.get()) {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        // The waiter leaves at the first failure.
        if send().is_none_or(|reply| sender.send((due, reply)).is_err()) {
            break;
        }
    }
    drop(sender);
    waiter.join().expect("waiting does not panic")
}

/// Runs `action` beside an open loop, which starts a little earlier and ends a little later.
pub fn under_load<T>(
    rate: NonZeroU32,
    mut send: impl FnMut() -> TypedReply<()> + Send,
    action: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<Write>)> {
    const MARGIN: Duration = Duration::from_millis(200);
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let load = scope.spawn(|| open_loop(rate, || (!is_over.load(Relaxed)).then(&mut send)));
        thread::sleep(MARGIN);
        let result = action();
        thread::sleep(MARGIN);
        is_over.store(true, Relaxed);
        let writes = load.join().expect("sending does not panic");
        Ok((result?, writes?))
    })
}

/// The longest time without an acknowledgement, of those that reach into `from..to`. Each counts whole.
pub fn longest_pause(writes: &[Write], from: Instant, to: Instant) -> Duration {
    let ends = writes.iter().map(|it| it.acknowledged);
    let starts = (writes.first().map(|it| it.due).into_iter()).chain(ends.clone());
    let pauses = starts.zip(ends).filter(|it| it.0 < to && it.1 > from);
    (pauses.map(|(start, end)| end - start).max()).unwrap_or(to - from)
}
