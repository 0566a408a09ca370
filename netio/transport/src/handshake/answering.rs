//! The node's side of a handshake.

use std::io::{Read, Write};
use std::sync::Arc;

use super::exchange::{Exchange, unless_blocked};
use super::layout::{Protection, TOKEN_AT, challenge, get_levels, is_notice, put_levels};
use super::proof::{Prover, Token, Transcript, nonce};
use crate::{
    AuthPolicies, Error, HELLO_BYTES, Hello, Levels, Refusal, Service, Stream, Welcome,
    answer_to_bytes,
};

/// The node's side of one handshake, for any kind of socket.
pub struct Answering {
    auth: Arc<AuthPolicies>,
    levels: Levels,
    exchange: Exchange,
    challenged: Option<Challenged>,
    /// Set once the caller has proven itself. A stranger gets no proof to try guesses against.
    transcript: Option<Box<Transcript>>,
}

struct Challenged {
    hello: Hello,
    /// The hello, and then the challenge.
    opening: Vec<u8>,
}

impl Answering {
    /// It demands what `auth` says, and tells the caller `levels`.
    pub fn new(auth: Arc<AuthPolicies>, levels: Levels) -> Self {
        Answering {
            auth,
            levels,
            exchange: Exchange::default(),
            challenged: None,
            transcript: None,
        }
    }

    /// Goes on until the caller has been authenticated, or `None` if the socket would block.
    /// [`Error::Refused`] is still to be answered.
    pub fn advance<S: Read + Write>(
        &mut self,
        stream: &mut Stream<S>,
    ) -> Result<Option<Hello>, Error> {
        unless_blocked(self.run(stream))
    }

    /// A new socket's buffer is far larger than a handshake, so this cannot block.
    pub fn answer(
        &mut self,
        stream: &mut impl Write,
        verdict: &Result<Welcome, Refusal>,
    ) -> Result<(), Error> {
        let mut bytes = answer_to_bytes(verdict);
        if verdict.is_ok() {
            put_levels(&mut bytes, self.levels);
        }
        if let Some(transcript) = &self.transcript {
            let (answer, proof) = bytes.split_at_mut(TOKEN_AT);
            proof.copy_from_slice(&transcript.prove(Prover::Node { answer }));
        }
        self.exchange.unsent.extend(bytes);
        Ok(self.exchange.flush(stream)?)
    }

    fn run<S: Read + Write>(&mut self, stream: &mut Stream<S>) -> Result<Hello, Error> {
        if self.challenged.is_none() {
            let hello = self.read_hello(stream)?;
            let mut opening = std::mem::take(&mut self.exchange.received);
            stream.peer_levels = get_levels(&opening);
            let offered = Protection::of(&opening)?;
            let policy = self.auth.of(hello.service);
            policy.check(offered).map_err(Error::Refused)?;
            if !offered.is_any() {
                return Ok(hello);
            }
            self.exchange.unsent.extend(challenge(&nonce()?));
            opening.extend(&self.exchange.unsent);
            self.challenged = Some(Challenged { hello, opening });
        }
        self.read_proof(stream)
    }

    fn read_hello(&mut self, stream: &mut impl Read) -> Result<Hello, Error> {
        loop {
            self.exchange.read(stream, HELLO_BYTES)?;
            let parsed = Hello::parse(&self.exchange.received);
            if let Err(Error::Refused(Refusal::Version { caller, .. })) = parsed
                && is_notice(&self.exchange.received, caller)
            {
                self.levels.require(caller).map_err(Error::Refused)?;
            }
            if let Some(hello) = parsed? {
                return Ok(hello);
            }
        }
    }

    fn read_proof<S: Read + Write>(&mut self, stream: &mut Stream<S>) -> Result<Hello, Error> {
        let Challenged { hello, opening } = self.challenged.as_ref().expect("a hello came first");
        let policy = self.auth.of(hello.service);
        self.exchange.flush(stream)?;
        if let (None, Some(tls)) = (&stream.tls, &policy.tls) {
            stream.tls = Some(tls.session()?);
        }
        let proof: Token = self.exchange.next(stream)?;
        let mut accepted = Transcript::accepted(policy.key.as_ref(), opening, stream)?.into_iter();
        let Some(transcript) = accepted.find(|it| it.is_proven(Prover::Caller, &proof)) else {
            return Err(Error::Refused(match hello.service {
                Service::Client => Refusal::WrongPassword,
                _ => Refusal::WrongSecret,
            }));
        };
        self.transcript = Some(Box::new(transcript));
        Ok(hello.clone())
    }
}
