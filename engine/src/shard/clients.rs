//! The connections of a shard's clients and administrators.

use std::collections::{BTreeMap, VecDeque};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use baton_core::Input;
use baton_core::protocol::{Access, ClientId, MAX_REQUEST_BYTES, Request, Response};
use baton_netio::Limits;

use super::client_link::ClientLink;
use crate::runtime::{Backlog, Permit};

/// The most that all of a shard's responses may take while they wait to be
/// read. Past it, the connection with the most is closed.
const UNREAD_BYTES: usize = 64 << 20;

pub(super) const CLIENT_LIMITS: Limits = Limits {
    frame_bytes: MAX_REQUEST_BYTES,
    queue_bytes: UNREAD_BYTES,
};

/// A client with this much to read is not listened to, and its reads wait.
const CONGESTED_BYTES: usize = 256 << 10;

/// Bytes of requests taken from one client, and from all, in one pass.
const CLIENT_PASS_BYTES: usize = 256 << 10;
const PASS_BYTES: usize = 512 << 10;

/// How long a client that was told to leave may take to hang up. Closing at
/// once could reset the connection before it has read why.
const LINGER: Duration = Duration::from_secs(2);

struct ClientConnection {
    connection: ClientLink,
    access: Access,
    told_to_leave: Option<Instant>,
    is_congested: bool,
    _permit: Option<Permit>,
}

#[derive(Default)]
pub(super) struct Clients {
    connections: BTreeMap<ClientId, ClientConnection>,
    last_id: u64,
    /// The last client heard, so that each is heard when there is little room.
    last_heard: u64,
    /// What the replica has yet to hear of the connections.
    changes: VecDeque<Input>,
    /// At least the bytes waiting in all the queues.
    unread_bytes: usize,
    /// When the first of those that were told to leave is to be closed.
    deadline: Option<Instant>,
}

/// One look at each client.
pub(super) struct Sweep {
    at: u64,
    unvisited: usize,
    client_bytes: usize,
    bytes: usize,
    backlog: Backlog,
}

impl Sweep {
    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    fn move_past(&mut self, client: ClientId) {
        (self.at, self.unvisited, self.client_bytes) = (client.0 + 1, self.unvisited - 1, 0);
    }
}

impl Clients {
    pub fn add(
        &mut self,
        connection: ClientLink,
        access: Access,
        permit: Option<Permit>,
    ) -> ClientId {
        self.last_id += 1;
        let entry = ClientConnection {
            connection,
            access,
            told_to_leave: None,
            is_congested: false,
            _permit: permit,
        };
        self.connections.insert(ClientId(self.last_id), entry);
        ClientId(self.last_id)
    }

    pub fn begin_sweep(&self) -> Sweep {
        Sweep {
            at: self.last_heard + 1,
            unvisited: self.connections.len(),
            client_bytes: 0,
            bytes: 0,
            backlog: Backlog::Cleared,
        }
    }

    /// The sweep's next request. Without `room`, those of clients stay in their sockets.
    pub fn next_request(
        &mut self,
        cx: &mut Context<'_>,
        sweep: &mut Sweep,
        room: bool,
    ) -> Option<(ClientId, Request)> {
        while sweep.unvisited > 0 && !self.connections.is_empty() {
            let Some((&client, entry)) = self.connections.range_mut(ClientId(sweep.at)..).next()
            else {
                sweep.at = 0;
                continue;
            };
            let has_had_its_share =
                sweep.client_bytes >= CLIENT_PASS_BYTES || sweep.bytes >= PASS_BYTES;
            sweep.backlog |= Backlog::remains_if(has_had_its_share);
            let may_read =
                room || matches!(entry.access, Access::Admin(_)) || entry.told_to_leave.is_some();
            if has_had_its_share || !may_read || entry.is_congested {
                sweep.move_past(client);
                continue;
            }
            let Poll::Ready(request) = entry.connection.poll_request(cx) else {
                sweep.move_past(client);
                continue;
            };
            match request {
                Ok((bytes, request)) => {
                    sweep.client_bytes += bytes;
                    sweep.bytes += bytes;
                    self.last_heard = client.0;
                    return Some((client, request));
                }
                Err(error) => {
                    sweep.move_past(client);
                    self.close(client, &error);
                }
            }
        }
        None
    }

    pub fn pop_change(&mut self) -> Option<Input> {
        self.changes.pop_front()
    }

    pub fn respond(&mut self, client: ClientId, response: Response, now: Instant) {
        let Some(entry) = self.connections.get_mut(&client) else {
            return;
        };
        if matches!(response, Response::Leave { .. }) {
            entry.told_to_leave = Some(now);
        }
        let before = entry.connection.queued_bytes();
        if entry.connection.send(response).is_err() {
            return self.close(client, &"it does not read its responses");
        }
        self.unread_bytes += entry.connection.queued_bytes() - before;
        if !entry.is_congested && entry.connection.queued_bytes() >= CONGESTED_BYTES {
            entry.is_congested = true;
            self.changes.push_back(Input::Congested(client));
        }
        let most = |clients: &Self| {
            let queued = clients
                .connections
                .iter()
                .map(|(&id, entry)| (entry.connection.queued_bytes(), id));
            queued.max()
        };
        while self.unread_bytes > UNREAD_BYTES
            && let Some((_, fullest)) = most(self)
        {
            self.close(fullest, &"it does not read its responses");
        }
    }

    /// Writes responses out. A backlog remains if the replica has news to hear.
    pub fn flush(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        (self.unread_bytes, self.deadline) = (0, None);
        self.connections.retain(|&client, entry| {
            let failed = matches!(entry.connection.poll_flush(cx), Poll::Ready(Err(_)));
            if entry.is_congested && entry.connection.queued_bytes() < CONGESTED_BYTES {
                entry.is_congested = false;
                self.changes.push_back(Input::Relieved(client));
            }
            if failed || entry.told_to_leave.is_some_and(|at| now - at >= LINGER) {
                self.changes.push_back(Input::ClientGone(client));
                return false;
            }
            self.unread_bytes += entry.connection.queued_bytes();
            let closes = entry.told_to_leave.map(|at| at + LINGER);
            self.deadline = self.deadline.into_iter().chain(closes).min();
            true
        });
        Backlog::remains_if(!self.changes.is_empty())
    }

    /// When to flush even if nothing wakes the task.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    fn close(&mut self, client: ClientId, why: &dyn std::fmt::Display) {
        if let Some(entry) = self.connections.remove(&client) {
            self.unread_bytes = self
                .unread_bytes
                .saturating_sub(entry.connection.queued_bytes());
            tracing::debug!("closed a client's connection: {why}");
            self.changes.push_back(Input::ClientGone(client));
        }
    }
}
