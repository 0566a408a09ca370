//! Cluster files for runs on one machine.

mod ports;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use toml::Value;

use crate::units::Time;
use crate::{ConfigError, Node, Placement, Profile, Topology, file};

/// Builds the file of a cluster on this machine, with node ids from 1.
///
/// ```
/// use baton_tuning::{Cluster, Detector, LocalCluster};
///
/// let dir = tempfile::tempdir()?;
/// let file = LocalCluster::new(3)
///     .shards(2)
///     .set("election", "detector", "lowest-id")
///     .write(dir.path())?;
/// assert_eq!(Cluster::load(file)?.settings.election.detector, Detector::LowestId);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct LocalCluster {
    nodes: u16,
    name: String,
    shards: u16,
    profile: Profile,
    redis: bool,
    admin: bool,
    addresses: Option<Vec<SocketAddr>>,
    tables: BTreeMap<String, BTreeMap<String, Value>>,
}

impl LocalCluster {
    /// A cluster named "local", with one shard, the default profile and no Redis front end.
    pub fn new(nodes: u16) -> Self {
        Self {
            nodes,
            name: "local".to_owned(),
            shards: 1,
            profile: Profile::default(),
            redis: false,
            admin: false,
            addresses: None,
            tables: BTreeMap::new(),
        }
    }

    /// Sets the cluster's name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Sets the number of shards.
    pub fn shards(mut self, shards: u16) -> Self {
        self.shards = shards;
        self
    }

    /// Sets the profile.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// Whether each node gets a Redis address, on the same IP address as its own.
    pub fn redis(mut self, redis: bool) -> Self {
        self.redis = redis;
        self
    }

    /// Whether each node gets an `admin` address, on the same IP address as its own.
    pub fn admin(mut self, admin: bool) -> Self {
        self.admin = admin;
        self
    }

    /// Overrides a setting with a TOML value, such as `8`, `[0, 1]` or `"25ms"`. What is not valid
    /// TOML is taken as text, so the quotes may be left out.
    pub fn set(mut self, table: &str, key: &str, value: impl Display) -> Self {
        let text = value.to_string();
        let value = text.parse().unwrap_or(Value::String(text));
        let table = self.tables.entry(table.to_owned()).or_default();
        table.insert(key.to_owned(), value);
        self
    }

    /// Gives the nodes these addresses, one each and in order, in place of free loopback ports.
    /// If they look like those of several machines, as in network namespaces, the file names each
    /// node's cores, so that the nodes still keep away from each other.
    pub fn addresses(mut self, addresses: Vec<SocketAddr>) -> Self {
        self.addresses = Some(addresses);
        self
    }

    /// Writes `cluster.toml` in `dir`, over any that is there, and returns its path. Each node's
    /// data is in `data/ID` beside it. A file that would not load is not written.
    ///
    /// Each call picks new ports. They lie outside the kernel's ephemeral range, and no other
    /// `LocalCluster` gets them while this process lives, until it has picked 2,000 more.
    pub fn write(&self, dir: impl AsRef<Path>) -> Result<PathBuf, ConfigError> {
        let dir = dir.as_ref();
        let path = dir.join("cluster.toml");
        let addresses = self.node_addresses()?;
        let placements = match addresses.iter().all(|it| it.ip() == addresses[0].ip()) {
            true => Vec::new(),
            false => self.placements(&Topology::detect(), dir)?,
        };
        let text = self.text(&addresses, &placements)?;
        file::parse(&text, None, dir).map_err(without_line)?;
        match fs::create_dir_all(dir).and_then(|()| fs::write(&path, text)) {
            Ok(()) => Ok(path),
            Err(error) => Err(ConfigError::Write { file: path, error }),
        }
    }

