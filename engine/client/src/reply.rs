//! How a result gets from the client's thread to its callers.
//!
//! All the calls in a run share one allocation and one lock.

use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Waker};

use futures_lite::future::block_on;

use crate::batch::Replies;
use crate::error::{Cause, ClientError, Outcome};
use crate::session::Answers;
use crate::sync::lock;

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

impl Reply {
    pub(crate) fn failed(error: ClientError) -> Self {
        let waiter = Waiter::settled(Err(error));
        Self { waiter, index: 0 }
    }

    /// Blocks this thread until the reply is there.
    pub fn wait(self) -> Result<Vec<u8>, ClientError> {
        block_on(self)
    }
}

impl Future for Reply {
    type Output = Result<Vec<u8>, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let index = self.index;
        let served = std::task::ready!(self.waiter.poll(context))?;
        Poll::Ready(served.reply(index))
    }
}

impl BatchReply {
    pub(crate) fn settled(result: Result<Answers, ClientError>) -> Self {
        Self(Waiter::settled(result))
    }

    /// Blocks this thread until the replies are there.
    pub fn wait(self) -> Result<Replies, ClientError> {
        block_on(self)
    }
}

impl Future for BatchReply {
    type Output = Result<Replies, ClientError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let answers = &std::task::ready!(self.0.poll(context))?.answers;
        let run = answers.whole().map_err(Clone::clone)?.clone();
        let count = answers.count();
        Poll::Ready(Ok(Replies { run, count }))
    }
}

/// The duty to settle one run. If it is dropped unsettled, the run fails.
pub(crate) struct Completer {
    shared: Arc<SharedResult>,
    /// The truth about the run if nobody gets to settle it.
    if_dropped: Outcome,
}

impl Completer {
    pub fn new(if_dropped: Outcome) -> Self {
        let shared = Arc::default();
        Self { shared, if_dropped }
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

    fn reply(&self, index: usize) -> Result<Vec<u8>, ClientError> {
        let bytes = self.answers.replies().as_bytes();
        let span = |reply: &[u8]| {
            let start = reply.as_ptr().addr() - bytes.as_ptr().addr();
            (start, start + reply.len())
        };
        let find = || self.answers.iter().map(|it| it.ok().map(span)).collect();
        match self.spans.get_or_init(find)[index] {
            Some((start, end)) => Ok(bytes[start..end].to_vec()),
            None => Err(self.answers.whole().expect_err("one is missing").clone()),
        }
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
            wakers: Mutex::default(),
        }))
    }

    fn poll(&mut self, context: &Context<'_>) -> Poll<Result<&Served, ClientError>> {
        if self.shared.result.get().is_none() {
            self.register(context.waker());
        }
        match self.shared.result.get() {
            Some(result) => Poll::Ready(result.as_ref().map_err(Clone::clone)),
            None => Poll::Pending,
        }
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
