//! The client of a state machine with types.

mod batch;
mod client;
mod feed;
mod reply;
mod watch;
mod watch_thread;

pub use batch::{TypedBatch, TypedBatchReply, TypedReplies};
pub use client::TypedClient;
pub use reply::{Positioned, TypedReply};
pub use watch::Watch;
