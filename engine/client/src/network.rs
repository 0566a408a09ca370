//! What it takes to dial a cluster: its addresses, its identity, and a poller.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{self, Context, Wake};
use std::time::{Duration, Instant};

use baton_transport::internal::{Lookup, look_up};
use baton_transport::{ClusterId, Credentials, Dialing, Error, Refusal, Service, Welcome};
use baton_tuning::{NodeId, ShardId};
use mio::{Poll, Registry, Token};

use crate::endpoints::{Endpoints, LEVELS};

/// The least time between two look-ups of one name.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(1);

/// The token under which the poller is woken. Connections count theirs from 0.
const WAKER: Token = Token(usize::MAX);

/// What the connections of one poller share.
pub(crate) struct Network {
    pub registry: Registry,
    pub waker: task::Waker,
    endpoints: Endpoints,
    credentials: Credentials,
    /// From the first welcome: a cluster founded anew at the same addresses
    /// would hand out the same session ids to others.
    cluster_id: Option<ClusterId>,
    hosts: BTreeMap<NodeId, Host>,
}

impl Network {
    pub fn new(endpoints: &Endpoints, credentials: Credentials) -> io::Result<(Poll, Self)> {
        let poll = Poll::new()?;
        let network = Self {
            registry: poll.registry().try_clone()?,
            waker: Arc::new(PollWaker(mio::Waker::new(poll.registry(), WAKER)?)).into(),
            endpoints: endpoints.clone(),
            credentials,
            cluster_id: None,
            hosts: BTreeMap::new(),
        };
        Ok((poll, network))
    }

    pub fn handshake(
        &self,
        node: NodeId,
        service: Service,
        shard: ShardId,
    ) -> Result<Dialing, Error> {
        let hello = self.endpoints.hello(self.cluster_id, node, service, shard);
        Dialing::with_levels(
            self.endpoints.address(node),
            &hello,
            &self.credentials,
            LEVELS,
        )
    }

    /// Pins the cluster's identity. It checks too, for calls that were made before the pin.
    pub fn welcomed(&mut self, welcome: Welcome) -> Result<(), Error> {
        self.cluster_id = self.cluster_id.or(welcome.cluster_id);
        if self.cluster_id != welcome.cluster_id {
            return Err(Error::Refused(Refusal::WrongClusterId));
        }
        Ok(())
    }

    /// The node's addresses. If they are not known yet, the poller is woken when they are.
    pub fn resolve(&mut self, node: NodeId) -> Result<Option<Vec<SocketAddr>>, Error> {
        let host = self.hosts.entry(node).or_default();
        let result = host.resolve(self.endpoints.address(node), &self.waker);
        result.map_err(|cause| self.cannot_connect(node, cause))
    }

    pub fn cannot_connect(&self, node: NodeId, cause: io::Error) -> Error {
        Error::connect(self.endpoints.address(node), cause)
    }
}

struct PollWaker(mio::Waker);

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        // This adds to an eventfd that lives as long as `self`, which cannot fail.
        let _ = self.0.wake();
    }
}

/// What one node's address resolves to.
#[derive(Default)]
struct Host {
    known: Option<Result<Vec<SocketAddr>, String>>,
    asked_at: Option<Instant>,
    pending: Option<Lookup>,
}

impl Host {
    fn resolve(&mut self, name: &str, waker: &task::Waker) -> io::Result<Option<Vec<SocketAddr>>> {
        let stale = (self.asked_at).is_none_or(|at| at.elapsed() >= LOOKUP_INTERVAL);
        if stale && self.pending.is_none() {
            (self.pending, self.asked_at) = (Some(look_up(name)), Some(Instant::now()));
        }
        if let Some(lookup) = &mut self.pending
            && let task::Poll::Ready(found) = lookup.poll(&mut Context::from_waker(waker))
        {
            self.pending = None;
            // While the resolver is down, the last addresses are the best guess.
            if found.is_ok() || !matches!(self.known, Some(Ok(_))) {
                self.known = Some(found.map_err(|error| error.to_string()));
            }
        }
        match &mut self.known {
            None => Ok(None),
            Some(Err(message)) => Err(io::Error::other(message.clone())),
            Some(Ok(addresses)) => {
                // Each takes its turn as the first, in case one swallows packets.
                let order = addresses.clone();
                addresses.rotate_left(1);
                Ok(Some(order))
            }
        }
    }
}