    /// Where the nodes would run if they knew that they share this machine. If they cannot each
    /// have a recovery core, they get one between them, as nodes on hosts of their own never
    /// recover on a shard's time.
    fn placements(&self, topology: &Topology, dir: &Path) -> Result<Vec<Placement>, ConfigError> {
        let loopback = (1..=self.nodes).map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let text = self.text(&Vec::from_iter(loopback), &[])?;
        let mut cluster = file::parse(&text, None, dir).map_err(without_line)?;
        let (cores, shards) = (topology.cores(), usize::from(self.shards));
        let threads = |node: &Node| shards.min(node.cores.threads.unwrap_or(shards)) + 1;
        if cores.len() < cluster.nodes.iter().map(threads).sum() {
            // Cores that the file names are left as they are.
            let nodes = cluster.nodes.iter_mut();
            for node in nodes.filter(|it| it.cores.shards.is_none()) {
                node.cores.recovery = node.cores.recovery.or(cores.last().map(|core| core.id));
            }
        }
        let plan = |node: &Node| Placement::plan(&cluster, node.id, topology);
        cluster.nodes.iter().map(plan).collect()
    }

    fn text(
        &self,
        addresses: &[SocketAddr],
        placements: &[Placement],
    ) -> Result<String, ConfigError> {
        let (name, profile, shards) = (Value::from(&*self.name), self.profile, self.shards);
        let mut text = format!("name = {name}\nprofile = \"{profile}\"\nshards = {shards}\n");
        for (id, address) in (1..).zip(addresses) {
            text += &format!("\n[[node]]\nid = {id}\naddress = \"{address}\"\n");
            let listeners = [("redis", self.redis), ("admin", self.admin)];
            for (key, _) in listeners.iter().filter(|(_, on)| *on) {
                text += &format!("{key} = \"{}\"\n", free_address(address.ip())?);
            }
            text += &format!("data = \"data/{id}\"\n");
            if let Some(placement) = placements.get(id - 1) {
                let shards = Vec::from_iter(placement.executors.iter().map(|it| it.core));
                let (recovery, spin) = (placement.recovery_core, Time(placement.spin));
                text += &format!(
                    "cores = {{ shards = {shards:?}, recovery = {recovery}, spin = \"{spin}\" }}\n"
                );
            }
        }
        if !self.tables.is_empty() {
            let tables =
                toml::to_string(&self.tables).map_err(|error| invalid(error.to_string()))?;
            text += &format!("\n{tables}");
        }
        Ok(text)
    }

    fn node_addresses(&self) -> Result<Vec<SocketAddr>, ConfigError> {
        let nodes = usize::from(self.nodes);
        file::check_node_count(nodes).map_err(invalid)?;
        match &self.addresses {
            None => (0..nodes)
                .map(|_| free_address(Ipv4Addr::LOCALHOST.into()))
                .collect(),
            Some(given) if given.len() == nodes => Ok(given.clone()),
            Some(given) => Err(invalid(format!(
                "{nodes} nodes need as many addresses, not {}",
                given.len()
            ))),
        }
    }
}

fn free_address(ip: IpAddr) -> Result<SocketAddr, ConfigError> {
    let port = ports::free_port().map_err(ConfigError::NoFreePort)?;
    Ok(SocketAddr::new(ip, port))
}

fn invalid(cause: String) -> ConfigError {
    ConfigError::Invalid {
        file: None,
        line: None,
        cause,
    }
}

/// A line of a file that was never written helps nobody.
fn without_line(error: ConfigError) -> ConfigError {
    match error {
        ConfigError::Invalid { cause, .. } => invalid(cause),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_that_look_apart_share_the_cores_out() {
        let cores = |count| {
            let topology = Topology::flat(0..count);
            let placements = LocalCluster::new(3).placements(&topology, Path::new(""));
            let placements = placements.unwrap().into_iter();
            Vec::from_iter(placements.map(|it| (it.executors[0].core, it.recovery_core)))
        };
        assert_eq!(cores(1), [(0, 0); 3]);
        assert_eq!(cores(2), [(0, 1); 3]);
        assert_eq!(cores(4), [(0, 3), (1, 3), (2, 3)]);
        let mut all = Vec::from_iter(cores(6).into_iter().flat_map(<[usize; 2]>::from));
        all.sort_unstable();
        assert_eq!(all, [0, 1, 2, 3, 4, 5]);
    }
}
