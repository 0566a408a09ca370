//! Baton's decisions. Nothing here does I/O, reads a clock or starts a thread, so the simulator
//! runs the very code that ships.
//!
//! A [`Replica`] takes [`Input`]s and gives [`Effect`]s. It routes each input to the parts that
//! it concerns: `consensus` is the paper, `log` holds the slots, `apply` runs the state machine,
//! `requests` sees to clients, `recovery` fetches what is missing, and `healing` deals with damage
//! and divergence. A [`Replay`] rebuilds a replica from its disk.

#![forbid(unsafe_code)]
#![expect(
    missing_docs,
    reason = "only what baton-engine re-exports is an interface"
)]

// Each of these imports only from those before it:
// types, protocol, options, apply, effects, log, consensus, requests, recovery, healing, replay,
// replica.
mod apply;
mod consensus;
pub mod dialing;
mod effects;
pub mod founding;
mod healing;
mod input;
mod log;
mod options;
pub mod protocol;
mod recovery;
mod replay;
mod replica;
mod requests;
mod types;

pub use apply::{
    Applied, Call, Codec, CodecError, Commit, Context, Cx, Done, Durability, Fault, Frozen,
    FrozenState, Halt, Machine, MachineError, MachineFailure, Outcome, Raw, ReadKey, Received,
    Rkyv, Runner, Schema, Scratch, Serde, SessionLimits, Snapshot, State, StateMachine, StoreOwner,
    Task, Tidying, View, envelope,
};
pub use effects::{
    AbstainReason, Damaged, Effect, Job, Notice, Regions, Report, Scrub, Sharing, Shortfall,
    StandReason, StepDownReason, Waiver, Want,
};
pub use input::Input;
pub use options::Options;
pub use recovery::{Scrubbed, TransferIo, TransferSettings, Transfers, Unreadable};
pub use replay::{Loss, Replay, Salvage};
pub use replica::{Inspection, Replica};
pub use types::*;
