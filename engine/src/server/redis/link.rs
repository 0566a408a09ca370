//! A channel's connection to one shard of one node.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use baton_core::protocol::{MAX_RESPONSE_BYTES, Response};
use baton_netio::{Connection, Error, Limits, decode};
use baton_tuning::{NodeId, ShardId};

use super::connector::ShardConnector;

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

const LIMITS: Limits = Limits {
    frame_bytes: MAX_RESPONSE_BYTES,
    // A channel takes no more requests from its session than it can flush.
    queue_bytes: usize::MAX,
};

pub(super) enum ShardLink {
    Dialling(Pin<Box<dyn Future<Output = Result<Connection, Error>>>>),
    Up(Box<Connection>),
}

impl ShardLink {
    pub fn over(connection: impl Into<Connection>) -> Self {
        Self::Up(Box::new(connection.into()))
    }

    pub fn dial(connector: &ShardConnector, node: NodeId, shard: ShardId) -> Self {
        let dialling = connector.clone().dial(node, shard, LIMITS, DIAL_TIMEOUT);
        Self::Dialling(Box::pin(dialling))
    }

    /// After an error, drop the link.
    pub fn poll_response(&mut self, cx: &mut Context<'_>) -> Poll<Result<Response, Error>> {
        loop {
            match self {
                Self::Dialling(dialling) => *self = Self::over(ready!(dialling.as_mut().poll(cx))?),
                Self::Up(connection) => return connection.poll_recv(cx).map(|it| decode(&it?)),
            }
        }
    }
}
