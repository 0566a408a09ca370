//! From the `[security]` settings to credentials.
//!
//! Each role reads only its own files, so a client's host needs no secret and no node's key.

mod caller;
mod error;
mod files;
mod phrase;

pub(crate) use self::caller::{Caller, Role};
pub use self::error::SecurityError;
pub use self::files::SecurityFiles;
pub use self::phrase::Phrase;
