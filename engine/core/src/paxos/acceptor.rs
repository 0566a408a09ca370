//! The acceptor's promise. Its votes are in the [`Log`](super::Log).

use super::Round;

/// One promise covers all slots. It is also the last round that this node has
/// started, since a candidate promises its own round before it tells anyone.
#[derive(Debug)]
pub struct Acceptor {
    promised: Round,
}

/// The acceptor has promised a higher round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused {
    pub promised: Round,
}

impl Acceptor {
    pub fn new() -> Self {
        Self {
            promised: Round::NONE,
        }
    }

    pub fn promised(&self) -> Round {
        self.promised
    }

    /// Takes part in `round`, for a promise or for a vote, and from then on in
    /// no lower one. Returns whether the promise rose, and so must be stored.
    pub fn join(&mut self, round: Round) -> Result<bool, Refused> {
        if round < self.promised {
            return Err(Refused {
                promised: self.promised,
            });
        }
        Ok(std::mem::replace(&mut self.promised, round) < round)
    }
}
