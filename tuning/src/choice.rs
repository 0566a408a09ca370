//! Settings that are one of a few names, and the help given for a name that is none of them.

/// Which live node should coordinate a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Detector {
    /// Spreads the shards over the live nodes.
    Balanced,
    /// The live node with the lowest id, also when it has only just come back.
    LowestId,
    /// The node that has been up for longest.
    LongestUptime,
}

impl Detector {
    /// Every detector.
    pub const ALL: [Self; 3] = [Self::Balanced, Self::LowestId, Self::LongestUptime];

    /// The name in the cluster file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Balanced => "balanced",
            Self::LowestId => "lowest-id",
            Self::LongestUptime => "longest-uptime",
        }
    }
}

/// What a new coordinator does before it proposes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Validation {
    /// Proposes straight after activation, and recovers in the background.
    Seamless,
    /// The paper's baseline: first fetches everything that it lacks.
    Original,
}

impl Validation {
    /// Both validations.
    pub const ALL: [Self; 2] = [Self::Seamless, Self::Original];

    /// The name in the cluster file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Seamless => "seamless",
            Self::Original => "original",
        }
    }
}

/// How long a coordinator may be silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Suspicion {
    /// While requests wait for it, not much longer than its answers usually take.
    Adaptive,
    /// For the whole timeout.
    Fixed,
}

impl Suspicion {
    const ALL: [Self; 2] = [Self::Adaptive, Self::Fixed];

    /// The name in the cluster file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Fixed => "fixed",
        }
    }
}

/// What a replica does when a majority of the voters has answered otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnDivergence {
    /// It serves no client and gives no snapshot, until an operator has it rebuilt.
    Fence,
    /// It is named, and goes on serving.
    Warn,
}

impl OnDivergence {
    const ALL: [Self; 2] = [Self::Fence, Self::Warn];

    /// The name in the cluster file.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Fence => "fence",
            Self::Warn => "warn",
        }
    }
}

/// Gives an enum with `ALL` and `name` its `Display` and `FromStr`.
macro_rules! by_name {
    ($type:ty, $noun:literal) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::ValueError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let known = |choice: &Self| choice.name().eq_ignore_ascii_case(text.trim());
                Self::ALL.into_iter().find(known).ok_or_else(|| {
                    let advice = $crate::choice::advice(text, &Self::ALL.map(Self::name));
                    $crate::ValueError(format!("unknown {} {text:?}; {advice}", $noun))
                })
            }
        }
    };
}
pub(crate) use by_name;

by_name!(Detector, "detector");
by_name!(Validation, "validation");
by_name!(Suspicion, "suspicion");
by_name!(OnDivergence, "action");

/// Suggests the name that `wrong` most resembles, or lists them all if it resembles none.
pub(crate) fn advice(wrong: &str, names: &[&str]) -> String {
    const RESEMBLES: f64 = 0.8;
    let wrong = wrong.trim().to_lowercase();
    let closest = names
        .iter()
        .map(|name| (strsim::jaro_winkler(&wrong, name), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match closest {
        Some((score, name)) if score >= RESEMBLES => format!("did you mean `{name}`?"),
        _ => format!("expected one of `{}`", names.join("`, `")),
    }
}
