//! Framed rkyv connections on glommio.
//!
//! - **Codec**, without I/O: [`encode`] and [`decode`] turn any [`Wire`] type into a checksummed
//!   [`Frame`] and back. [`FrameReader`] and [`FrameQueue`] carry frames over any byte stream.
//! - **Handshake**: a caller sends a [`Hello`], and gets a [`Welcome`] or a [`Refusal`]. Where the
//!   node has a [`Lock`], both sides first prove a [`Key`], start TLS on their [`Stream`], or both.
//!   Each side also says its feature [`Levels`].
//! - **On plain threads**: a [`Listener`] runs a node's handshakes; a [`BlockingConnection`]
//!   serves commands and tests.
//! - **On a glommio executor**: a [`Connection`] is polled, so that one task can drive many. A
//!   [`Link`] is a connection that comes back by itself.
//!
//! ```
//! use baton_netio::{Blob, decode, encode};
//!
//! #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize, Debug, PartialEq)]
//! struct Append {
//!     position: u64,
//!     data: Blob,
//! }
//!
//! let message = Append { position: 7, data: vec![1, 2, 3].into() };
//! assert_eq!(decode::<Append>(&encode(&message))?, message);
//! # Ok::<(), baton_netio::Error>(())
//! ```

#![forbid(unsafe_code)]

mod blocking;
mod connection;
mod dial;
mod errand;
mod error;
mod frame;
mod handshake;
mod levels;
mod link;
mod listener;
mod pipe;
mod queue;
mod reader;
mod readiness;
mod redial;
mod refusal;
mod resolve;
mod socket;
mod stream;
mod throttle;
mod tls;

pub use baton_codec::{Blob, Wire};
pub use blocking::BlockingConnection;
pub use connection::Connection;
pub use dial::{dial, dial_with_levels};
pub use error::{Dropped, Error, QueueFull};
pub use frame::{Frame, Limits, decode, encode};
pub use handshake::{
    ANSWER_BYTES, ClusterId, Credentials, Dialing, Disk, HELLO_BYTES, Hello, Key, Local, Lock,
    Locks, MAX_CLUSTER_NAME_BYTES, PROTOCOL_VERSION, Service, Welcome, answer_to_bytes,
    parse_answer,
};
pub use levels::Levels;
pub use link::{Link, LinkEvent};
pub use listener::{Accepted, Listener};
pub use pipe::PipeEnd;
pub use queue::FrameQueue;
pub use reader::FrameReader;
pub use readiness::{Breather, Watch};
pub use refusal::Refusal;
pub use stream::Stream;
pub use tls::{Authority, Chain, Identity, TlsClient, TlsError, TlsServer};
