//! Certificates for nodes on loopback.

#![allow(dead_code, reason = "each test uses its own part")]

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Far enough for no warning.
pub fn in_a_year() -> SystemTime {
    SystemTime::now() + Duration::from_secs(365 * 24 * 60 * 60)
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str, end: SystemTime) -> Self {
        let mut params = CertificateParams::default();
        (params.is_ca, params.not_after) = (IsCa::Ca(BasicConstraints::Unconstrained), end.into());
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Writes what it has signed for `host` to `node.pem` and `node.key`.
    pub fn sign(&self, dir: &Path, host: &str, end: SystemTime) {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        params.not_after = end.into();
        let certificate = params.signed_by(&key, &self.0).unwrap();
        fs::write(dir.join("node.pem"), certificate.pem()).unwrap();
        fs::write(dir.join("node.key"), key.serialize_pem()).unwrap();
    }
}

/// Writes a new authority to `ca.pem`, and what it signed for `host` to `node.pem` and `node.key`.
pub fn write(dir: &Path, host: &str) {
    let authority = Authority::new(&dir.to_string_lossy(), in_a_year());
    fs::write(dir.join("ca.pem"), authority.pem()).unwrap();
    authority.sign(dir, host, in_a_year());
}
