//! A client's connection, over the network or within the thread.

use std::task::{Context, Poll, ready};

use baton_core::Level;
use baton_core::protocol::{Request, Response, Run};
use baton_netio::{Connection, Error, QueueFull, decode, encode};

use crate::application::SubstituteReply;
use crate::runtime::Pipe;

/// What a local request counts for beyond its run, as a frame's other fields would.
const LOCAL_OVERHEAD_BYTES: usize = 64;

pub(super) enum ClientLink {
    Remote(Box<Connection>, ReplyFilter),
    /// Its other end takes every response, so nothing is ever queued.
    Local(Pipe<Response, Request>),
}

/// Keeps from a client the replies that its build cannot decode. The state machine cannot do that
/// when it applies a command, since its replies are replicated and the client's level is not.
#[derive(Clone, Copy)]
pub(super) struct ReplyFilter {
    pub level: Level,
    pub substitute: SubstituteReply,
}

impl ReplyFilter {
    fn pass(self, mut response: Response) -> Response {
        if self.level < Level::SECOND
            && let Response::Unanswerable { id } = response
        {
            // It takes this for a reply that is too large, and fails that query alone.
            let replies = Run::default();
            return Response::Answered { id, replies };
        }
        let substitute = |reply: &[u8]| (self.substitute)(self.level, reply);
        if self.level < Level::LATEST
            && let Response::Written { replies, .. } = &mut response
            && replies.iter().any(|it| substitute(it).is_some())
        {
            *replies = (replies.iter().map(|it| substitute(it).unwrap_or(it))).collect();
        }
        response
    }
}

impl ClientLink {
    /// The next request, and its size.
    pub fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Result<(usize, Request), Error>> {
        match self {
            Self::Remote(connection, _) => {
                let frame = ready!(connection.poll_recv(cx))?;
                Poll::Ready(Ok((frame.len(), decode(&frame)?)))
            }
            Self::Local(pipe) => {
                let request = ready!(pipe.poll_recv(cx)).ok_or(Error::Closed)?;
                Poll::Ready(Ok((LOCAL_OVERHEAD_BYTES + request.run_bytes(), request)))
            }
        }
    }

    pub fn send(&mut self, response: Response) -> Result<(), QueueFull> {
        match self {
            Self::Remote(connection, filter) => {
                return connection.send(encode(&filter.pass(response)));
            }
            Self::Local(pipe) => pipe.send(response),
        }
        Ok(())
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match self {
            Self::Remote(connection, _) => connection.poll_flush(cx),
            Self::Local(_) => Poll::Ready(Ok(())),
        }
    }

    pub fn queued_bytes(&self) -> usize {
        match self {
            Self::Remote(connection, _) => connection.queued_bytes(),
            Self::Local(_) => 0,
        }
    }
}
