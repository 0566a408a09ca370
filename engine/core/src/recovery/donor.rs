//! Telling a peer what this node holds.

use baton_tuning::NodeId;

use crate::consensus::Epochs;
use crate::effects::{Job, Outbox};
use crate::log::Log;
use crate::protocol::{LogAsk, Message};
use crate::types::{Holdings, Source, Span};

/// The most bytes in one answer on the shard's own connections, beyond one batch.
const URGENT_BYTES: usize = 256 << 10;

/// Answers at once, with what is in memory.
pub fn on_fetch(from: NodeId, span: Span, epochs: &Epochs, log: &Log, out: &mut Outbox) {
    let in_memory = holdings(span, URGENT_BYTES, epochs, log).resolve(|_| None);
    out.send_to(from, Message::Fetched(in_memory));
}

/// Leaves the reading and the sending to the recovery core.
pub fn on_asked(to: NodeId, ask: LogAsk, epochs: &Epochs, log: &Log, out: &mut Outbox) {
    let (holdings, pace) = (
        holdings(ask.span, ask.most_bytes as usize, epochs, log),
        ask.pace,
    );
    out.submit(Job::Serve { to, holdings, pace });
}

fn holdings(span: Span, most_bytes: usize, epochs: &Epochs, log: &Log) -> Holdings<Source> {
    Holdings {
        member_in: epochs.is_member().then_some(epochs.members().epoch),
        ..log.holdings(span, most_bytes, |_, _| true)
    }
}
