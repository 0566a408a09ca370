//! The sets of settings that are built in.

use crate::choice::by_name;

/// A complete set of settings for one kind of deployment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// A few shared cores and little memory.
    #[default]
    Laptop,
    /// The setting of the paper's experiments.
    Paper,
    /// Throughput on dedicated cores and gigabit Ethernet.
    Xeon1Gbe,
    /// Short response times on dedicated cores.
    LowLatency,
}

impl Profile {
    /// Every profile.
    pub const ALL: [Self; 4] = [Self::Laptop, Self::Paper, Self::Xeon1Gbe, Self::LowLatency];

    /// The name in the cluster file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Laptop => "laptop",
            Self::Paper => "paper",
            Self::Xeon1Gbe => "xeon-1gbe",
            Self::LowLatency => "low-latency",
        }
    }

    /// The profile as commented TOML, which can be pasted into a cluster file.
    pub const fn text(self) -> &'static str {
        match self {
            Self::Laptop => include_str!("../profiles/laptop.toml"),
            Self::Paper => include_str!("../profiles/paper.toml"),
            Self::Xeon1Gbe => include_str!("../profiles/xeon-1gbe.toml"),
            Self::LowLatency => include_str!("../profiles/low-latency.toml"),
        }
    }
}

by_name!(Profile, "profile");
