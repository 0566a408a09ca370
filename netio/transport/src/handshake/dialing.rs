//! The caller's side of a handshake.

use std::io::{Read, Write};

use super::exchange::{Exchange, unless_blocked};
use super::layout::{TOKEN_AT, get_levels, is_challenge, put_levels, put_notice};
use super::proof::{Prover, Transcript, nonce};
use crate::{
    ANSWER_BYTES, Credentials, Error, HELLO_BYTES, Hello, Levels, MachineTag, Refusal, Stream,
    Welcome, parse_answer,
};

/// The caller's side of one handshake, for any kind of socket.
pub struct Dialing {
    address: String,
    credentials: Credentials,
    machine: MachineTag,
    /// The hello, and then the challenge.
    opening: Vec<u8>,
    exchange: Exchange,
    step: Step,
}

enum Step {
    Greeting,
    Securing,
    Proving(Box<Transcript>),
}

impl Dialing {
    /// With TLS, the node's certificate must name the host of `address`.
    pub fn new(address: &str, hello: &Hello, credentials: &Credentials) -> Result<Self, Error> {
        Self::with_levels(address, hello, credentials, Levels::FIRST)
    }

    /// Like [`new`](Self::new), and says `levels`. The node's are then [`Stream::peer_levels`].
    pub fn with_levels(
        address: &str,
        hello: &Hello,
        credentials: &Credentials,
        levels: Levels,
    ) -> Result<Self, Error> {
        let mut opening = hello.to_bytes();
        put_levels(&mut opening, levels);
        let protection = credentials.protection();
        if protection.is_any() {
            protection.put(&mut opening, &nonce()?);
        }
        Ok(Dialing {
            address: address.to_owned(),
            credentials: credentials.clone(),
            machine: levels.machine,
            opening: opening.into(),
            exchange: Exchange {
                unsent: opening.into(),
                received: Vec::new(),
            },
            step: Step::Greeting,
        })
    }

    /// A handshake that only makes the node log that it lacks the level `needed`, and then fails.
    #[doc(hidden)]
    pub fn notice(hello: &Hello, levels: Levels, needed: u16) -> Result<Self, Error> {
        let mut dialing = Self::with_levels("", hello, &Credentials::default(), levels)?;
        put_notice(&mut dialing.exchange.unsent, needed);
        Ok(dialing)
    }

    /// Whether the socket has taken a byte, which shows that it is connected.
    pub fn has_begun(&self) -> bool {
        self.exchange.unsent.len() < HELLO_BYTES
    }

    /// Goes on until the node's welcome, or `None` if the socket would block. `stream` starts out
    /// plain, and gets its TLS session on the way.
    pub fn advance<S: Read + Write>(
        &mut self,
        stream: &mut Stream<S>,
    ) -> Result<Option<Welcome>, Error> {
        let Some(answer) = unless_blocked(self.run(stream))? else {
            return Ok(None);
        };
        stream.peer_levels = get_levels(&answer);
        let welcome = parse_answer(&answer).map_err(|mut error| {
            if let Error::Refused(Refusal::WrongMachine { caller, .. }) = &mut error {
                *caller = self.machine.name().to_owned();
            }
            error
        })?;
        if self.machine != MachineTag::NONE {
            // A node of the first release has not looked at the tag.
            (stream.peer_levels.machine.admit(self.machine)).map_err(Error::Refused)?;
        }
        Ok(Some(welcome))
    }

    /// The node's answer, proven if this side has credentials.
    fn run<S: Read + Write>(
        &mut self,
        stream: &mut Stream<S>,
    ) -> Result<[u8; ANSWER_BYTES], Error> {
        loop {
            self.step = match &self.step {
                Step::Greeting => {
                    let reply: [u8; ANSWER_BYTES] = self.exchange.next(stream)?;
                    if !self.credentials.protection().is_any() {
                        return Ok(reply);
                    }
                    if !is_challenge(&reply) {
                        return Err(unproven(&reply));
                    }
                    self.opening.extend(reply);
                    if let Some(tls) = &self.credentials.tls {
                        stream.tls = Some(tls.session(&self.address)?);
                    }
                    Step::Securing
                }
                Step::Securing => {
                    if let Some(tls) = &mut stream.tls {
                        tls.shake_hands(&mut stream.socket)?;
                    }
                    let key = self.credentials.key.as_ref();
                    let transcript = Transcript::new(key, &self.opening, stream)?;
                    let proof = transcript.prove(Prover::Caller);
                    self.exchange.unsent.extend(proof);
                    Step::Proving(Box::new(transcript))
                }
                Step::Proving(transcript) => {
                    let reply: [u8; ANSWER_BYTES] = self.exchange.next(stream)?;
                    let (answer, proof) = reply.split_at(TOKEN_AT);
                    if !transcript.is_proven(Prover::Node { answer }, proof) {
                        return Err(unproven(&reply));
                    }
                    return Ok(reply);
                }
            };
        }
    }
}

/// Anyone could have sent this answer, so it must neither let us in nor make us act, as
/// `Refusal::UnknownPeer` makes a founder give up.
fn unproven(answer: &[u8; ANSWER_BYTES]) -> Error {
    match parse_answer(answer) {
        Err(Error::Refused(refusal)) if refusal.needs_no_proof() => Error::Refused(refusal),
        Err(Error::NotBaton) => Error::NotBaton,
        _ => Error::Unproven,
    }
}
