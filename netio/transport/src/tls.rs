//! TLS 1.3 through rustls: what each side presents, and whom it trusts.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use crate::tls_session::Session;
use crate::{Error, Stream};

/// Certificates or a key that cannot be used. No message quotes its input.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The text holds no certificate.
    #[error("it holds no certificate in PEM form")]
    NoCertificate,
    /// The text holds no private key.
    #[error("it holds no unencrypted private key in PEM form")]
    NoKey,
    /// rustls does not take it.
    #[error("{0}")]
    Unusable(String),
}

fn unusable(error: impl fmt::Display) -> TlsError {
    TlsError::Unusable(error.to_string())
}

/// The certificates whose signatures are trusted.
#[derive(Clone, Debug)]
pub struct Authority {
    roots: Arc<RootCertStore>,
    certificates: Chain,
}

impl Authority {
    /// Trusts every certificate in `pem`.
    pub fn from_pem(pem: &[u8]) -> Result<Authority, TlsError> {
        let (mut roots, certificates) = (RootCertStore::empty(), Chain::from_pem(pem)?);
        for certificate in &certificates.0 {
            roots.add(certificate.clone()).map_err(unusable)?;
        }
        let roots = Arc::new(roots);
        Ok(Authority {
            roots,
            certificates,
        })
    }

    /// Each in DER.
    #[doc(hidden)]
    pub fn certificates(&self) -> impl Iterator<Item = &[u8]> {
        self.certificates.0.iter().map(AsRef::as_ref)
    }

    /// Fails if a caller that trusts this authority, and dials `address`, would refuse `identity`.
    #[doc(hidden)]
    pub fn verify(&self, identity: &Identity, address: &str) -> Result<(), Error> {
        let verifier = WebPkiServerVerifier::builder_with_provider(self.roots.clone(), provider());
        let verifier = verifier.build().map_err(|it| Error::Tls(it.to_string()))?;
        let (own, intermediate) = identity.chain.0.split_first().expect("no chain is empty");
        let name = server_name(address)?;
        verifier.verify_server_cert(own, intermediate, &name, &[], UnixTime::now())?;
        Ok(())
    }
}

/// A certificate, and then any intermediate ones.
#[derive(Clone, Debug)]
pub struct Chain(Vec<CertificateDer<'static>>);

impl Chain {
    /// Takes every certificate in `pem`.
    pub fn from_pem(pem: &[u8]) -> Result<Chain, TlsError> {
        match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
            Ok(chain) if !chain.is_empty() => Ok(Chain(chain)),
            _ => Err(TlsError::NoCertificate),
        }
    }
}

/// What a node presents: its certificates, with their private key.
pub struct Identity {
    chain: Chain,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    /// Joins `chain` to the first private key in `key_pem`.
    pub fn new(chain: Chain, key_pem: &[u8]) -> Result<Identity, TlsError> {
        // The parser's own error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key_pem).map_err(|_| TlsError::NoKey)?;
        Ok(Identity { chain, key })
    }

    /// Each in DER, starting with the node's own.
    #[doc(hidden)]
    pub fn certificates(&self) -> impl Iterator<Item = &[u8]> {
        self.chain.0.iter().map(AsRef::as_ref)
    }
}

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but builds with only a C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The listening side's TLS settings. Clones share them.
#[derive(Clone)]
pub struct TlsServer(Arc<ArcSwap<ServerConfig>>);

impl TlsServer {
    /// Presents `identity`. With `callers`, it demands a certificate which that authority signed.
    pub fn new(identity: &Identity, callers: Option<&Authority>) -> Result<TlsServer, TlsError> {
        let verifier = match callers {
            Some(it) => WebPkiClientVerifier::builder_with_provider(it.roots.clone(), provider())
                .build()
                .map_err(unusable)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(identity.chain.0.clone(), identity.key.clone_key())
            .map_err(unusable)?;
        // Connections last long, and each should have its certificates checked.
        config.send_tls13_tickets = 0;
        Ok(TlsServer(Arc::new(ArcSwap::from_pointee(config))))
    }

    /// Has these settings and all their clones be `new` in later handshakes.
    pub fn replace(&self, new: &TlsServer) {
        self.0.store(new.0.load_full());
    }

    /// Wraps a socket whose caller begins with TLS. Reading from it runs the TLS handshake.
    pub fn accept<S>(&self, socket: S) -> Result<Stream<S>, Error> {
        Ok(Stream::from(socket).with_tls(self.session()?))
    }

    pub(crate) fn session(&self) -> Result<Box<Session>, Error> {
        Ok(Session::new(
            ServerConnection::new(self.0.load_full())?.into(),
        ))
    }
}

/// The dialling side's TLS settings. Clones share them.
#[derive(Clone)]
pub struct TlsClient(Arc<ArcSwap<ClientConfig>>);

impl TlsClient {
    /// Trusts the nodes that `authority` signed for, and presents `identity` if they ask for one.
    pub fn new(authority: &Authority, identity: Option<&Identity>) -> Result<TlsClient, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_root_certificates(authority.roots.clone());
        let mut config = match identity {
            Some(own) => builder
                .with_client_auth_cert(own.chain.0.clone(), own.key.clone_key())
                .map_err(unusable)?,
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(TlsClient(Arc::new(ArcSwap::from_pointee(config))))
    }

    /// Has these settings and all their clones be `new` in later handshakes.
    pub fn replace(&self, new: &TlsClient) {
        self.0.store(new.0.load_full());
    }

    /// Wraps a socket whose other side begins with TLS, and must be certified for `address`'s host.
    pub fn connect<S>(&self, address: &str, socket: S) -> Result<Stream<S>, Error> {
        Ok(Stream::from(socket).with_tls(self.session(address)?))
    }

    pub(crate) fn session(&self, address: &str) -> Result<Box<Session>, Error> {
        let connection = ClientConnection::new(self.0.load_full(), server_name(address)?)?;
        Ok(Session::new(connection.into()))
    }
}

fn server_name(address: &str) -> Result<ServerName<'static>, Error> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    let host = host.trim_matches(['[', ']']);
    // An IPv6 zone has a meaning on this machine only.
    let host = host.split_once('%').map_or(host, |(host, _)| host);
    ServerName::try_from(host.to_owned())
        .map_err(|_| Error::Tls(format!("no certificate can name the host {host:?}")))
}

impl fmt::Debug for TlsServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsServer").finish_non_exhaustive()
    }
}

impl fmt::Debug for TlsClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsClient").finish_non_exhaustive()
    }
}
