//! Keeps asking the other founders how far they have come.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use baton_core::founding::{FounderState, FounderStates, Stage};
use baton_netio::{
    BlockingConnection, Credentials, Disk, Error, Hello, Levels, Limits, Refusal, Service,
};
use baton_tuning::{Node, NodeId};

use super::error::{FoundingError, START_OVER};
use crate::storage::Identity;

const LIMITS: Limits = Limits {
    frame_bytes: 4096,
    queue_bytes: 4096,
};
const TIMEOUT: Duration = Duration::from_secs(2);
/// Peers are asked this often for `HURRY` after any news, and at `IDLE_PACE` otherwise.
const QUICK_PACE: Duration = Duration::from_millis(5);
const HURRY: Duration = Duration::from_secs(1);
const IDLE_PACE: Duration = Duration::from_millis(250);
/// Nodes that start together found their cluster before the first complaint.
const FIRST_LOG: Duration = Duration::from_secs(1);
const LOG_PACE: Duration = Duration::from_secs(30);

type Answer = (NodeId, Result<FounderState, Error>);

/// Each peer is asked on its own thread, so that a silent one delays neither the rest nor a stop.
/// The threads end by themselves once this is dropped.
pub(super) struct Poller {
    pub reports: FounderStates,
    /// Why each peer's last question went unanswered, if it did.
    failures: BTreeMap<NodeId, Error>,
    prompts: BTreeMap<NodeId, SyncSender<()>>,
    answers: Receiver<Answer>,
    news_at: Instant,
    asked_at: Option<Instant>,
    log_at: Instant,
}

impl Poller {
    pub fn start(
        own: &Identity,
        peers: &[Node],
        credentials: &Credentials,
        levels: Levels,
    ) -> Result<Self, FoundingError> {
        let (sender, answers) = sync_channel(peers.len());
        let spawn = |peer: &Node| {
            let prompt = spawn_asker(own, peer, credentials.clone(), levels, sender.clone())?;
            Ok((peer.id, prompt))
        };
        let prompts: Result<_, FoundingError> = peers.iter().map(spawn).collect();
        Ok(Self {
            reports: FounderStates::new(),
            failures: BTreeMap::new(),
            prompts: prompts?,
            answers,
            news_at: Instant::now(),
            asked_at: None,
            log_at: Instant::now() + FIRST_LOG,
        })
    }

    /// Asks if that is due, and waits a moment for one answer. `callers` have just asked us.
    pub fn wait(
        &mut self,
        own: &FounderState,
        callers: &BTreeSet<NodeId>,
    ) -> Result<(), FoundingError> {
        if callers.iter().any(|peer| self.failures.contains_key(peer)) {
            self.news_at = Instant::now();
        }
        self.ask_if_due();
        self.log_if_due(own);
        match self.answers.recv_timeout(QUICK_PACE) {
            Ok((peer, Ok(report))) => self.note_report(peer, report),
            Ok((peer, Err(Error::Refused(Refusal::UnknownPeer)))) => {
                let founders = own.founders.clone();
                return Err(FoundingError::DifferentFounders { founders, peer });
            }
            Ok((peer, Err(error))) => self.note_failure(peer, error),
            Err(_) => {}
        }
        Ok(())
    }

    fn ask_if_due(&mut self) {
        let has_news = self.news_at.elapsed() < HURRY;
        let pace = if has_news { QUICK_PACE } else { IDLE_PACE };
        if self.asked_at.is_none_or(|at| at.elapsed() >= pace) {
            self.asked_at = Some(Instant::now());
            for prompt in self.prompts.values() {
                // If it is full, that peer's next question is already ordered.
                let _ = prompt.try_send(());
            }
        }
    }

    fn note_report(&mut self, peer: NodeId, report: FounderState) {
        self.failures.remove(&peer);
        if self.reports.get(&peer) != Some(&report) {
            self.reports.insert(peer, report);
            self.news_at = Instant::now();
        }
    }

    fn note_failure(&mut self, peer: NodeId, error: Error) {
        self.failures.insert(peer, error);
        // A node that is down and bound to nothing may be formatted again. Recording its old disk
        // would be safe, but would leave a cluster that can never be founded.
        self.reports
            .retain(|&id, report| id != peer || report.stage != Stage::Formatted);
    }

    fn log_if_due(&mut self, own: &FounderState) {
        if Instant::now() < self.log_at {
            return;
        }
        self.log_at = Instant::now() + LOG_PACE;
        for &peer in self.prompts.keys() {
            if let Some(reason) = self.obstacle(own, peer) {
                tracing::warn!("waiting for node {peer} to found the cluster: {reason}");
            }
        }
    }

    fn obstacle(&self, own: &FounderState, peer: NodeId) -> Option<String> {
        if let Some(failure) = self.failures.get(&peer) {
            return Some(failure.to_string());
        }
        let Some(report) = self.reports.get(&peer) else {
            return Some("it has not answered yet".to_owned());
        };
        let recorded = own.stage.roster()?.disk_of(peer)?;
        if recorded != report.disk {
            return Some(format!(
                "it was formatted again after its disk was recorded; put its old directory back, \
                 or start a node that is founded. {START_OVER}"
            ));
        }
        (report.stage == Stage::Formatted).then(|| "it has not reached this node yet".to_owned())
    }
}

/// Starts a thread that asks `peer` once for each prompt.
fn spawn_asker(
    own: &Identity,
    peer: &Node,
    credentials: Credentials,
    levels: Levels,
    answers: SyncSender<Answer>,
) -> Result<SyncSender<()>, FoundingError> {
    let (id, address) = (peer.id, peer.address.clone());
    let hello = Hello {
        cluster: own.name.clone(),
        cluster_id: None,
        shards: own.shards,
        from: Some(own.node.get()),
        disk: Disk(own.disk.0),
        to: id.get(),
        service: Service::Founding,
        shard: 0,
    };
    let ask = move || {
        let (dial, address) = (BlockingConnection::dial_with_levels, address.as_str());
        let (mut connection, _) = dial(address, &hello, &credentials, levels, LIMITS, TIMEOUT)?;
        connection.recv(TIMEOUT)
    };
    let (prompt, prompts) = sync_channel(1);
    let work = move || while prompts.recv().is_ok() && answers.send((id, ask())).is_ok() {};
    let thread = thread::Builder::new().name(format!("founding-{id}"));
    thread.spawn(work).map_err(FoundingError::Thread)?;
    Ok(prompt)
}
