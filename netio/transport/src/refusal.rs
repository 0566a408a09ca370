//! The reasons for which a node turns a connection away.

/// The text that marks a version refusal as one about levels.
const LEVEL: &str = "level";

/// Why a handshake was refused. The messages are worded to be read on either side.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The two sides speak different versions of the protocol.
    #[error(
        "the node speaks protocol version {node} and the caller version {caller}; run the same release on both"
    )]
    Version {
        /// The listening side's version.
        node: u16,
        /// The dialling side's version.
        caller: u16,
    },
    /// The cluster's name differs.
    #[error("the node belongs to another cluster, {cluster:?}; check the caller's cluster file")]
    WrongCluster {
        /// The name of the listening node's cluster.
        cluster: String,
    },
    /// The name is the same, but the two sides were founded apart.
    #[error(
        "the node belongs to another cluster of the same name, founded apart from the caller's; check the addresses and the data directories"
    )]
    WrongClusterId,
    /// Another node of the cluster listens at the address.
    #[error("the address is node {node}'s, not node {wanted}'s; check the caller's cluster file")]
    WrongNode {
        /// The listening node.
        node: u16,
        /// The node that was dialled.
        wanted: u16,
    },
    /// The shard counts differ.
    #[error(
        "the node has {node} shards and the caller {caller}; set `shards` to the value that the cluster was made with"
    )]
    WrongShards {
        /// The listening side's count.
        node: u16,
        /// The dialling side's count.
        caller: u16,
    },
    /// The shard is out of range.
    #[error("there is no shard {shard}; ask for one below {shards}")]
    NoSuchShard {
        /// The shard that was asked for.
        shard: u16,
        /// The cluster's shard count.
        shards: u16,
    },
    /// The caller asked for a service for nodes, and is not one of them.
    #[error("the caller is not among the node's peers; check that their cluster files agree")]
    UnknownPeer,
    /// The cluster has no identity yet.
    #[error("the cluster is not founded yet; start all of its nodes, and try again")]
    NotFounded,
    /// The node has as many connections as it allows.
    #[error("the node is at its limit of {limit} connections; close some, or raise the limit")]
    TooManyConnections {
        /// The most connections that the node allows.
        limit: usize,
    },

    /// The node demands a key, and the caller has none.
    #[error(
        "the node demands a secret or password, and the caller has none; give both the same [security] settings"
    )]
    KeyNeeded,
    /// The caller has a key, which the node cannot prove.
    #[error(
        "the caller has a secret or password, and the node has none; give both the same [security] settings"
    )]
    KeyNotSet,
    /// The node demands TLS.
    #[error(
        "the node demands TLS, and the caller does not use it; give both the same [security] settings"
    )]
    TlsNeeded,
    /// The caller demands TLS.
    #[error(
        "the caller demands TLS, and the node does not use it; give both the same [security] settings"
    )]
    TlsNotSet,
    /// A peer's or an administrator's proof is wrong.
    #[error("the caller's secret is not the node's; check that `secret_file` is the same on both")]
    WrongSecret,
    /// A client's proof is wrong.
    #[error("the caller's password is not the node's; check it against the node's `password_file`")]
    WrongPassword,
    /// One side does not support a feature level that the other needs. The first release reads
    /// this as [`Version`](Self::Version), with the levels as its numbers.
    #[error(
        "the cluster is at feature level {needed}, and the older side supports only level {supported}; upgrade Baton there"
    )]
    Level {
        /// The level that the newer side needs.
        needed: u16,
        /// The highest level that the older side supports.
        supported: u16,
    },
    /// The node is starting.
    #[error("the node is loading its data, and has read {percent}%; try again later")]
    Loading {
        /// How much of its files it has read.
        percent: u8,
    },
    /// The two sides are for different state machines.
    #[error(
        "the node runs {}, and the caller is for {}; use the application's own binary and client",
        machine_in_words(node),
        machine_in_words(caller)
    )]
    WrongMachine {
        /// The name of the listening side's, or empty if that is not known.
        node: String,
        /// The same for the dialling side.
        caller: String,
    },
    /// A reason that this release does not know.
    #[error("the node gave reason {code}, which this release does not know; see the node's log")]
    Other {
        /// The reason's number on the wire.
        code: u16,
    },
}

