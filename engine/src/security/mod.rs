//! A node's `[security]` settings, in effect.

mod expiry;
mod keyring;

pub(crate) use baton_client::internal::{SecurityError, SecurityFiles};

#[cfg(feature = "server")]
pub(crate) use self::expiry::Urgency;
pub(crate) use self::expiry::{Expiry, ExpiryWarnings};
pub(crate) use self::keyring::Keyring;
