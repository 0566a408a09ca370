//! How a result gets from the client's thread to its callers.
//!
//! All the calls in a run share one allocation and one lock.

use std::panic::RefUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use baton_core::StreamPosition;
use baton_tuning::ShardId;

use crate::batch::Replies;
use crate::error::{Cause, ClientError, Outcome};
use crate::session::Answers;
use crate::sync::lock;

/// The client's sockets, as a caller that waits for a result sees them.
pub(crate) trait Sockets: Send + Sync + RefUnwindSafe {
    /// Reads them on this thread, if the client's own has left them, until `is_done` or `deadline`.
    fn read_until(&self, is_done: &dyn Fn() -> bool, deadline: Option<Instant>);

    /// Has the client's thread read them, for a caller that will not.
    fn resume(&self);

    /// Sends the writes to `shard` that wait for the rest of their group.
    fn hurry(&self, shard: ShardId);
}

/// The reply to one command or query. Await it on any runtime, or [`wait`](Self::wait).
///
/// The request is under way whether or not this is polled, and dropping it cancels nothing.
#[derive(Debug)]
#[must_use = "the request may fail, and only its reply says so"]
pub struct Reply {
    waiter: Waiter,
    index: usize,
}

/// The replies to a [`Batch`](crate::Batch). It behaves like [`Reply`].
#[derive(Debug)]
#[must_use = "the request may fail, and only its reply says so"]
pub struct BatchReply(Waiter);

/// One reply of a run, and the position behind that run's commands.
pub(crate) struct Item<'a> {
    pub bytes: &'a [u8],
    pub position: Option<StreamPosition>,
}

impl Reply {
    pub(crate) fn failed(error: ClientError) -> Self {
        let waiter = Waiter::settled(Err(error));
        Self { waiter, index: 0 }
    }

    /// Blocks this thread until the reply is there.
    pub fn wait(mut self) -> Result<Vec<u8>, ClientError> {
        self.wait_for_item().map(|item| item.bytes.to_vec())
    }

    pub(crate) fn wait_for_item(&mut self) -> Result<Item<'_>, ClientError> {
        let served = self.waiter.wait(None).expect("it has no deadline");
        served?.item(self.index)
    }

    pub(crate) fn poll_item(
        &mut self,
        context: &Context<'_>,
    ) -> Poll<Result<Item<'_>, ClientError>> {
        let index = self.index;
        self.waiter.poll(context).map(|served| served?.item(index))
    }
}

impl Future for Reply {
    type Output = Result<Vec<u8>, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_item(context).map_ok(|item| item.bytes.to_vec())
    }
}

impl BatchReply {
    pub(crate) fn settled(result: Result<Answers, ClientError>) -> Self {
        Self(Waiter::settled(result))
    }

    /// The reply to its first item.
    pub(crate) fn into_first(self) -> Reply {
        let waiter = self.0;
        Reply { waiter, index: 0 }
    }

    /// Blocks this thread until the replies are there.
    pub fn wait(mut self) -> Result<Replies, ClientError> {
        self.0.wait(None).expect("it has no deadline")?.replies()
    }

    /// The same for at most `time`. After `None`, the request is still under way.
    pub fn wait_for(&mut self, time: Duration) -> Option<Result<Replies, ClientError>> {
        let served = self.0.wait(Instant::now().checked_add(time))?;
        Some(served.and_then(Served::replies))
    }

    /// Whether it has ended, so that waiting for it would not block.
    pub fn is_ready(&self) -> bool {
        let shared = &self.0.shared;
        let is_ready = shared.result.get().is_some();
        // A caller that asks twice may never wait, and so never read the sockets itself.
        if !is_ready
            && shared.was_asked_for.swap(true, Relaxed)
            && let Some(sockets) = shared.route.as_ref().and_then(|it| it.0.upgrade())
        {
            sockets.resume();
        }
        is_ready
    }
}

impl Future for BatchReply {
    type Output = Result<Replies, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll(context).map(|served| served?.replies())
    }
}

/// The duty to settle one run. If it is dropped unsettled, the run fails.
pub(crate) struct Completer {
    shared: Arc<SharedResult>,
    /// The truth about the run if nobody gets to settle it.
    if_dropped: Outcome,
}

impl Completer {
    /// A run that `may_wait` for the rest of its group stops doing so when a caller waits for it.
    pub fn new(
        if_dropped: Outcome,
        sockets: Weak<dyn Sockets>,
        shard: ShardId,
        may_wait: bool,
    ) -> Self {
        let shared = Arc::new(SharedResult {
            route: Some((sockets, shard)),
            may_wait: AtomicBool::new(may_wait),
            ..SharedResult::default()
        });
        Self { shared, if_dropped }
    }

    /// The run has left the inbox.
    pub fn on_released(&self) {
        self.shared.may_wait.store(false, Relaxed);
    }

    /// Whether a thread is blocked until it is settled.
    pub fn blocks_a_thread(&self) -> bool {
        self.shared.blocks_a_thread.load(Relaxed)
    }

    pub fn reply(&self, index: usize) -> Reply {
        let waiter = Waiter::new(Arc::clone(&self.shared));
        Reply { waiter, index }
    }

