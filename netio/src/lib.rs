//! Framed rkyv connections on glommio.
//!
//! - **Codec**, without I/O: [`encode`] and [`decode`] turn any [`Wire`] type into a checksummed
//!   [`Frame`] and back. [`FrameReader`] and [`FrameQueue`] carry frames over any byte stream.
//! - **Handshake**: a caller sends a [`Hello`], and gets a [`Welcome`] or a [`Refusal`]. Where the
//!   node has an [`AuthPolicy`], both sides first prove a [`Key`], start TLS on their [`Stream`], or both.
//!   Each side also says its feature [`Levels`].
//! - **On plain threads**: a [`Listener`] runs a node's handshakes; a [`BlockingConnection`]
//!   serves commands and tests.
//! - **On a glommio executor**: a [`Connection`] is polled, so that one task can drive many. A
//!   [`Link`] is a connection that comes back by itself. They wait on glommio's reactor, unless the
//!   thread turns a [`Reactor`] of its own.
//!
//! All but the last part is `baton-transport`, which needs no glommio.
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

mod connection;
mod dial;
mod link;
mod pipe;
mod reactor;
mod readiness;
mod redial;
mod socket;
mod source;

pub use baton_transport::*;
pub use connection::Connection;
pub use dial::{dial, dial_with_levels};
pub use link::{Link, LinkEvent};
pub use pipe::PipeEnd;
pub use reactor::{Reactor, Registration, Timer};
pub use readiness::{Watch, Yielder};

// The first release's names.
#[doc(hidden)]
pub use self::{AuthPolicies as Locks, AuthPolicy as Lock, Yielder as Breather};
