//! Which state machine each side of a handshake is for.

use std::hash::{Hash, Hasher};

use crate::Refusal;

/// Stands for a state machine's name, in the few bytes that a handshake has to spare.
#[derive(Clone, Copy, Debug, Eq)]
pub struct MachineTag {
    pub(crate) hash: [u8; 6],
    /// Empty if the tag has come over the wire.
    name: &'static str,
}

impl MachineTag {
    /// That of a side which says none: the first release, an administrator, or a client on bytes.
    pub const NONE: Self = Self::from_hash([0; 6]);
    /// Baton's own table.
    pub const TABLE: Self = Self::of("baton-table");
    /// Any state machine that has no name.
    pub const UNNAMED: Self = Self::of("unnamed");

    /// The tag of the state machine `name`: 48 bits of its FNV-1a hash, of which the lowest is set.
    pub const fn of(name: &'static str) -> Self {
        let (mut hash, mut rest) = (0xcbf2_9ce4_8422_2325_u64, name.as_bytes());
        while let [byte, later @ ..] = rest {
            (hash, rest) = ((hash ^ *byte as u64).wrapping_mul(0x100_0000_01b3), later);
        }
        let [_, _, a, b, c, d, e, f] = hash.to_le_bytes();
        let hash = [a | 1, b, c, d, e, f];
        Self { hash, name }
    }

    pub(crate) const fn from_hash(hash: [u8; 6]) -> Self {
        Self { hash, name: "" }
    }

    /// The name, or as much as is known of it.
    pub fn name(self) -> &'static str {
        let known = [Self::TABLE, Self::UNNAMED]
            .into_iter()
            .find(|&it| it == self);
        known.unwrap_or(self).name
    }

    /// Whether it is one that the first release cannot have run.
    pub fn is_named(self) -> bool {
        ![Self::NONE, Self::TABLE, Self::UNNAMED].contains(&self)
    }

    /// Whether a node with this tag and a `caller` can work together.
    pub fn admit(self, caller: Self) -> Result<(), Refusal> {
        let is_unsaid = [self, caller].contains(&Self::NONE);
        if self == caller || (is_unsaid && !self.is_named() && !caller.is_named()) {
            return Ok(());
        }
        Err(Refusal::WrongMachine {
            node: self.name().to_owned(),
            caller: caller.name().to_owned(),
        })
    }
}

impl PartialEq for MachineTag {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Hash for MachineTag {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_side_that_says_nothing_passes_only_for_what_the_first_release_can_run() {
        use MachineTag as Tag;
        let tags = [
            Tag::NONE,
            Tag::TABLE,
            Tag::UNNAMED,
            Tag::of("queue"),
            Tag::of("queues"),
        ];
        let admitted = tags.map(|node| tags.map(|caller| u8::from(node.admit(caller).is_ok())));
        let expected = [
            [1, 1, 1, 0, 0],
            [1, 1, 0, 0, 0],
            [1, 0, 1, 0, 0],
            [0, 0, 0, 1, 0],
            [0, 0, 0, 0, 1],
        ];
        assert_eq!(admitted, expected);
    }
}
