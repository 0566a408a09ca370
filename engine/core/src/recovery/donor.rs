//! Telling a peer what this node holds.

use baton_tuning::NodeId;

use crate::effects::{Job, Outbox};
use crate::log::Log;
use crate::protocol::{LogAsk, Message};
use crate::types::{Epoch, Holdings, Source, Span};

/// The most bytes in one answer on the shard's own connections, beyond one batch.
const URGENT_BYTES: usize = 256 << 10;

/// What a peer may rely on in this node's answer.
#[derive(Clone, Copy, Debug)]
pub enum Reliable {
    /// The chosen values, and its votes as an acceptor of this epoch.
    Votes(Epoch),
    ChosenValues,
    Nothing,
}

/// Answers at once, with what is in memory.
pub fn on_fetch(from: NodeId, span: Span, reliable: Reliable, log: &Log, out: &mut Outbox) {
    let in_memory = holdings(span, URGENT_BYTES, reliable, log).resolve(|_, _| None);
    out.send_to(from, Message::Fetched(in_memory));
}

/// Leaves the reading and the sending to the recovery core.
pub fn on_asked(to: NodeId, ask: LogAsk, reliable: Reliable, log: &Log, out: &mut Outbox) {
    let (holdings, pace) = (
        holdings(ask.span, ask.most_bytes as usize, reliable, log),
        ask.pace,
    );
    out.submit(Job::Serve { to, holdings, pace });
}

fn holdings(span: Span, most_bytes: usize, reliable: Reliable, log: &Log) -> Holdings<Source> {
    let (span, member_in) = match reliable {
        Reliable::Votes(epoch) => (span, Some(epoch)),
        Reliable::ChosenValues => (span, None),
        Reliable::Nothing => (Span::new(span.start, span.start), None),
    };
    Holdings {
        member_in,
        ..log.holdings(span, most_bytes, |_, _| true)
    }
}
