//! Baton's handshake, TLS and frames, on plain sockets. `baton-netio` re-exports all of it, and
//! adds connections on glommio.

#![forbid(unsafe_code)]

mod blocking;
mod error;
mod frame;
mod handshake;
mod job;
mod levels;
mod listener;
mod machine;
mod queue;
mod reader;
mod refusal;
mod resolve;
mod stream;
mod tcp;
mod throttle;
mod tls;
mod tls_session;

pub use baton_codec::{Blob, Wire};
pub use blocking::BlockingConnection;
pub use error::{Dropped, Error, QueueFull};
pub use frame::{Frame, Limits, decode, encode};
pub use handshake::*;
pub use levels::Levels;
pub use listener::{Accepted, Listener};
pub use machine::MachineTag;
pub use queue::FrameQueue;
pub use reader::FrameReader;
pub use refusal::Refusal;
pub use stream::Stream;
pub use tls::{Authority, Chain, Identity, TlsClient, TlsError, TlsServer};

/// For Baton's own crates, and no stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::handshake::answering::Answering;
    pub use crate::job::{BlockingJob, set_job_cores};
    pub use crate::resolve::Resolver;
    pub use crate::tcp::{
        Raw, UNACKNOWLEDGED, outgoing_socket, probe_when_idle, refuse_self_connection,
    };
    pub use crate::throttle::Throttle;
}
