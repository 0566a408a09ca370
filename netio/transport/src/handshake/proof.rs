//! Proving that one knows a key, without sending it.

use std::sync::Arc;
use std::{fmt, io};

use arc_swap::ArcSwap;
use ring::hmac::{self, HMAC_SHA256};
use ring::rand::{SecureRandom, SystemRandom};

use crate::{Error, Stream};

pub(super) const TOKEN_BYTES: usize = 32;

/// A nonce, or a proof.
pub(super) type Token = [u8; TOKEN_BYTES];

/// A secret or a password, and any others that are accepted in its place. Only their digests are
/// kept, and those are never shown. Clones share them.
#[derive(Clone)]
pub struct Key(Arc<ArcSwap<Vec<hmac::Tag>>>);

impl Key {
    /// The key for these bytes.
    pub fn new(secret: &[u8]) -> Key {
        Key::of(vec![hmac::sign(&Key::extractor(), secret)])
    }

    /// A caller with the result proves this key, and a node with it accepts `other` too.
    #[must_use]
    pub fn or(self, other: Key) -> Key {
        Key::of([&self.0.load()[..], &other.0.load()[..]].concat())
    }

    /// Has this key and all its clones stand for `new` in later handshakes.
    pub fn replace(&self, new: &Key) {
        self.0.store(new.0.load_full());
    }

    /// Whether `candidate` is accepted, in a time that tells nothing of the key.
    pub fn matches(&self, candidate: &[u8]) -> bool {
        let (extractor, digests) = (Key::extractor(), self.0.load());
        (digests.iter()).any(|digest| hmac::verify(&extractor, candidate, digest.as_ref()).is_ok())
    }

    fn of(digests: Vec<hmac::Tag>) -> Key {
        Key(Arc::new(ArcSwap::from_pointee(digests)))
    }

    fn extractor() -> hmac::Key {
        hmac::Key::new(HMAC_SHA256, b"baton key")
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

pub(super) fn nonce() -> Result<Token, Error> {
    let mut nonce = [0; TOKEN_BYTES];
    let filled = SystemRandom::new().fill(&mut nonce);
    filled.map_err(|_| io::Error::other("the kernel gives no random bytes"))?;
    Ok(nonce)
}

/// Who proves. Each side signs something else, so that no proof can be sent back to its maker.
pub(super) enum Prover<'a> {
    Caller,
    Node { answer: &'a [u8] },
}

/// All that both sides have seen, which each proof covers.
pub(super) struct Transcript {
    key: hmac::Key,
    seen: Vec<u8>,
}

impl Transcript {
    /// The transcript under the key that a caller proves.
    pub fn new<S>(key: Option<&Key>, opening: &[u8], stream: &Stream<S>) -> Result<Self, Error> {
        Ok(Self::accepted(key, opening, stream)?.swap_remove(0))
    }

    /// One for each key that is accepted. `opening` is the hello and then the challenge. Without a
    /// key, the proofs still tie those to the TLS session that they came before.
    pub fn accepted<S>(
        key: Option<&Key>,
        opening: &[u8],
        stream: &Stream<S>,
    ) -> Result<Vec<Self>, Error> {
        let binding = stream.tls.as_ref().map(|tls| tls.binding()).transpose()?;
        let under = |digest: &[u8]| Transcript {
            key: hmac::Key::new(HMAC_SHA256, digest),
            seen: [opening, &binding.unwrap_or_default()].concat(),
        };
        Ok(match key {
            Some(key) => key.0.load().iter().map(|it| under(it.as_ref())).collect(),
            None => vec![under(&[])],
        })
    }

    pub fn prove(&self, prover: Prover<'_>) -> Token {
        let tag = hmac::sign(&self.key, &self.statement(prover));
        tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }

    /// Compares in constant time.
    pub fn is_proven(&self, prover: Prover<'_>, proof: &[u8]) -> bool {
        hmac::verify(&self.key, &self.statement(prover), proof).is_ok()
    }

    fn statement(&self, prover: Prover<'_>) -> Vec<u8> {
        match prover {
            Prover::Caller => [b"baton caller", &self.seen[..]].concat(),
            Prover::Node { answer } => [b"baton node", &self.seen[..], answer].concat(),
        }
    }
}
