//! From `host:port` to socket addresses.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::job::BlockingJob;

/// How long a host's addresses are used before it is looked up again.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);

/// At least one address. Blocks while a host name is looked up.
pub(crate) fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let addresses: Vec<_> = address.to_socket_addrs()?.collect();
    if addresses.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    Ok(addresses)
}

/// One host's addresses, looked up without blocking, and again while they are in use.
pub struct Resolver {
    address: String,
    /// The first is tried next. They are kept while lookups fail.
    targets: Vec<SocketAddr>,
    lookup: Option<BlockingJob<Vec<SocketAddr>, io::Error>>,
    looked_up: Option<Instant>,
    /// Why the last lookup failed, if it did.
    pub failure: Option<String>,
}

impl Resolver {
    /// For `address`, a `host:port`.
    pub fn new(address: &str) -> Self {
        Resolver {
            address: address.to_owned(),
            targets: Vec::from_iter(address.parse().ok()),
            lookup: None,
            looked_up: None,
            failure: None,
        }
    }

    /// At least one address. It waits or fails only while none is known, so that a name server's
    /// outage stops nothing.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Poll<io::Result<Vec<SocketAddr>>> {
        let is_due = self.looked_up.is_none_or(|at| now >= at + LOOKUP_INTERVAL);
        if is_due && self.lookup.is_none() && self.address.parse::<SocketAddr>().is_err() {
            let address = self.address.clone();
            let look_up = move || resolve(&address);
            self.lookup = Some(BlockingJob::start("baton-resolve", look_up));
        }
        if let Some(Poll::Ready(result)) = self.lookup.as_mut().map(|lookup| lookup.poll(cx)) {
            (self.lookup, self.looked_up) = (None, Some(now));
            self.failure = result.as_ref().err().map(io::Error::to_string);
            if let Ok(mut found) = result {
                // The known ones keep their order, or one that always fails could stay in front.
                self.targets.retain(|target| found.contains(target));
                found.retain(|target| !self.targets.contains(target));
                self.targets.append(&mut found);
            }
        }
        match &self.failure {
            _ if !self.targets.is_empty() => Poll::Ready(Ok(self.targets.clone())),
            Some(failure) => Poll::Ready(Err(io::Error::other(failure.clone()))),
            None => Poll::Pending,
        }
    }

    /// Moves the first address to the end, in case it swallows packets.
    pub fn rotate(&mut self) {
        if !self.targets.is_empty() {
            self.targets.rotate_left(1);
        }
    }
}
