//! An operator's requests to make this node the coordinator.
//!
//! A request makes a claim, and the highest claim wins the election. The later of two requests
//! must win, though its node may not have heard of the earlier one yet, and no clock can tell. So
//! a waiting request outbids every claim, except one that was made in answer to its own.

use std::collections::BTreeMap;

use baton_tuning::Detector;

use super::election::Election;
use crate::effects::Outbox;
use crate::protocol::{Claim, ClientId, Fitness, LeaveReason, Response};
use crate::types::Level;

/// A claim is a count, then the random tag of the claim that it outbids, then its own.
const TAG_BITS: u32 = 20;
const TAG: u64 = (1 << TAG_BITS) - 1;

fn outbid(Claim(other): Claim, tag: u64) -> Claim {
    let count = (other >> (2 * TAG_BITS)) + 1;
    Claim(count << (2 * TAG_BITS) | (other & TAG) << TAG_BITS | tag)
}

fn answers(rival: Claim, own: Claim) -> bool {
    rival == outbid(own, rival.0 & TAG)
}

#[derive(Debug)]
pub(crate) struct Takeovers {
    detector: Detector,
    /// The administrators that wait, and the level that each supports.
    waiting: BTreeMap<ClientId, Level>,
    /// The last claim made for them.
    claim: Option<Claim>,
}

impl Takeovers {
    pub fn new(detector: Detector) -> Self {
        Self {
            detector,
            waiting: BTreeMap::new(),
            claim: None,
        }
    }

    pub fn add(&mut self, admin: ClientId, level: Level) {
        self.waiting.insert(admin, level);
        self.claim = None;
    }

    pub fn on_gone(&mut self, admin: ClientId) {
        self.waiting.remove(&admin);
    }

    pub fn review_claim(
        &mut self,
        election: &mut Election,
        random: &mut fastrand::Rng,
        out: &mut Outbox,
    ) {
        if self.waiting.is_empty() {
            // The paper's detectors have no memory, and take the shard back.
            if self.detector != Detector::Balanced {
                election.set_claim(None);
            }
            return;
        }
        let (rival, own) = (election.rival(), election.state().claim);
        if let Some((_, by)) = rival.filter(|it| self.claim.is_some_and(|own| answers(it.0, own))) {
            // Any answer that an older administrator knows would make it ask again, and win.
            let waiting = std::mem::take(&mut self.waiting).into_iter();
            for (admin, _) in waiting.filter(|&(_, level)| level >= Level::SECOND) {
                out.respond(admin, Response::Superseded { by });
            }
            return;
        }
        let rival = rival.map(|(claim, _)| claim);
        if election.state().eligible && (self.claim.is_none() || own <= rival) {
            self.claim = Some(outbid(
                own.max(rival).unwrap_or_default(),
                random.u64(..=TAG),
            ));
            election.set_claim(self.claim);
        }
    }

    /// Ends the requests once this node serves, or cannot.
    pub fn answer(&mut self, election: &Election, is_serving: bool, out: &mut Outbox) {
        if self.waiting.is_empty() {
            return;
        }
        let (state, leave) = (election.state(), |reason| Response::Leave {
            reason,
            to: None,
        });
        let is_able = state.fitness == Fitness::Fit && election.is_voter();
        let response = if !election.has_quorum() || (is_able && !state.eligible) {
            leave(LeaveReason::NoQuorum)
        } else if !state.eligible {
            leave(LeaveReason::Unfit)
        } else if is_serving {
            Response::Coordinating
        } else {
            return;
        };
        for admin in std::mem::take(&mut self.waiting).into_keys() {
            out.respond(admin, response.clone());
        }
    }
}
