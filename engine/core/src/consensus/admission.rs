//! An acceptor that has lost its memory, and how it comes to vote again.
//!
//! It may have promised any round and voted in any slot, so it abstains from every epoch that it
//! can have known of. It draws a nonce, and the other voters begin an epoch whose configuration
//! names that. This epoch is later than the loss: it outranks every forgotten promise, and voids
//! the answers that are still in flight.

use crate::effects::AbstainReason;
use crate::protocol::{Admitted, Memory, Nonce};
use crate::types::Epoch;

#[derive(Debug)]
pub(crate) struct Admission {
    state: State,
    /// It is never stored, so no copy of the disk can be admitted with it.
    nonce: Nonce,
    has_been_readmitted: bool,
    /// Whether a peer has shown that, since it last voted.
    is_rolled_back: bool,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// As [`Memory::Whole`].
    Voting(Epoch),
    Abstaining(AbstainReason),
}

impl Admission {
    pub(super) fn new(nonce: Nonce) -> Self {
        Self {
            state: State::Voting(Epoch::default()),
            nonce,
            has_been_readmitted: false,
            is_rolled_back: false,
        }
    }

    pub fn reason_to_abstain(&self) -> Option<AbstainReason> {
        match self.state {
            State::Voting(_) => None,
            State::Abstaining(reason) => Some(reason),
        }
    }

    pub fn is_abstaining(&self) -> bool {
        self.reason_to_abstain().is_some()
    }

    /// What to ask with. Two copies of one node would otherwise displace each other for ever.
    pub fn nonce(&self) -> Option<Nonce> {
        (!self.has_been_readmitted).then_some(self.nonce)
    }

    pub fn memory(&self) -> Memory {
        match self.state {
            State::Voting(epoch) => Memory::Whole(epoch),
            State::Abstaining(_) if self.is_rolled_back => Memory::RolledBack,
            State::Abstaining(_) => Memory::Lost,
        }
    }

    /// Takes back what a record shows.
    pub fn replay(&mut self, memory: Memory) {
        self.is_rolled_back = memory == Memory::RolledBack;
        self.state = match memory {
            Memory::Whole(epoch) => State::Voting(epoch),
            Memory::Lost | Memory::RolledBack => State::Abstaining(AbstainReason::Unfinished),
        };
    }

    pub fn abstain(&mut self, reason: AbstainReason) {
        self.is_rolled_back |= matches!(reason, AbstainReason::RolledBack { .. });
        self.state = State::Abstaining(match self.has_been_readmitted {
            true => AbstainReason::Duplicated,
            false => reason,
        });
    }

    /// A process that is resumed from an image may have been admitted with its nonce since, and
    /// would draw the same next one. What a peer remembers of that time is `news` to it.
    pub fn change_nonce(&mut self, news: u64) {
        self.nonce = Nonce(fastrand::Rng::with_seed(self.nonce.0 ^ news).u64(..));
    }

    /// Takes note of the latest admission that its configuration has for this disk.
    pub fn on_configuration(&mut self, admitted: Option<Admitted>) {
        let Some(Admitted { epoch, nonce }) = admitted else {
            return;
        };
        match self.state {
            State::Voting(known) if epoch <= known => {}
            _ if self.nonce() == Some(nonce) => {
                (self.state, self.has_been_readmitted) = (State::Voting(epoch), true);
                self.is_rolled_back = false;
            }
            State::Voting(_) => self.abstain(AbstainReason::Displaced),
            State::Abstaining(_) => {}
        }
    }
}
