//! When a node's certificates end, and warning of that in time.

use std::fmt;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use baton_netio::{Authority, Identity};
use prometheus::Gauge;
use x509_cert::Certificate;
use x509_cert::der::{DateTime, Decode};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long before the end the warnings start.
const NOTICE: Duration = DAY.saturating_mul(30);

/// The end of a certificate that the node depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expiry {
    /// The setting that names its file.
    setting: &'static str,
    end: DateTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    Distant,
    Soon,
    Past,
}

impl Expiry {
    /// The first end among the node's certificates and the authority that signed for them.
    pub(super) fn earliest(identity: &Identity, authority: &Authority) -> Option<Self> {
        let of = |setting, certificate: &Certificate| {
            let end = certificate
                .tbs_certificate()
                .validity()
                .not_after
                .to_date_time();
            Self { setting, end }
        };
        let chain = Vec::from_iter(identity.certificates().filter_map(parse));
        // A bundle may hold authorities that have nothing to do with this node, or one twice.
        let issuer = chain.last()?.tbs_certificate().issuer();
        let trusted = authority.certificates().filter_map(parse);
        let signers = trusted.filter(|it| it.tbs_certificate().subject() == issuer);
        let signer = (signers.map(|it| of("authority_file", &it))).max_by_key(|it| it.end);
        let own = chain.iter().map(|it| of("certificate_file", it));
        own.chain(signer).min_by_key(|it| it.end)
    }

    pub fn urgency(&self, now: SystemTime) -> Urgency {
        match self.end.to_system_time().duration_since(now) {
            Ok(left) if left > NOTICE => Urgency::Distant,
            Ok(_) => Urgency::Soon,
            Err(_) => Urgency::Past,
        }
    }

    /// What is wrong by `now`, and what to do.
    pub fn warning(&self, now: SystemTime) -> Option<String> {
        let fault = match self.urgency(now) {
            Urgency::Distant => return None,
            Urgency::Soon => "expires soon",
            Urgency::Past => "has expired",
        };
        let Self { setting, end } = self;
        Some(format!(
            "a certificate in `{setting}` {fault}, at {end}; renew it, and send the node SIGHUP"
        ))
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "valid until {}", self.end)
    }
}

fn parse(der: &[u8]) -> Option<Certificate> {
    Certificate::from_der(der).ok()
}

/// Keeps the expiry in a metric, and warns of it daily once it is near.
#[derive(Debug)]
pub(crate) struct ExpiryWarnings {
    gauge: Gauge,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    expiry: Option<Expiry>,
    /// When any warning that was due was last given.
    warned: Option<SystemTime>,
}

impl ExpiryWarnings {
    pub fn new(gauge: Gauge) -> Self {
        let state = Mutex::default();
        Self { gauge, state }
    }

    /// Starts over, for certificates that have just been loaded.
    pub fn set(&self, expiry: Option<Expiry>) {
        (self.gauge).set(expiry.map_or(f64::INFINITY, |it| it.end.unix_duration().as_secs_f64()));
        let warned = None;
        *self.state.lock().unwrap_or_else(PoisonError::into_inner) = State { expiry, warned };
        self.warn_if_due();
    }

    pub fn warn_if_due(&self) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(warning) = state.take_warning(SystemTime::now()) {
            tracing::warn!("{warning}");
        }
    }
}

impl State {
    fn take_warning(&mut self, now: SystemTime) -> Option<String> {
        let expiry = self.expiry?;
        let is_known =
            |then| expiry.urgency(then) == expiry.urgency(now) && (then..then + DAY).contains(&now);
        if self.warned.is_some_and(is_known) {
            return None;
        }
        self.warned = Some(now);
        expiry.warning(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_warns_daily_in_the_last_month_and_at_once_at_the_end() {
        let end = DateTime::from_unix_duration(Duration::from_secs(1000 * 3600)).unwrap();
        let setting = "certificate_file";
        let mut state = State {
            expiry: Some(Expiry { setting, end }),
            warned: None,
        };
        let warnings = (0..1030).filter_map(|hour| {
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(hour * 3600);
            Some((hour, state.take_warning(now)?.contains("has expired")))
        });
        let soon = (280..=1000).step_by(24).map(|hour| (hour, false));
        assert!(warnings.eq(soon.chain([(1001, true), (1025, true)])));
    }
}
