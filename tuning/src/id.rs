//! The numbers that name nodes and shards, in the cluster file, on the wire and on disk.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
        #[serde(transparent)]
        #[rkyv(derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash))]
        pub struct $name(u16);

        impl $name {
            /// The id with this number.
            pub const fn new(number: u16) -> Self {
                Self(number)
            }

            /// The id's number.
            pub const fn get(self) -> u16 {
                self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }
    };
}

id! {
    /// Names a node. The cluster file gives out 1 to 65535, so no node is ever 0.
    NodeId
}

id! {
    /// Names a shard, which is one Multi-Paxos group. Shards count from 0.
    ShardId
}

impl From<u16> for NodeId {
    fn from(number: u16) -> Self {
        Self(number)
    }
}
