//! The connections of a shard's clients and administrators.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use baton_netio::{Connection, Limits, PipeEnd, Stream};

use baton_core::protocol::{MAX_REQUEST_BYTES, Request, Response};
use baton_core::replica::{Access, Backlog, ClientId};

/// The most that all of a shard's responses may take while they wait to be
/// read. Past it, the connection with the most is closed.
const UNREAD_BYTES: usize = 64 << 20;

pub(crate) const CLIENT_LIMITS: Limits = Limits {
    frame_bytes: MAX_REQUEST_BYTES,
    queue_bytes: UNREAD_BYTES,
};

/// A client with this much to read is not listened to, and its reads wait.
const CONGESTED_BYTES: usize = 256 << 10;

/// Bytes of requests taken from one client, and from all, in one pass.
const CLIENT_PASS_BYTES: usize = 64 << 10;
const PASS_BYTES: usize = 256 << 10;

/// How long a client that was told to leave may take to hang up. Closing at
/// once could reset the connection before it has read why.
const FAREWELL: Duration = Duration::from_secs(2);

/// One of a limited number of connections, given back when dropped.
#[derive(Debug)]
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Permit {
    pub fn take(in_use: &Arc<AtomicUsize>, limit: usize) -> Option<Self> {
        let one_more = |count| (count < limit).then_some(count + 1);
        in_use
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more)
            .ok()?;
        Some(Self(in_use.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

struct Seat {
    connection: Connection,
    access: Access,
    dismissed: Option<Instant>,
    _permit: Option<Permit>,
}

#[derive(Default)]
pub(super) struct Seats {
    seats: BTreeMap<ClientId, Seat>,
    last_id: u64,
    /// The last client heard, so that each gets its turn when there is little room.
    last_heard: u64,
    /// Closed, and not yet reported.
    gone: Vec<ClientId>,
    /// At least the bytes waiting in all the queues.
    unread_bytes: usize,
}

/// One visit to each client.
pub(super) struct Round {
    at: u64,
    unvisited: usize,
    client_bytes: usize,
    bytes: usize,
    backlog: Backlog,
}

impl Round {
    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    fn move_past(&mut self, client: ClientId) {
        (self.at, self.unvisited, self.client_bytes) = (client.0 + 1, self.unvisited - 1, 0);
    }
}

impl Seats {
    pub fn seat_remote(&mut self, access: Access, stream: Stream, permit: Permit) -> ClientId {
        self.seat(
            Connection::adopt(stream, CLIENT_LIMITS),
            access,
            Some(permit),
        )
    }

    pub fn seat_local(&mut self, end: PipeEnd) -> ClientId {
        self.seat(end.into(), Access::Client, None)
    }

    fn seat(&mut self, connection: Connection, access: Access, permit: Option<Permit>) -> ClientId {
        self.last_id += 1;
        let seat = Seat {
            connection,
            access,
            dismissed: None,
            _permit: permit,
        };
        self.seats.insert(ClientId(self.last_id), seat);
        ClientId(self.last_id)
    }

    pub fn begin_round(&self) -> Round {
        Round {
            at: self.last_heard + 1,
            unvisited: self.seats.len(),
            client_bytes: 0,
            bytes: 0,
            backlog: Backlog::Cleared,
        }
    }

    /// The round's next request. Without `room`, those of clients stay in their sockets.
    pub fn next_request(
        &mut self,
        cx: &mut Context<'_>,
        round: &mut Round,
        room: bool,
    ) -> Option<(ClientId, Request)> {
        while round.unvisited > 0 && !self.seats.is_empty() {
            let Some((&client, seat)) = self.seats.range_mut(ClientId(round.at)..).next() else {
                round.at = 0;
                continue;
            };
            let has_had_its_share =
                round.client_bytes >= CLIENT_PASS_BYTES || round.bytes >= PASS_BYTES;
            round.backlog |= Backlog::remains_if(has_had_its_share);
            let is_welcome = room || seat.access == Access::Admin || seat.dismissed.is_some();
            if has_had_its_share || !is_welcome || seat.is_congested() {
                round.move_past(client);
                continue;
            }
            let Poll::Ready(frame) = seat.connection.poll_recv(cx) else {
                round.move_past(client);
                continue;
            };
            match frame.and_then(|frame| Ok((frame.len(), baton_netio::decode(&frame)?))) {
                Ok((bytes, request)) => {
                    round.client_bytes += bytes;
                    round.bytes += bytes;
                    self.last_heard = client.0;
                    return Some((client, request));
                }
                Err(error) => {
                    round.move_past(client);
                    self.close(client, &error);
                }
            }
        }
        None
    }

    pub fn pop_gone(&mut self) -> Option<ClientId> {
        self.gone.pop()
    }

    pub fn is_congested(&self, client: ClientId) -> bool {
        self.seats.get(&client).is_none_or(Seat::is_congested)
    }

    pub fn respond(&mut self, client: ClientId, response: &Response, now: Instant) {
        let Some(seat) = self.seats.get_mut(&client) else {
            return;
        };
        if matches!(response, Response::Leave { .. }) {
            seat.dismissed = Some(now);
        }
        let before = seat.connection.queued_bytes();
        if seat.connection.send(baton_netio::encode(response)).is_err() {
            return self.close(client, &"it does not read its responses");
        }
        self.unread_bytes += seat.connection.queued_bytes() - before;
        let most = |seats: &Self| {
            let queued = seats
                .seats
                .iter()
                .map(|(&id, seat)| (seat.connection.queued_bytes(), id));
            queued.max()
        };
        while self.unread_bytes > UNREAD_BYTES
            && let Some((_, greediest)) = most(self)
        {
            self.close(greediest, &"it does not read its responses");
        }
    }

    /// Writes responses out. A backlog remains if that has relieved a client.
    pub fn flush(&mut self, cx: &mut Context<'_>, now: Instant) -> Backlog {
        let mut backlog = Backlog::Cleared;
        self.unread_bytes = 0;
        self.seats.retain(|&client, seat| {
            let was_congested = seat.is_congested();
            let failed = matches!(seat.connection.poll_flush(cx), Poll::Ready(Err(_)));
            backlog |= Backlog::remains_if(was_congested && !seat.is_congested());
            if failed || seat.dismissed.is_some_and(|at| now - at >= FAREWELL) {
                self.gone.push(client);
                return false;
            }
            self.unread_bytes += seat.connection.queued_bytes();
            true
        });
        backlog
    }

    fn close(&mut self, client: ClientId, why: &dyn std::fmt::Display) {
        if let Some(seat) = self.seats.remove(&client) {
            self.unread_bytes = self
                .unread_bytes
                .saturating_sub(seat.connection.queued_bytes());
            tracing::debug!("closed a client's connection: {why}");
            self.gone.push(client);
        }
    }
}

impl Seat {
    fn is_congested(&self) -> bool {
        self.connection.queued_bytes() >= CONGESTED_BYTES
    }
}
