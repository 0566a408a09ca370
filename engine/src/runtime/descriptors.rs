//! Dividing the limit on open files, so that callers never take those that the node needs.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use baton_tuning::Cluster;
use rustix::process::{Resource, getrlimit};

use super::admission::Permit;

/// How many connections of each kind a node takes at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Callers {
    /// Handshakes on the node's address.
    pub handshakes: usize,
    /// Requests for metrics and probes.
    pub probes: usize,
    /// Apart from the clients', so that a full node can still be looked at.
    pub admins: usize,
    /// Native and Redis clients together.
    pub clients: usize,
}

/// The node could not even start.
#[derive(Debug, thiserror::Error)]
#[error(
    "the process may open {limit} files, and the node needs at least {fewest}; raise `ulimit -n`"
)]
pub(crate) struct TooFewDescriptors {
    limit: usize,
    fewest: usize,
}

/// How many descriptors a node has use for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DescriptorNeeds {
    /// With fewer, it cannot open its rings, logs and links.
    pub fewest: usize,
    /// The most for its threads, logs, snapshots and links.
    own: usize,
    callers: Callers,
    shards: usize,
}

impl DescriptorNeeds {
    pub fn of(cluster: &Cluster, executors: usize) -> Self {
        let shards = usize::from(cluster.shards);
        // To each peer and to one that joins. A link may overlap the one that it replaces.
        let links = 2 * cluster.nodes.len() * (shards + 1);
        let ports = 1 + usize::from(cluster.nodes.iter().any(|node| node.redis.is_some()));
        Self {
            fewest: 14 + 6 * executors + 2 * shards + (cluster.nodes.len() - 1) * (shards + 1),
            own: 16 + 16 * executors + 12 * shards + links,
            callers: Callers {
                handshakes: 256,
                probes: 64,
                admins: 32 * shards,
                clients: ports * cluster.settings.limits.connections,
            },
            shards,
        }
    }

    pub fn total(&self) -> usize {
        let it = self.callers;
        self.own + it.handshakes + it.probes + it.admins + it.clients
    }

    /// The callers that fit if the node may open `available` files. A few of each kind always do.
    pub fn fit(&self, available: usize) -> Callers {
        if available >= self.total() {
            return self.callers;
        }
        let (wanted, spare) = (self.callers, available.saturating_sub(self.own));
        let part = |wanted: usize, part: usize| part.max(2 * self.shards + 2).min(wanted);
        let handshakes = part(wanted.handshakes, spare / 8);
        let probes = part(wanted.probes, spare / 32);
        let admins = part(wanted.admins, spare / 16);
        Callers {
            handshakes,
            probes,
            admins,
            clients: part(
                wanted.clients,
                spare.saturating_sub(handshakes + probes + admins),
            ),
        }
    }
}

/// What a running node gives its callers.
#[derive(Debug)]
pub(crate) struct Descriptors {
    pub callers: Callers,
    clients: Arc<AtomicUsize>,
}

impl Descriptors {
    /// Divides what the process has left, and warns if that is too little for all clients.
    pub fn reserve(needs: DescriptorNeeds) -> Result<Self, TooFewDescriptors> {
        let limit = getrlimit(Resource::Nofile).current;
        let limit = limit.map_or(usize::MAX, |limit| limit as usize);
        if limit < needs.fewest {
            let fewest = needs.fewest;
            return Err(TooFewDescriptors { limit, fewest });
        }
        let in_use = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
        let callers = needs.fit(limit.saturating_sub(in_use));
        if callers.clients < needs.callers.clients {
            tracing::warn!(
                "the limit of {limit} open files leaves room for only {} clients' connections; \
                 raise it to {} with `ulimit -n` or LimitNOFILE, or lower `limits.connections`",
                callers.clients,
                needs.total() + in_use,
            );
        }
        let clients = Arc::default();
        Ok(Self { callers, clients })
    }

    /// A place on a port that has `in_use` of `limit` clients, or else the limit that is reached.
    pub fn admit_client(&self, in_use: &Arc<AtomicUsize>, limit: usize) -> Result<Permit, usize> {
        let place = Permit::take(in_use, limit).ok_or(limit)?;
        let most = self.callers.clients;
        Ok(place.and(Permit::take(&self.clients, most).ok_or(most)?))
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn callers_leave_the_node_its_own_and_get_all_they_want_if_that_fits() {
        let file = "name = 'a'\nshards = 4\n[[node]]\nid = 1\naddress = '[::1]:1'\ndata = 'data'";
        let needs = DescriptorNeeds::of(&Cluster::parse(file, Path::new("/")).unwrap(), 5);
        for available in needs.own + 50..2 * needs.total() {
            let callers = needs.fit(available);
            assert!(DescriptorNeeds { callers, ..needs }.total() <= available);
            assert_eq!(callers == needs.callers, available >= needs.total());
        }
        assert_eq!(needs.fit(0).clients, 10);
    }
}
