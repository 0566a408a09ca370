//! One request to many shards at once, under one deadline.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use baton_core::protocol::{Request, Response};
use baton_transport::{Error, Refusal, Service};
use baton_tuning::{Cluster, NodeId, ShardId};
use mio::{Events, Token};

use super::error::AdminError;
use crate::connection::Connection;
use crate::network::Network;
use crate::security::Caller;
use crate::session::{Failure, explain};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    Never,
    UntilTimeout,
}

pub(super) struct Fanout<T> {
    pub request: Request,
    /// Picks out the response that is hoped for.
    pub accept: fn(Response) -> Option<T>,
    pub timeout: Duration,
    pub retry: Retry,
}

/// The request, at one shard of one node.
struct Call<T> {
    node: NodeId,
    shard: ShardId,
    token: Token,
    state: State,
    /// How the last attempt ended.
    result: Option<Result<T, AdminError>>,
}

enum State {
    Due(Duration),
    Asking(Box<Connection>),
    Done,
}

impl<T> Fanout<T> {
    /// Gives one result for each of `targets`.
    pub fn run(
        &self,
        cluster: &Cluster,
        caller: Caller,
        targets: &[(NodeId, ShardId)],
    ) -> io::Result<Vec<Result<T, AdminError>>> {
        let call = |(index, &(node, shard))| Call {
            node,
            shard,
            token: Token(index),
            state: State::Due(Duration::ZERO),
            result: None,
        };
        let mut calls: Vec<_> = targets.iter().enumerate().map(call).collect();
        let (mut poll, mut network) = Network::new(cluster, caller)?;
        let mut events = Events::with_capacity(256);
        let origin = Instant::now();
        loop {
            for event in &events {
                if let Some(call) = calls.get_mut(event.token().0)
                    && let State::Asking(connection) = &mut call.state
                {
                    connection.handle_event(event);
                }
            }
            let now = origin.elapsed();
            let turns = (calls.iter_mut()).filter_map(|it| it.advance(self, now, &mut network));
            let Some(next) = turns.min().filter(|_| now < self.timeout) else {
                return Ok(calls.into_iter().map(|call| call.finish(self)).collect());
            };
            let sleep = next.min(self.timeout).saturating_sub(origin.elapsed());
            match poll.poll(&mut events, Some(sleep)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }
}

impl<T> Call<T> {
    /// Does what can be done, and says when to come back without an event. `None` is the end.
    fn advance(
        &mut self,
        fanout: &Fanout<T>,
        now: Duration,
        network: &mut Network,
    ) -> Option<Duration> {
        if matches!(self.state, State::Due(at) if at <= now) {
            match Connection::new(network, self.token, self.node, Service::Admin, self.shard) {
                Ok(connection) => self.state = State::Asking(Box::new(connection)),
                Err(error) => {
                    self.result = Some(self.judge(fanout, Err(error)));
                    self.state = State::Done;
                }
            }
        }
        if let State::Asking(connection) = &mut self.state
            && let Some(ending) = exchange(&fanout.request, connection, network).transpose()
        {
            // Asking again would make this the later request.
            let is_superseded = matches!(ending, Ok(Response::Superseded { .. }));
            let result = self.judge(fanout, ending);
            self.state = match (&result, fanout.retry) {
                (Err(_), Retry::UntilTimeout) if !is_superseded => State::Due(now + RETRY_PAUSE),
                _ => State::Done,
            };
            self.result = Some(result);
        }
        match &self.state {
            State::Due(at) => Some(*at),
            State::Asking(connection) if connection.is_readable() => Some(now),
            State::Asking(_) => Some(Duration::MAX),
            State::Done => None,
        }
    }

    fn judge(&self, fanout: &Fanout<T>, ending: Result<Response, Error>) -> Result<T, AdminError> {
        let node = self.node;
        match ending {
            Ok(Response::Leave { reason, .. }) => Err(self.failed(explain(reason))),
            Ok(Response::Superseded { by }) => {
                Err(self.failed(&format!("another transfer has chosen node {by}")))
            }
            Ok(response) => (fanout.accept)(response)
                .ok_or_else(|| self.failed("it sent the wrong kind of response")),
            Err(Error::Refused(Refusal::NotFounded)) => Err(AdminError::NotFounded { node }),
            Err(Error::Refused(Refusal::Loading { percent })) => {
                Err(AdminError::Loading { node, percent })
            }
            Err(error) => Err(match Failure::from(error) {
                Failure::Refused(reason) => AdminError::Refused { node, reason },
                Failure::Unreachable(reason) => AdminError::Down { node, reason },
            }),
        }
    }

    fn finish(mut self, fanout: &Fanout<T>) -> Result<T, AdminError> {
        let (node, timeout) = (self.node, fanout.timeout);
        let welcomed = matches!(&self.state, State::Asking(it) if it.is_welcomed());
        match self.result.take() {
            // A welcome shows that the node has since come up.
            None
            | Some(Err(
                AdminError::Down { .. }
                | AdminError::Loading { .. }
                | AdminError::NotFounded { .. },
            )) if welcomed => Err(self.failed(&format!("it did not finish within {timeout:?}"))),
            Some(result) => result,
            None => {
                let reason = format!("no answer within {timeout:?}");
                Err(AdminError::Down { node, reason })
            }
        }
    }

    fn failed(&self, reason: &str) -> AdminError {
        AdminError::Failed {
            node: self.node,
            shard: self.shard,
            reason: reason.to_owned(),
        }
    }
}

/// The response, once it is there.
fn exchange(
    request: &Request,
    connection: &mut Connection,
    network: &mut Network,
) -> Result<Option<Response>, Error> {
    let was_welcomed = connection.is_welcomed();
    connection.receive(network)?;
    if !was_welcomed && connection.is_welcomed() {
        connection.send(request);
    }
    while let Some(response) = connection.next_response()? {
        if response != Response::Alive {
            return Ok(Some(response));
        }
    }
    connection.flush().map(|()| None)
}
