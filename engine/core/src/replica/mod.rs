//! One shard's logic around Paxos: batching, client sessions, applying, reads
//! and catching up.
//!
//! It is pure. Events come in through the `on_*` methods, and time and effects
//! go through a [`Host`], so the simulator runs the very code that ships. After
//! any number of events, and at least every few milliseconds, the host calls
//! [`Replica::dispatch`] and then [`Replica::serve`].

#![forbid(unsafe_code)]

mod applying;
mod catch_up;
mod clients;
mod clock;
mod compaction;
mod confirmation;
mod courier;
mod entry;
mod epochs;
mod host;
mod inspection;
mod journal;
mod leading;
mod message;
mod notice;
mod peers;
mod reads;
mod reconfiguring;
mod record;
mod replay;
mod sessions;
mod state;
mod voting;
mod writes;

use std::collections::BTreeMap;
use std::time::Duration;

use baton_tuning::{NodeId, Settings, ShardId};
use baton_wal::Position;

use self::catch_up::CatchUp;
use self::clients::Clients;
use self::clock::Clock;
use self::compaction::Snapshots;
pub use self::courier::{
    Chunk, Depot, Job, Pace, Partial, Report, SnapshotAsk, TransferMessage, TransferSettings,
    Transfers, Unreadable,
};
pub use self::host::{Access, ClientId, Host};
use self::journal::{Deferred, Journal};
use self::leading::Role;
pub use self::message::Message;
use self::message::Progress;
pub use self::notice::{Notice, StepDownReason, Waiver};
use self::reads::Reads;
pub use self::record::Record;
pub use self::replay::{Replay, Salvage};
pub use self::sessions::SessionLimits;
pub use self::state::{FrozenState, State};
use self::writes::Writes;
pub use self::{inspection::Load, message::Hop};
use crate::paxos::{
    Acceptor, Election, Log, Mark, Membership, Moment, NodeSet, Route, Stance, Window,
};
use crate::protocol::{Configuration, Disk};
use crate::{ShardStatus, Tidying};

/// What a replica is told once, at its start.
#[derive(Clone, Debug)]
pub struct Config {
    pub me: NodeId,
    pub disk: Disk,
    /// The members of the first epoch, if this node is one of them.
    pub founders: NodeSet,
    pub shard: ShardId,
    pub settings: Settings,
    /// Random, and new at each start: it keeps a late answer to an earlier
    /// process from being taken for an answer to this one.
    pub seed: u64,
}

impl Config {
    fn window(&self) -> Window {
        Window {
            slots: self.settings.batching.window.into(),
            bytes: self.settings.batching.window_bytes,
        }
    }

    /// How long to wait for an answer before asking again.
    fn patience(&self) -> Duration {
        self.settings.election.timeout / 2
    }
}

/// Whether [`Replica::serve`] stopped early, to let I/O in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backlog {
    Cleared,
    Remains,
}

#[derive(Debug, Default)]
struct Counters {
    recovered_bytes: u64,
    snapshot_bytes_left: u64,
    snapshots_installed: u64,
    activations: u64,
    last_activation: Duration,
    last_activation_lag: u64,
    batches: u64,
    commands: u64,
    settled_by_votes: u64,
}

pub struct Replica {
    config: Config,
    lineup: Configuration,
    /// The lineup as this node acts on it: empty if it is not a member.
    members: Membership,
    /// The coordinator waits to hear that this node holds all below this mark.
    owed_hold: Option<Mark>,
    random: fastrand::Rng,

    acceptor: Acceptor,
    log: Log,
    journal: Journal,
    state: State,

    election: Election,
    role: Role,
    /// A node that has just stood waits until then, which ends duels.
    next_stand: Moment,
    route: Option<Route>,
    /// The last heartbeat sent, and when.
    announced: Option<(Stance, Moment)>,
    /// What each peer last said of its log.
    progress: BTreeMap<NodeId, Progress>,
    clock: Clock,
    leaving: bool,

