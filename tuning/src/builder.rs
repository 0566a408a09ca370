//! Describes a cluster in code.

use std::fmt::{self, Display};
use std::path::PathBuf;

use crate::{
    Address, Cluster, ConfigError, Cores, Node, NodeId, Profile, Security, Settings, TlsFiles,
};

/// Edits wait for `build`, so that the order of calls does not decide what they start from.
struct Edits<'a, T>(Vec<Edit<'a, T>>);

type Edit<'a, T> = Box<dyn FnOnce(&mut T) + Send + 'a>;

impl<T> Edits<'_, T> {
    fn apply(self, mut value: T) -> T {
        for edit in self.0 {
            edit(&mut value);
        }
        value
    }
}

impl<T> fmt::Debug for Edits<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} edits", self.0.len())
    }
}

/// Builds a [`Cluster`] without a file, but with a file's defaults and rules. A relative path starts
/// at the working directory.
///
/// ```
/// use baton_tuning::{Cluster, Profile};
///
/// let cluster = Cluster::builder("orders")
///     .profile(Profile::Xeon1Gbe)
///     .shards(4)
///     .node(1, "db1.example:7101", "/var/lib/baton")
///     .node(2, "db2.example:7101", "/var/lib/baton")
///     .node_with(3, "db3.example:7101", "/var/lib/baton", |node| {
///         node.listen("0.0.0.0:7101").cores(|cores| cores.recovery = Some(1))
///     })
///     .settings(|settings| settings.batching.window = 128)
///     .security(|security| security.secret_file = Some("/etc/baton/cluster.secret".into()))
///     .build()?;
/// assert_eq!(cluster.nodes[2].cores.recovery, Some(1));
/// # Ok::<(), baton_tuning::ConfigError>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct ClusterBuilder<'a> {
    name: String,
    profile: Profile,
    shards: u16,
    nodes: Vec<NodeBuilder<'a>>,
    settings: Edits<'a, Settings>,
    security: Security,
}

/// Sets a node's optional fields, in [`ClusterBuilder::node_with`].
#[derive(Debug)]
#[must_use]
pub struct NodeBuilder<'a> {
    id: NodeId,
    address: String,
    listen: Option<String>,
    redis: Option<String>,
    admin: Option<String>,
    data: PathBuf,
    cores: Edits<'a, Cores>,
    tls: Edits<'a, TlsFiles>,
}

impl Cluster {
    /// Starts a cluster with this name, one shard, the default profile and no nodes.
    pub fn builder<'a>(name: impl Into<String>) -> ClusterBuilder<'a> {
        ClusterBuilder {
            name: name.into(),
            profile: Profile::default(),
            shards: 1,
            nodes: Vec::new(),
            settings: Edits(Vec::new()),
            security: Security::default(),
        }
    }
}

impl<'a> ClusterBuilder<'a> {
    /// Sets the number of shards.
    pub fn shards(mut self, shards: u16) -> Self {
        self.shards = shards;
        self
    }

    /// Sets the profile that the settings start from.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// Adds a node. Its address is anything that prints as `host:port`.
    pub fn node(
        self,
        id: impl Into<NodeId>,
        address: impl Display,
        data_dir: impl Into<PathBuf>,
    ) -> Self {
        self.node_with(id, address, data_dir, |node| node)
    }

    /// Adds a node, with the optional fields that `options` sets.
    pub fn node_with(
        mut self,
        id: impl Into<NodeId>,
        address: impl Display,
        data_dir: impl Into<PathBuf>,
        options: impl FnOnce(NodeBuilder<'a>) -> NodeBuilder<'a>,
    ) -> Self {
        self.nodes.push(options(NodeBuilder {
            id: id.into(),
            address: address.to_string(),
            listen: None,
            redis: None,
            admin: None,
            data: data_dir.into(),
            cores: Edits(Vec::new()),
            tls: Edits(Vec::new()),
        }));
        self
    }

    /// Edits the profile's settings. Edits run in order, during [`build`](Self::build).
    pub fn settings(mut self, edit: impl FnOnce(&mut Settings) + Send + 'a) -> Self {
        self.settings.0.push(Box::new(edit));
        self
    }

    /// Edits how the cluster is secured.
    pub fn security(mut self, edit: impl FnOnce(&mut Security)) -> Self {
        edit(&mut self.security);
        self
    }

    /// The cluster, or a [`ConfigError::InvalidCluster`] for the first fault in it.
    pub fn build(self) -> Result<Cluster, ConfigError> {
        let settings = self.settings.apply(self.profile.settings());
        let node = |node: NodeBuilder| node.build(&settings.cores, &self.security.tls);
        let nodes = self.nodes.into_iter().map(node).collect::<Result<_, _>>()?;
        let mut cluster = Cluster {
            name: self.name,
            profile: self.profile,
            shards: self.shards,
            nodes,
            settings,
            security: self.security,
            file: None,
        };
        // The parser rounds a segment up to whole blocks.
        cluster.settings.log = cluster.read_back()?.settings.log;
        cluster.nodes.sort_by_key(|node| node.id);
        Ok(cluster)
    }
}

impl<'a> NodeBuilder<'a> {
    /// Sets what the node binds for peers and native clients, if that is not its address.
    pub fn listen(mut self, address: impl Display) -> Self {
        self.listen = Some(address.to_string());
        self
    }

    /// Sets where Redis clients reach the node.
    pub fn redis(mut self, address: impl Display) -> Self {
        self.redis = Some(address.to_string());
        self
    }

    /// Sets where the node serves metrics and health checks.
    pub fn admin(mut self, address: impl Display) -> Self {
        self.admin = Some(address.to_string());
        self
    }

    /// Edits the node's copy of [`Settings::cores`].
    pub fn cores(mut self, edit: impl FnOnce(&mut Cores) + Send + 'a) -> Self {
        self.cores.0.push(Box::new(edit));
        self
    }

    /// Edits the node's copy of [`Security::tls`].
    pub fn tls(mut self, edit: impl FnOnce(&mut TlsFiles) + Send + 'a) -> Self {
        self.tls.0.push(Box::new(edit));
        self
    }

    fn build(self, cores: &Cores, tls: &TlsFiles) -> Result<Node, ConfigError> {
        let id = self.id;
        let address = |key: &str, text: String| {
            text.parse::<Address>().map_err(|error| {
                let cause = format!("`node.{key}`: {error}");
                ConfigError::InvalidCluster { cause }.in_node(id)
            })
        };
        let optional = |key, text: Option<String>| text.map(|it| address(key, it)).transpose();
        Ok(Node {
            id,
            address: address("address", self.address)?,
            listen: optional("listen", self.listen)?,
            redis: optional("redis", self.redis)?,
            admin: optional("admin", self.admin)?,
            data: self.data,
            cores: self.cores.apply(cores.clone()),
            tls: self.tls.apply(tls.clone()),
        })
    }
}
