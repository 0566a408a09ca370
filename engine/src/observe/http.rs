//! As much HTTP as a scraper or a probe needs: one GET per connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use prometheus::TextEncoder;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::metrics::{Health, NodeMetrics};
use crate::runtime::Shutdown;

const MOST_REQUEST_BYTES: usize = 8 << 10;
const DEADLINE: Duration = Duration::from_secs(10);

/// How soon the thread notices that the node has halted.
const HALT_CHECK: Duration = Duration::from_millis(100);

/// A status, and the text that goes with it.
type Page = (&'static str, String);

const OK: &str = "200 OK";
const BAD_REQUEST: &str = "400 Bad Request";
const NOT_FOUND: &str = "404 Not Found";
const UNAVAILABLE: &str = "503 Service Unavailable";

pub(crate) struct AdminPort {
    listener: TcpListener,
    /// Past this many, the oldest is closed, so stalled ones keep nobody out.
    most_connections: usize,
}

impl AdminPort {
    pub fn bind(address: &str, most_connections: usize) -> Result<Self, baton_netio::Error> {
        let bound = TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            Ok(Self {
                listener,
                most_connections,
            })
        });
        bound.map_err(|cause| baton_netio::Error::bind(address, cause))
    }

    pub fn run(self, metrics: &NodeMetrics, shutdown: &Shutdown) {
        let mut exchanges = VecDeque::<Exchange>::new();
        while !shutdown.is_halted() {
            let waiting = exchanges.iter().map(Exchange::descriptor);
            let mut descriptors =
                Vec::from_iter(waiting.chain([PollFd::new(&self.listener, PollFlags::IN)]));
            let timeout = Timespec::try_from(HALT_CHECK).ok();
            // An interrupted wait is only a shorter one.
            _ = poll(&mut descriptors, timeout.as_ref());
            let accepted = self.listener.accept();
            match accepted.and_then(|(stream, _)| Exchange::new(stream)) {
                Ok(exchange) => exchanges.push_back(exchange),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Out of descriptors, most likely, and the listener stays readable.
                Err(_) => std::thread::sleep(HALT_CHECK),
            }
            exchanges.retain_mut(|exchange| {
                let is_waiting = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
                exchange.advance(metrics).is_err_and(is_waiting)
                    && exchange.began.elapsed() < DEADLINE
            });
            exchanges.drain(..exchanges.len().saturating_sub(self.most_connections));
        }
    }
}

struct Exchange {
    stream: TcpStream,
    began: Instant,
    request: Vec<u8>,
    /// What is left to send, once there is a response.
    response: Option<VecDeque<u8>>,
}

impl Exchange {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream,
            began: Instant::now(),
            request: Vec::new(),
            response: None,
        })
    }

    fn descriptor(&self) -> PollFd<'_> {
        match self.response {
            Some(_) => PollFd::new(&self.stream, PollFlags::OUT),
            None => PollFd::new(&self.stream, PollFlags::IN),
        }
    }

    /// Goes on until the exchange is over, or its socket would block.
    fn advance(&mut self, metrics: &NodeMetrics) -> io::Result<()> {
        loop {
            match &mut self.response {
                Some(rest) if rest.is_empty() => return Ok(()),
                Some(rest) => {
                    let sent = self.stream.write(rest.make_contiguous())?;
                    rest.drain(..sent);
                }
                None => {
                    let mut buffer = [0; 2048];
                    match self.stream.read(&mut buffer)? {
                        0 => return Ok(()),
                        read => self.request.extend(&buffer[..read]),
                    }
                    self.response =
                        respond(&self.request, metrics).map(|text| text.into_bytes().into());
                }
            }
        }
    }
}

/// None while the request is incomplete.
pub(super) fn respond(bytes: &[u8], metrics: &NodeMetrics) -> Option<String> {
    // Or a longer request would pass, if its end came in the same read as the limit.
    let bytes = &bytes[..bytes.len().min(MOST_REQUEST_BYTES)];
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let (status, text) = match (request.parse(bytes), request.method, request.path) {
        (Ok(httparse::Status::Partial), ..) if bytes.len() < MOST_REQUEST_BYTES => return None,
        (Ok(httparse::Status::Complete(_)), Some("GET" | "HEAD"), Some(target)) => {
            page(metrics, target)
        }
        (Ok(httparse::Status::Complete(_)), ..) => ("405 Method Not Allowed", "use GET\n".into()),
        _ => (
            BAD_REQUEST,
            "that is not an HTTP request of 8 KiB or less\n".into(),
        ),
    };
    let is_head = request.method == Some("HEAD");
    let body = if is_head { "" } else { &text };
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{body}",
        text.len()
    ))
}

fn page(metrics: &NodeMetrics, target: &str) -> Page {
    match target.split_once('?').map_or(target, |(path, _)| path) {
        "/metrics" => match TextEncoder::new().encode_to_string(&metrics.registry.gather()) {
            Ok(text) => (OK, text),
            Err(error) => (UNAVAILABLE, format!("{error}\n")),
        },
        "/healthz" => verdict(metrics, |health| health == Health::Stuck),
        "/readyz" if let Some(percent) = metrics.loading.percent() => (
            UNAVAILABLE,
            format!("the node is loading its data, and has read {percent}%\n"),
        ),
        "/readyz" => verdict(metrics, |health| health != Health::Ready),
        _ => (NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
    }
}

fn verdict(metrics: &NodeMetrics, is_fault: impl Fn(Health) -> bool) -> Page {
    let healths = metrics.shards.iter().map(|it| it.health()).enumerate();
    let faults = healths.filter(|&(_, health)| is_fault(health));
    let text = String::from_iter(faults.map(|(shard, health)| format!("shard {shard} {health}\n")));
    if text.is_empty() {
        (OK, "ok\n".into())
    } else {
        (UNAVAILABLE, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::LoadProgress;

    #[test]
    fn a_request_over_the_limit_is_refused_though_it_arrives_whole() {
        let cluster = crate::storage::tests::cluster("/".as_ref(), &[1]);
        let metrics = NodeMetrics::new(
            &cluster,
            cluster.nodes[0].id,
            LoadProgress::new(std::iter::empty()),
        );
        for (bytes, status) in [
            (MOST_REQUEST_BYTES, NOT_FOUND),
            (MOST_REQUEST_BYTES + 1, BAD_REQUEST),
        ] {
            let request = format!("{:a<1$}\r\n\r\n", "GET / HTTP/1.1\r\nA: ", bytes - 4);
            let response = respond(request.as_bytes(), &metrics).unwrap();
            assert!(response.contains(status), "{response}");
        }
    }
}
