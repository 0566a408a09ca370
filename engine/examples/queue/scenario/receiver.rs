//! The other end of the webhook, which refuses a token below the highest that it has seen.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use super::PATIENCE;
use crate::app::Result;

#[derive(Clone)]
pub struct Receiver {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    highest_token: u64,
    jobs: BTreeSet<String>,
    repeats: usize,
    /// Where the next request goes, in place of being answered.
    delay: Option<mpsc::Sender<Request>>,
}

pub struct Request {
    pub token: u64,
    job: String,
    stream: TcpStream,
}

impl Request {
    fn read(stream: TcpStream) -> Result<Self> {
        let (mut input, mut token, mut length) = (BufReader::new(&stream), None, None);
        for line in (&mut input).lines() {
            match line?.split_once(' ') {
                Some(("Fencing-Token:", value)) => token = Some(value.parse()?),
                Some(("Content-Length:", value)) => length = Some(value.parse::<u16>()?),
                Some(_) => {}
                None => break,
            }
        }
        let mut body = vec![0; length.ok_or("no length")?.into()];
        input.read_exact(&mut body)?;
        let (token, job) = (token.ok_or("no token")?, String::from_utf8(body)?);
        Ok(Self { token, job, stream })
    }
}

impl Receiver {
    pub fn start() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let (address, state) = (listener.local_addr()?, Arc::default());
        let receiver = Self { address, state };
        let server = receiver.clone();
        thread::spawn(move || {
            // A node that is killed may leave half a request.
            let streams = listener.incoming().flatten();
            for request in streams.flat_map(Request::read) {
                let delay = server.state().delay.take();
                match delay {
                    Some(delay) => _ = delay.send(request),
                    None => _ = server.accept(request),
                }
            }
        });
        Ok(receiver)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Answers `request`, and says whether its token was good.
    pub fn accept(&self, mut request: Request) -> bool {
        let mut state = self.state();
        let is_current = request.token >= state.highest_token;
        if is_current {
            state.highest_token = request.token;
            state.repeats += usize::from(!state.jobs.insert(request.job));
        }
        let status = if is_current { "200 OK" } else { "409 Conflict" };
        // Its sender may have been killed.
        _ = write!(request.stream, "HTTP/1.0 {status}\r\n\r\n");
        is_current
    }

    /// Holds the next request up, as a network might.
    pub fn delay_a_request(&self) -> Result<Request> {
        let (sender, delayed) = mpsc::channel();
        self.state().delay = Some(sender);
        Ok((delayed.recv_timeout(PATIENCE)).map_err(|_| "gave up waiting for a webhook")?)
    }

    pub fn highest_token(&self) -> u64 {
        self.state().highest_token
    }

    pub fn has(&self, job: &str) -> bool {
        self.state().jobs.contains(job)
    }

    /// How many jobs it has heard of.
    pub fn jobs(&self) -> usize {
        self.state().jobs.len()
    }

    /// How often it has heard of one again.
    pub fn repeats(&self) -> usize {
        self.state().repeats
    }
}
