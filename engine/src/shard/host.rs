//! Carries out a replica's effects, with the real log and network.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use baton_core::protocol::{Message, Record};
use baton_core::{Effect, Job, Position};
use baton_tuning::{NodeId, ShardId};
use baton_wal::Writer;

use super::clients::Clients;
use super::logging;
use super::machine_thread::MachineLink;
use super::metrics::MetricsRecorder;
use crate::error::Failure;
use crate::machines::Machines;
use crate::runtime::Links;
use crate::runtime::spsc::Sender;

pub(super) struct ShardHost {
    pub shard: ShardId,
    pub wal: Writer,
    /// The records that are not durable yet, and when each was appended.
    pub unsynced: VecDeque<(Position, Instant)>,
    pub links: Links<Message>,
    pub clients: Clients,
    pub jobs: Sender<Job>,
    /// Unless the state machine runs on this thread.
    pub machine: Option<MachineLink>,
    pub machines: Arc<Machines>,
    /// When the current turn began.
    pub now: Instant,
    /// When the last record was appended, unless the log has been sealed since.
    pub unsealed_since: Option<Instant>,
    /// The peers that the thread's other shards have yet to be told about.
    pub suspects: Vec<NodeId>,
    pub recorder: MetricsRecorder,
}

impl ShardHost {
    pub fn perform(&mut self, effect: Effect) -> Result<(), Failure> {
        let (shard, now) = (self.shard, self.now);
        match effect {
            Effect::Append(record) => {
                if let Record::Vote(vote, _) = &record {
                    self.recorder.on_vote(vote.slot, now);
                }
                let (head, batch) = record.encode();
                let position = Position(self.wal.append(&[&head, &batch]).to_bits());
                self.unsynced.push_back((position, now));
                self.unsealed_since = Some(now);
            }
            Effect::Release(before) => self.wal.release(baton_wal::Position::from_bits(before.0)),
            Effect::StartSegment => self.wal.start_segment(),
            Effect::Send(to, message) => {
                if matches!(message, Message::Relay(_)) {
                    self.links.tune_for_relaying();
                }
                self.links.send(to, &message)
            }
            Effect::Respond(client, response) => self.clients.respond(client, response, now),
            Effect::Submit(job) => self.jobs.send(job),
            Effect::Run(task) => _ = self.machine.as_mut().map(|link| link.push(task)),
            // A `StateMachine` can only panic, and its program waits for the node to end then.
            Effect::Failed(failure) if !self.machines.application.tag.is_named() => {
                return Err(Machines::explain(shard, failure));
            }
            Effect::Failed(failure) => self.machines.on_failed(shard, failure)?,
            Effect::QueryFailed(fault) => {
                let count = self.recorder.on_failed_query();
                if count.is_power_of_two() {
                    tracing::warn!(%shard, count, "a read has failed: the state machine {fault}");
                }
            }
            Effect::Reconfigure(configuration) => {
                self.links.set_members(&configuration.members);
                self.links.require_level(configuration.level.0);
            }
            Effect::Suspect(peer) => self.suspects.push(peer),
            Effect::Notice(notice) => logging::log(shard, notice),
            Effect::Applied(slot, batch) => self.recorder.on_apply(slot, &batch, now),
            Effect::Stop(reason) => return Err(Failure::Replica { shard, reason }),
        }
        Ok(())
    }
}
