//! What it takes to dial a cluster: its addresses, its identity, and a poller.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{self, Context, Wake};
use std::time::Instant;

use baton_transport::internal::Resolver;
use baton_transport::{ClusterId, Dialing, Error, Refusal, Service, Welcome};
use baton_tuning::{Cluster, NodeId, ShardId};
use mio::{Poll, Registry, Token};

use crate::hello::{LEVELS, address, hello};
use crate::security::Caller;

/// The token under which the poller is woken. Connections count theirs from 0.
pub(crate) const WAKER: Token = Token(usize::MAX);

/// What the connections of one poller share.
pub(crate) struct Network {
    pub registry: Arc<Registry>,
    pub waker: task::Waker,
    cluster: Cluster,
    caller: Caller,
    /// From the first welcome: a cluster founded anew at the same addresses
    /// would hand out the same session ids to others.
    cluster_id: Option<ClusterId>,
    hosts: BTreeMap<NodeId, Resolver>,
}

impl Network {
    pub fn new(cluster: &Cluster, caller: Caller) -> io::Result<(Poll, Self)> {
        let poll = Poll::new()?;
        let waker = Arc::new(PollWaker(mio::Waker::new(poll.registry(), WAKER)?));
        let registry = poll.registry().try_clone()?.into();
        Ok((poll, Self::on(registry, waker.into(), cluster, caller)))
    }

    /// For a poller that others share. `waker` is woken when a name has been resolved.
    pub fn on(
        registry: Arc<Registry>,
        waker: task::Waker,
        cluster: &Cluster,
        caller: Caller,
    ) -> Self {
        Self {
            registry,
            waker,
            cluster: cluster.clone(),
            caller,
            cluster_id: None,
            hosts: BTreeMap::new(),
        }
    }

    pub fn handshake(
        &self,
        node: NodeId,
        service: Service,
        shard: ShardId,
    ) -> Result<Dialing, Error> {
        let mut hello = hello(&self.cluster, self.cluster_id, node, service, shard);
        hello.disk = self.caller.disk;
        let address = address(&self.cluster, node);
        let levels = LEVELS.for_machine(self.caller.machine);
        Dialing::with_levels(address, &hello, &self.caller.credentials, levels)
    }

    /// Pins the cluster's identity. It checks too, for calls that were made before the pin.
    pub fn welcomed(&mut self, welcome: Welcome) -> Result<(), Error> {
        self.cluster_id = self.cluster_id.or(welcome.cluster_id);
        if self.cluster_id != welcome.cluster_id {
            return Err(Error::Refused(Refusal::WrongClusterId));
        }
        Ok(())
    }

    /// After a handshake has failed. The cluster may have a new password, secret or authority.
    pub fn on_failure(&mut self, error: &Error) {
        use Refusal::{WrongPassword, WrongSecret};
        if let Error::Refused(WrongPassword | WrongSecret) | Error::Tls(_) = error {
            self.caller.reload();
        }
    }

    /// The node's addresses. If they are not known yet, the poller is woken when they are.
    pub fn resolve(&mut self, node: NodeId) -> Result<Option<Vec<SocketAddr>>, Error> {
        let new = || Resolver::new(address(&self.cluster, node));
        let resolver = self.hosts.entry(node).or_insert_with(new);
        let found = resolver.poll(&mut Context::from_waker(&self.waker), Instant::now());
        resolver.rotate();
        match found.map_err(|cause| self.cannot_connect(node, cause))? {
            task::Poll::Ready(addresses) => Ok(Some(addresses)),
            task::Poll::Pending => Ok(None),
        }
    }

    pub fn cannot_connect(&self, node: NodeId, cause: io::Error) -> Error {
        Error::connect(address(&self.cluster, node), cause)
    }
}

struct PollWaker(mio::Waker);

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        // This adds to an eventfd that lives as long as `self`, which cannot fail.
        let _ = self.0.wake();
    }
}
