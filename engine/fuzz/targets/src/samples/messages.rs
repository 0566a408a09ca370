//! One message of each kind.

use baton_core::founding::{DiskId, FounderState, Roster, SourceId, Stage};
use baton_core::protocol::entry::RequestId;
use baton_core::protocol::*;
use baton_core::{Certainty, Epoch, EventNumber, Holding, Holdings, Level, SnapshotId, Span};
use baton_tuning::{Budget, ShardId};

use super::log::{self, DIVERGENCE, MARK, NODE, ROUND, SIGHTING, SLOT, TIME};

const SHARD: ShardId = ShardId::new(1);

fn span() -> Span {
    Span::new(SLOT, SLOT + 2)
}

fn holdings() -> Holdings {
    let certainties = [Certainty::Chosen, Certainty::Voted(ROUND)];
    let holding = |(slot, certainty)| Holding {
        slot,
        certainty,
        value: log::batch(),
    };
    Holdings {
        span: span(),
        slots: span().slots().zip(certainties).map(holding).collect(),
        member_in: Some(Epoch(1)),
    }
}

fn heartbeat() -> Box<Heartbeat> {
    let state = ElectionState {
        hears: log::founders(),
        partners: log::founders(),
        fitness: Fitness::Fit,
        eligible: true,
        highest: ROUND,
        role: Role::Follower(ROUND),
        claim: Some(Claim(1)),
        started: TIME,
    };
    Box::new(Heartbeat {
        state,
        progress: Progress::default(),
        mark: MARK,
        wall_clock: TIME,
    })
}

#[rustfmt::skip]
pub fn peer() -> Vec<Message> {
    let (round, slot, probe) = (ROUND, SLOT, Probe(1));
    let (epoch, state) = (round.epoch, StateId { process: Nonce(7), loaded: slot });
    let diverged = vec![(NODE, state, DIVERGENCE)];
    let values = vec![Digest { decided: 1, answered: 2 }];
    let ask = IndexAsk { origin: NODE, id: RequestId(1) };
    vec![
        Message::Heartbeat(heartbeat()),
        Message::Activate(round),
        Message::Activated(Activated { round, free: slot, decided: slot }),
        Message::Prepare(Prepare { round, span: span(), seen: vec![(slot, round)] }),
        Message::Prepared { round, decided: slot, votes: holdings() },
        Message::Accept(log::accept()),
        Message::Accepted { round, slot },
        Message::Commit(MARK),
        Message::Refused { promised: round },
        Message::Forward { hop: Hop::Relay, entries: log::entries() },
        Message::AskIndex { hop: Hop::Coordinator, ask },
        Message::Index { epoch, ask, index: slot },
        Message::Confirm { round, probe },
        Message::Confirmed { round, probe },
        Message::Fetch(span()),
        Message::Fetched(holdings()),
        Message::Hold(MARK),
        Message::Held(MARK),
        Message::Barrier(log::barriers().remove(1)),
        Message::Behind,
        Message::Upgrade(round, Level::SECOND),
        Message::Upgraded(round, Level::SECOND),
        Message::IdleHeartbeat(heartbeat()),
        Message::Echo(Echo { sent: 9, returned: Some(4) }),
        Message::Doubt(NODE),
        Message::Relay(Box::new(Relay { accept: log::accept(), onward: vec![NODE], tracked: slot })),
        Message::Timeout { micros: 1000 },
        Message::Introduction(Box::new(Introduction { sighting: Some(SIGHTING), is_asking: true, version: baton_core::Version(2) })),
        Message::Reached(Box::new(SIGHTING)),
        Message::AskAdmission(Box::new(AdmissionAsk { epoch, disk: Disk::Founder, nonce: Nonce(7) })),
        Message::Digests(Box::new(Digests { state, first: slot, values, diverged, disputed: Some(slot) })),
    ]
}

#[rustfmt::skip]
pub fn transfer() -> Vec<TransferMessage> {
    let (most_bytes, pace) = (1 << 14, Pace::Budgeted);
    let after = Partial { id: SnapshotId { slot: SLOT, bytes: 100, tag: 7 }, bytes: 32 };
    let ask = SnapshotAsk { at_least: SLOT, resume: Some(after), most_bytes, pace };
    vec![
        TransferMessage::Ping,
        TransferMessage::AskLog(SHARD, LogAsk { span: span(), most_bytes, pace }),
        TransferMessage::Log(SHARD, holdings()),
        TransferMessage::AskSnapshot(SHARD, ask),
        TransferMessage::Chunk(SHARD, Chunk { after, data: vec![7; 68].into() }),
        TransferMessage::NotYet(SHARD),
    ]
}

#[rustfmt::skip]
pub fn requests() -> Vec<Request> {
    let (session, sequence) = (SessionId(1), Sequence(2));
    let plain = [
        Request::Open,
        Request::Write { session, sequence, oldest: sequence, commands: log::run() },
        Request::Close { session },
        Request::Read { id: ReadId(1), queries: log::run() },
        Request::Status,
        Request::TakeOver,
        Request::SetBudget(Budget::BytesPerSecond(1 << 20)),
        Request::Fence,
        Request::Rebuild,
        Request::KeepAlive,
        Request::ReadLocally { id: ReadId(1), queries: log::run(), at_least: SLOT },
        Request::Watch(EventNumber(3)),
        Request::Change(Change::AddReadReplica { id: NODE, disk: Disk::Joined([3; 16]), address: "db".into() }),
    ];
    plain.into_iter().chain(log::changes().map(Request::Change)).collect()
}

#[rustfmt::skip]
pub fn responses() -> Vec<Response> {
    let (session, sequence) = (SessionId(1), Sequence(2));
    let mut status = ShardStatus::empty(SHARD);
    status.voters = log::founders().iter().collect();
    vec![
        Response::Greeting { coordinator: Some(NODE) },
        Response::Alive,
        Response::Opened { session },
        Response::Written { session, sequence, replies: log::run() },
        Response::Expired { session, sequence },
        Response::Answered { id: ReadId(1), replies: log::run() },
        Response::Leave { reason: LeaveReason::Lagging, to: Some(NODE) },
        Response::status(status.clone(), Level::FIRST),
        Response::Coordinating,
        Response::Verdict(Verdict::Refused(Objection::TooMany)),
        Response::status(status, Level::SECOND),
        Response::Superseded { by: NODE },
        Response::Unanswerable { id: ReadId(1) },
        Response::Events(vec![Events { slot: SLOT, first: EventNumber(3), run: log::run() }]),
        Response::AliveFor { micros: 4000 },
        Response::Overtaken { oldest: EventNumber(3) },
    ]
}

pub fn description() -> Description {
    Description {
        name: "demo".into(),
        shards: 2,
        node: NODE,
        addresses: vec![(NODE, "db1:7101".into())],
    }
}

pub fn founding() -> Vec<FounderState> {
    let disk = DiskId([1; 16]);
    let roster = Roster(log::founders().iter().map(|id| (id, disk)).collect());
    let state = |stage| FounderState {
        node: NODE,
        disk,
        founders: log::founders().iter().collect(),
        stage,
        source: Some(SourceId(9)),
    };
    [Stage::Formatted, Stage::Founded(roster)].map(state).into()
}