    clients: Clients,
    writes: Writes,
    reads: Reads,
    /// Bytes voted for since the last slice of applying, which the next makes up for.
    voted_bytes: usize,
    /// When this node last had a slot decided only to move time on.
    ticked: Moment,
    catch_up: CatchUp,
    snapshots: Snapshots,
    counters: Counters,
}

impl Replica {
    pub fn on_message(&mut self, host: &mut dyn Host, from: NodeId, message: Message) {
        self.election.on_traffic(from, host.now());
        if !self.shares_epoch(host, from, &message) {
            return;
        }
        match message {
            Message::Heartbeat(heartbeat) => self.on_heartbeat(host, from, *heartbeat),
            Message::Activate(round) => self.on_activate(host, from, round),
            Message::Activated(reply) => self.on_activated(host, from, reply),
            Message::Prepare(prepare) => self.on_prepare(host, from, &prepare),
            Message::Prepared {
                round,
                decided,
                votes,
            } => {
                self.on_prepared(host, from, round, decided, votes);
            }
            Message::Accept(accept) => self.on_accept(host, from, accept),
            Message::Accepted { round, slot } => self.on_accepted(host, from, round, slot),
            Message::Commit(mark) => self.learn(host, mark),
            Message::Refused { promised } => self.note_round(host, promised),
            Message::Forward { hop, entries } => self.on_forward(host, from, hop, entries),
            Message::AskIndex { hop, ask } => self.on_ask_index(host, from, hop, ask),
            Message::Index { epoch, ask, index } => self.on_index(host, epoch, ask, index),
            Message::Confirm { round, probe } => self.on_confirm(host, from, round, probe),
            Message::Confirmed { round, probe } => self.on_confirmed(host, from, round, probe),
            Message::Hold(mark) => self.on_hold(host, from, mark),
            Message::Held(mark) => self.on_held(host, from, mark),
            // The next heartbeat brings the latest again.
            Message::Barrier(_) if self.is_disk_backed_up() => {}
            Message::Barrier(barrier) => self.adopt(host, barrier),
            Message::Behind => self.send_barrier(host, NodeSet::of(from)),
            Message::Fetch(span) => self.on_fetch(host, from, span),
            Message::Fetched(holdings) => self.on_fetched(host, from, holdings),
        }
    }

    /// A connection to `peer` has opened. What was sent before may be lost.
    pub fn on_connect(&mut self, host: &mut dyn Host, peer: NodeId) {
        self.announced = None;
        self.send_barrier(host, NodeSet::of(peer));
        self.repeat_requests(host, NodeSet::of(peer));
        if self.route.is_some_and(|route| route.next_hop == peer) {
            self.route = None;
        }
    }

    pub fn on_disconnect(&mut self, peer: NodeId) {
        self.election.on_disconnect(peer);
    }

    /// Every record up to the one at `position` is durable.
    pub fn on_durable(&mut self, position: Position) {
        self.journal.on_durable(position);
    }

    pub fn on_report(&mut self, host: &mut dyn Host, report: Report) {
        match report {
            Report::Asked { by, ask } => self.on_asked(host, by, ask),
            Report::Fetched { from, holdings } => {
                self.counters.recovered_bytes += holdings.bytes() as u64;
                self.on_fetched(host, from, holdings);
            }
            Report::Unanswered => self.catch_up.give_up(),
            Report::Loaded(batches) => self.on_loaded(batches),
            Report::SnapshotWanted { at_least } => self.snapshots.want(at_least),
            Report::SnapshotUnreadable => self.snapshots.want_another(),
            Report::SnapshotWritten(id) => self.on_snapshot_written(host, id),
            Report::SnapshotProgress { bytes, left } => {
                self.counters.recovered_bytes += bytes;
                self.counters.snapshot_bytes_left = left;
                self.catch_up.on_chunk();
            }
            Report::SnapshotReceived { id, state } => self.install(host, id, *state),
        }
    }