fn machine_in_words(name: &str) -> String {
    match name {
        "" => "another state machine".to_owned(),
        name => format!("the state machine {name:?}"),
    }
}

impl Refusal {
    /// Whether a node gives this reason to a caller that has not proven itself.
    pub(crate) fn needs_no_proof(&self) -> bool {
        use Refusal::{
            KeyNeeded, KeyNotSet, TlsNeeded, TlsNotSet, Version, WrongPassword, WrongSecret,
        };
        matches!(
            self,
            Version { .. }
                | KeyNeeded
                | KeyNotSet
                | TlsNeeded
                | TlsNotSet
                | WrongSecret
                | WrongPassword
        )
    }

    /// The code, two numbers and a text, as an answer carries them.
    pub(crate) fn to_parts(&self) -> (u16, [u32; 2], &str) {
        let pair = |a: &u16, b: &u16| [u32::from(*a), u32::from(*b)];
        match self {
            Self::Version { node, caller } => (1, pair(node, caller), ""),
            Self::Level { needed, supported } => (1, pair(needed, supported), LEVEL),
            Self::WrongCluster { cluster } => (2, [0; 2], cluster),
            Self::WrongClusterId => (3, [0; 2], ""),
            Self::WrongNode { node, wanted } => (4, pair(node, wanted), ""),
            Self::WrongShards { node, caller } => (5, pair(node, caller), ""),
            Self::NoSuchShard { shard, shards } => (6, pair(shard, shards), ""),
            Self::UnknownPeer => (7, [0; 2], ""),
            Self::NotFounded => (8, [0; 2], ""),
            Self::TooManyConnections { limit } => {
                (9, [u32::try_from(*limit).unwrap_or(u32::MAX), 0], "")
            }

            Self::KeyNeeded => (11, [0; 2], ""),
            Self::KeyNotSet => (12, [0; 2], ""),
            Self::TlsNeeded => (13, [0; 2], ""),
            Self::TlsNotSet => (14, [0; 2], ""),
            Self::WrongSecret => (15, [0; 2], ""),
            Self::WrongPassword => (16, [0; 2], ""),
            Self::Loading { percent } => (17, [u32::from(*percent), 0], ""),
            Self::WrongMachine { node, .. } => (18, [0; 2], node),
            // Zero would read as a welcome.
            Self::Other { code } => (if *code == 0 { u16::MAX } else { *code }, [0; 2], ""),
        }
    }

    pub(crate) fn from_parts(code: u16, numbers: [u32; 2], cluster: String) -> Self {
        let [a, b] = numbers.map(|number| number as u16);
        match code {
            1 if cluster == LEVEL => Self::Level {
                needed: a,
                supported: b,
            },
            1 => Self::Version { node: a, caller: b },
            2 => Self::WrongCluster { cluster },
            3 => Self::WrongClusterId,
            4 => Self::WrongNode { node: a, wanted: b },
            5 => Self::WrongShards { node: a, caller: b },
            6 => Self::NoSuchShard {
                shard: a,
                shards: b,
            },
            7 => Self::UnknownPeer,
            8 => Self::NotFounded,
            9 => Self::TooManyConnections {
                limit: numbers[0] as usize,
            },

            11 => Self::KeyNeeded,
            12 => Self::KeyNotSet,
            13 => Self::TlsNeeded,
            14 => Self::TlsNotSet,
            15 => Self::WrongSecret,
            16 => Self::WrongPassword,
            17 => Self::Loading {
                percent: numbers[0].min(100) as u8,
            },
            18 => Self::WrongMachine {
                node: cluster,
                caller: String::new(),
            },
            code => Self::Other { code },
        }
    }
}
