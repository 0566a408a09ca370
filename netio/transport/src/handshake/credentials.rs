//! What a caller brings to a handshake, and what a node demands.

use super::layout::Protection;
use crate::{Key, Refusal, Service, TlsClient, TlsServer};

/// What a caller proves itself with. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// The key that both sides must prove.
    pub key: Option<Key>,
    /// Whether to use TLS, and how.
    pub tls: Option<TlsClient>,
}

/// What a node demands of one kind of caller. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct AuthPolicy {
    /// The key that both sides must prove.
    pub key: Option<Key>,
    /// Whether to use TLS, and how.
    pub tls: Option<TlsServer>,
}

/// A policy for each kind of caller.
#[derive(Clone, Debug, Default)]
pub struct AuthPolicies {
    /// Live traffic, recovery and founding.
    pub peers: AuthPolicy,
    /// Clients.
    pub clients: AuthPolicy,
    /// Administrators.
    pub admins: AuthPolicy,
}

impl Credentials {
    pub(super) fn protection(&self) -> Protection {
        Protection {
            key: self.key.is_some(),
            tls: self.tls.is_some(),
        }
    }
}

impl AuthPolicy {
    /// Neither side settles for less than it was set up with, so both must be set up alike.
    pub(super) fn check(&self, offered: Protection) -> Result<(), Refusal> {
        match (&self.key, offered.key, &self.tls, offered.tls) {
            (Some(_), false, ..) => Err(Refusal::KeyNeeded),
            (None, true, ..) => Err(Refusal::KeyNotSet),
            (.., Some(_), false) => Err(Refusal::TlsNeeded),
            (.., None, true) => Err(Refusal::TlsNotSet),
            _ => Ok(()),
        }
    }
}

impl AuthPolicies {
    pub(super) fn of(&self, service: Service) -> &AuthPolicy {
        match service {
            Service::Peer | Service::Recovery | Service::Founding => &self.peers,
            Service::Client => &self.clients,
            Service::Admin | Service::Backup => &self.admins,
        }
    }
}
