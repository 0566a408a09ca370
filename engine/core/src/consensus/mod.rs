//! Multi-Paxos with seamless coordinators, after Vieira, Garcia and Buzato.
//!
//! In the paper's order: [`acceptor`] promises and votes, [`learner`] finds out what has won,
//! [`activation`] makes a [`coordinator`], which runs both phases in [`proposals`], and
//! [`election`] says who should be one. [`suspicion`] notices a silent one early, and
//! [`dissemination`] has followers share its sending. [`epochs`] and [`reconfiguration`] change the members,
//! and with [`upgrade`] the feature level. By [`admission`], an acceptor that has lost its memory
//! votes again. [`agents`] routes the messages between them.

mod acceptor;
mod activation;
mod admission;
mod agents;
mod chain;
mod clock;
mod confirmation;
mod congestion;
mod coordinator;
mod copies;
mod detector;
mod dissemination;
mod election;
mod epochs;
mod flights;
mod idleness;
mod learner;
mod peers;
mod proposals;
mod queue;
mod reconfiguration;
mod stragglers;
mod suspicion;
mod takeover;
mod tally;
mod timeouts;
mod upgrade;

pub(crate) use acceptor::Acceptor;
pub(crate) use agents::Agents;
pub(crate) use clock::Clock;
pub(crate) use coordinator::Coordinator;
pub(crate) use election::Election;
pub(crate) use epochs::Epochs;
pub(crate) use learner::Learner;
pub(crate) use tally::Tally;