    pub fn batch_reply(&self) -> BatchReply {
        BatchReply(Waiter::new(Arc::clone(&self.shared)))
    }

    pub fn settle(self, result: Result<Answers, ClientError>) {
        self.shared.settle(result);
    }
}

impl Drop for Completer {
    fn drop(&mut self) {
        if self.shared.result.get().is_none() {
            let error = ClientError::new(self.if_dropped, Cause::Closed);
            self.shared.settle(Err(error));
        }
    }
}

#[derive(Debug, Default)]
struct SharedResult {
    result: OnceLock<Result<Served, ClientError>>,
    wakers: Mutex<Vec<Waker>>,
    route: Option<(Weak<dyn Sockets>, ShardId)>,
    may_wait: AtomicBool,
    blocks_a_thread: AtomicBool,
    was_asked_for: AtomicBool,
}

impl SharedResult {
    fn settle(&self, result: Result<Answers, ClientError>) {
        self.result.get_or_init(|| result.map(Served::new));
        let wakers = std::mem::take(&mut *lock(&self.wakers));
        wakers.into_iter().for_each(Waker::wake);
    }
}

#[derive(Debug)]
struct Served {
    answers: Answers,
    /// Where each item's reply starts and ends, if it has one. Batches never need it.
    spans: OnceLock<Vec<Option<(usize, usize)>>>,
}

impl Served {
    fn new(answers: Answers) -> Self {
        let spans = OnceLock::new();
        Self { answers, spans }
    }

    fn replies(&self) -> Result<Replies, ClientError> {
        let run = self.answers.whole().map_err(Clone::clone)?.clone();
        let count = self.answers.count();
        let position = self.answers.position();
        Ok(Replies {
            run,
            count,
            position,
        })
    }

    fn item(&self, index: usize) -> Result<Item<'_>, ClientError> {
        let bytes = self.answers.replies().as_bytes();
        let span = |reply: &[u8]| {
            let start = reply.as_ptr().addr() - bytes.as_ptr().addr();
            (start, start + reply.len())
        };
        let find = || self.answers.iter().map(|it| it.ok().map(span)).collect();
        match self.spans.get_or_init(find)[index] {
            Some((start, end)) => Ok(Item {
                bytes: &bytes[start..end],
                position: self.answers.position(),
            }),
            None => {
                let error = self.answers.iter().nth(index).and_then(Result::err);
                Err(error.expect("it is missing").clone())
            }
        }
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// One caller's interest in a result.
#[derive(Debug)]
struct Waiter {
    shared: Arc<SharedResult>,
    /// Its place among the wakers, so that polling again adds none.
    place: Option<usize>,
}

impl Waiter {
    fn new(shared: Arc<SharedResult>) -> Self {
        let place = None;
        Self { shared, place }
    }

    fn settled(result: Result<Answers, ClientError>) -> Self {
        Self::new(Arc::new(SharedResult {
            result: OnceLock::from(result.map(Served::new)),
            ..SharedResult::default()
        }))
    }

    fn poll(&mut self, context: &Context<'_>) -> Poll<Result<&Served, ClientError>> {
        if self.shared.result.get().is_none() {
            self.register(context.waker());
            self.hurry().inspect(|sockets| sockets.resume());
        }
        self.result().map_or(Poll::Pending, Poll::Ready)
    }

    /// `None` at the deadline.
    fn wait(&mut self, deadline: Option<Instant>) -> Option<Result<&Served, ClientError>> {
        let is_done = |waiter: &Self| waiter.shared.result.get().is_some();
        if !is_done(self) {
            self.shared.blocks_a_thread.store(true, Relaxed);
            (self.hurry()).inspect(|sockets| sockets.read_until(&|| is_done(self), deadline));
        }
        if !is_done(self) {
            self.register(&Arc::new(Unparker(thread::current())).into());
        }
        while !is_done(self) {
            match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
                None => thread::park(),
                Some(Duration::ZERO) => break,
                Some(left) => thread::park_timeout(left),
            }
        }
        self.result()
    }

    fn result(&self) -> Option<Result<&Served, ClientError>> {
        Some(self.shared.result.get()?.as_ref().map_err(Clone::clone))
    }

    /// Sees to it that the run waits for no other, and returns the sockets that it goes through.
    fn hurry(&self) -> Option<Arc<dyn Sockets>> {
        let (sockets, shard) = self.shared.route.as_ref()?;
        let (sockets, may_wait) = (sockets.upgrade()?, &self.shared.may_wait);
        if may_wait.load(Relaxed) && may_wait.swap(false, Relaxed) {
            sockets.hurry(*shard);
        }
        Some(sockets)
    }

    fn register(&mut self, waker: &Waker) {
        let mut wakers = lock(&self.shared.wakers);
        // The result is set before the wakers are taken, so under their lock this is final.
        if self.shared.result.get().is_some() {
            return;
        }
        match self.place {
            Some(place) => wakers[place].clone_from(waker),
            None => {
                self.place = Some(wakers.len());
                wakers.push(waker.clone());
            }
        }
    }
}
