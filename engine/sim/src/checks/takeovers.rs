//! Every takeover ends, and none gives way to one that had ended before it was asked for.

use std::collections::BTreeMap;
use std::time::Duration;

use baton_core::protocol::{ClientId, Response};
use baton_tuning::NodeId;

struct Takeover {
    to: NodeId,
    /// The process that was asked.
    life: u32,
    asked: Duration,
    ended: Option<Duration>,
}

#[derive(Default)]
pub struct Takeovers(BTreeMap<ClientId, Takeover>);

impl Takeovers {
    pub fn on_asked(&mut self, admin: ClientId, to: NodeId, life: u32, asked: Duration) {
        self.0.insert(
            admin,
            Takeover {
                to,
                life,
                asked,
                ended: None,
            },
        );
    }

    /// Without a response, the connection has closed.
    pub fn on_response(&mut self, admin: ClientId, response: Option<&Response>, now: Duration) {
        let Some(takeover) = self.0.get_mut(&admin) else {
            return;
        };
        let (to, asked) = (takeover.to, takeover.asked);
        takeover.ended.get_or_insert(now);
        if let Some(&Response::Superseded { by }) = response {
            let is_later = |it: &Takeover| it.to == by && it.ended.is_none_or(|at| at >= asked);
            assert!(
                self.0.values().any(is_later),
                "takeovers: one to node {to} gives way to an earlier one to node {by}"
            );
        }
    }

    /// The nodes, each with the life of its process, that have yet to answer.
    pub fn waiting(&self) -> impl Iterator<Item = (NodeId, u32)> {
        let waiting = self.0.values().filter(|it| it.ended.is_none());
        waiting.map(|it| (it.to, it.life))
    }
}