    /// Acts on the events so far, as far as other nodes and the disk are
    /// concerned. It is quick, and the host should start its I/O right after.
    pub fn dispatch(&mut self, host: &mut dyn Host) {
        self.release_deferred(host);
        self.review_election(host);
        self.review_clients(host);
        self.forward_writes(host);
        self.ask_read_index(host);
        self.lead(host);
        self.report_holding(host);
        self.release_deferred(host);
    }

    /// Does one slice of the work on the state machine: applying and answering.
    pub fn serve(&mut self, host: &mut dyn Host) -> Backlog {
        let applying = self.apply_slice(host);
        let reading = self.answer_reads(host);
        let ticking = self.keep_time(host);
        self.catch_up(host);
        self.review_snapshots(host);
        self.log.trim_cache(self.journal.durable());
        let is_untidy = self.state.tidy() == Tidying::Unfinished;
        if [applying, reading, ticking].contains(&Backlog::Remains)
            || is_untidy
            || self.journal.has_ready()
        {
            Backlog::Remains
        } else {
            Backlog::Cleared
        }
    }

    /// Starts handing over, before a shutdown.
    pub fn leave(&mut self) {
        self.leaving = true;
    }

    /// Whether a replica that was told to leave may stop: another node has
    /// taken over, or none could.
    pub fn has_left(&self) -> bool {
        let succeeded = self
            .election
            .coordinator()
            .is_some_and(|node| node != self.config.me);
        let announced = self.announced.is_some_and(|(stance, _)| !stance.eligible);
        announced && (succeeded || self.election.preferred().is_none())
    }

    pub fn status(&self) -> ShardStatus {
        let (counters, members) = (&self.counters, self.lineup.membership());
        ShardStatus {
            shard: self.config.shard,
            coordinator: self.election.coordinator(),
            decided: self.log.decided(),
            applied: self.log.applied(),
            voter: self.members.voters.contains(self.config.me),
            voters: members.voters.iter().collect(),
            joiners: members.joiners.iter().collect(),
            member: self.is_member(),
            epoch: members.epoch.0,
            recovering: self.is_lagging(),
            compacted: self.log.compacted(),
            snapshot: self.snapshots.slot(),
            waiting_bytes: self.log.waiting_bytes(),
            recovered_bytes: counters.recovered_bytes,
            missing: self.log.missing(),
            snapshot_bytes_left: if self.catch_up.wants_snapshot() {
                counters.snapshot_bytes_left
            } else {
                0
            },
            budget: self.config.settings.recovery.budget,
            snapshots_installed: counters.snapshots_installed,
            activations: counters.activations,
            last_activation: counters.last_activation,
            last_activation_lag: counters.last_activation_lag,
            batches: counters.batches,
            commands: counters.commands,
            longest_turn: Duration::ZERO,
        }
    }

    fn release_deferred(&mut self, host: &mut dyn Host) {
        while let Some(deferred) = self.journal.pop_ready() {
            match deferred {
                Deferred::Send { to, message } => self.send(host, to, message),
                Deferred::Release(before) => host.release(before),
            }
        }
    }

    /// Sends `message`, by a plain call where it is for this node.
    fn send(&mut self, host: &mut dyn Host, to: NodeSet, message: Message) {
        let me = self.config.me;
        let peers = to.without(NodeSet::of(me));
        if !peers.is_empty() {
            host.send(peers, &message);
        }
        if to.contains(me) {
            self.on_message(host, me, message);
        }
    }

    fn peers(&self) -> NodeSet {
        self.members.all().without(NodeSet::of(self.config.me))
    }
}

impl Backlog {
    pub fn remains_if(condition: bool) -> Self {
        if condition {
            Self::Remains
        } else {
            Self::Cleared
        }
    }
}

impl std::ops::BitOrAssign for Backlog {
    fn bitor_assign(&mut self, other: Self) {
        if other == Self::Remains {
            *self = other;
        }
    }
}
