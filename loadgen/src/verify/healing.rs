//! The part of the summary that counts the faults in files, and what the nodes made of them.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::faults::Kind;
use crate::arguments::name_of;

#[derive(Debug, Default, Serialize)]
pub(super) struct Healing {
    /// By kind of fault, and then by the part that it hit. A fault counts once for each shard.
    faults: BTreeMap<String, BTreeMap<String, Counts>>,
    pub harms: BTreeMap<String, u64>,
    /// The sum of the nodes' own counters.
    pub damage_found: u64,
    /// How often a replica was seen to have entered each. Most last too short a time to be seen.
    pub conditions: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// The node showed that it had noticed, and then was sound.
    Healed,
    /// It is sound, and never showed that.
    Unnoticed,
}

#[derive(Debug, Default, Serialize)]
struct Counts {
    done: u64,
    healed: u64,
    unnoticed: u64,
}

impl Healing {
    pub fn count_done(&mut self, kind: Kind, part: &str) {
        self.counts(kind, part).done += 1;
    }

    pub fn count_fate(&mut self, kind: Kind, part: &str, fate: Fate) {
        let counts = self.counts(kind, part);
        *match fate {
            Fate::Healed => &mut counts.healed,
            Fate::Unnoticed => &mut counts.unnoticed,
        } += 1;
    }

    fn counts(&mut self, kind: Kind, part: &str) -> &mut Counts {
        let parts = self.faults.entry(name_of(kind)).or_default();
        parts.entry(part.into()).or_default()
    }

    fn sum(&self, count: fn(&Counts) -> u64) -> u64 {
        let all = self.faults.values().flat_map(BTreeMap::values);
        all.map(count).sum()
    }
}

impl fmt::Display for Healing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (done, healed) = (self.sum(|it| it.done), self.sum(|it| it.healed));
        write!(
            f,
            "healing      {healed} of {done} faults in files noticed and healed, "
        )?;
        writeln!(f, "{} unnoticed", self.sum(|it| it.unnoticed))?;
        for (kind, parts) in &self.faults {
            let show = |(part, it): (_, &Counts)| format!("{part} {}/{}", it.healed, it.done);
            let parts = Vec::from_iter(parts.iter().map(show)).join(", ");
            writeln!(f, "{:13}{kind}: {parts}", "")?;
        }
        writeln!(f, "harms        {}", list(&self.harms))?;
        let (found, seen) = (self.damage_found, list(&self.conditions));
        write!(
            f,
            "noticed      {found} finds of damage; conditions seen: {seen}"
        )
    }
}

fn list(counts: &BTreeMap<String, u64>) -> String {
    let counts = Vec::from_iter(counts.iter().map(|(name, count)| format!("{count} {name}")));
    match counts.is_empty() {
        true => "none".into(),
        false => counts.join(", "),
    }
}
