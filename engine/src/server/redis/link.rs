//! A channel's connection to one shard of one node.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use baton_core::Level;
use baton_core::protocol::{MAX_RESPONSE_BYTES, Request, Response};
use baton_netio::{Connection, Error, Limits, decode, encode};
use baton_tuning::{NodeId, ShardId};

use super::connector::ShardConnector;
use crate::runtime::Pipe;

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

/// With this much unwritten, a link is given no more requests.
const FULL_BYTES: usize = 256 << 10;

const LIMITS: Limits = Limits {
    frame_bytes: MAX_RESPONSE_BYTES,
    // A channel takes no more requests from its session than it can flush.
    queue_bytes: usize::MAX,
};

pub(super) enum ShardLink {
    Dialling(Pin<Box<dyn Future<Output = Result<Connection, Error>>>>),
    Remote(Box<Connection>),
    Local(Pipe<Request, Response>),
}

impl ShardLink {
    /// The shard must be one of the calling thread.
    pub fn open(connector: &ShardConnector, node: NodeId, me: NodeId, shard: ShardId) -> Self {
        if node == me {
            return Self::Local(connector.connect_local(shard));
        }
        let dialling = connector.clone().dial(node, shard, LIMITS, DIAL_TIMEOUT);
        Self::Dialling(Box::pin(dialling))
    }

    /// False once the other end has turned out to lack `level`.
    pub fn allows(&self, level: Level) -> bool {
        !matches!(self, Self::Remote(connection) if connection.peer_levels().allowed < level.0)
    }

    /// After an error, drop the link.
    pub fn poll_response(&mut self, cx: &mut Context<'_>) -> Poll<Result<Response, Error>> {
        loop {
            match self {
                Self::Dialling(dialling) => {
                    *self = Self::Remote(Box::new(ready!(dialling.as_mut().poll(cx))?));
                }
                Self::Remote(connection) => return connection.poll_recv(cx).map(|it| decode(&it?)),
                Self::Local(pipe) => return pipe.poll_recv(cx).map(|it| it.ok_or(Error::Closed)),
            }
        }
    }

    /// Sends what `next` gives, as far as the link allows. After an error, drop the link.
    pub fn send(
        &mut self,
        cx: &mut Context<'_>,
        mut next: impl FnMut() -> Option<Request>,
    ) -> Result<(), Error> {
        match self {
            Self::Dialling(_) => {}
            Self::Local(pipe) => std::iter::from_fn(next).for_each(|request| pipe.send(request)),
            Self::Remote(connection) => loop {
                while connection.queued_bytes() < FULL_BYTES
                    && let Some(request) = next()
                {
                    (connection.send(encode(&request))).expect("the queue has no limit of its own");
                }
                let was_full = connection.queued_bytes() >= FULL_BYTES;
                if connection.poll_flush(cx)?.is_pending() || !was_full {
                    break;
                }
            },
        }
        Ok(())
    }
}
