//! The kernel, cores, their governors, and network links.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use baton_tuning::{Budget, ConfigError, Placement};

use super::finding::{Finding, Severity};

const GIGABIT: u64 = 1000;

/// The oldest Linux whose io_uring glommio recommends. The log's ring needs nothing newer.
const OLDEST_KERNEL: [u32; 2] = [5, 8];

/// `release` is as `uname -r` prints it.
pub(super) fn kernel(release: &str) -> Finding {
    let finding = Finding::fine("kernel", format_args!("Linux {}", release.escape_debug()));
    let [major, minor] = OLDEST_KERNEL;
    let fix = format!("Baton needs Linux {major}.{minor} or later");
    let mut numbers = release.split(|it: char| !it.is_ascii_digit());
    match [(); 2].map(|()| numbers.next()?.parse().ok()) {
        [Some(major), Some(minor)] if [major, minor] >= OLDEST_KERNEL => finding,
        [Some(_), Some(_)] => finding.but(Severity::Fatal, fix),
        _ => finding.warn(fix),
    }
}

/// Does to a thread of its own what a node does to its recovery threads.
pub(super) fn scheduling(placement: &Placement, nice: u8) -> Option<Finding> {
    let (core, is_pinned) = (placement.recovery_core, placement.is_pinned);
    let trial = std::thread::Builder::new().spawn(move || {
        if is_pinned {
            baton_tuning::pin_to_core(core)?;
        }
        baton_tuning::lower_priority(nice)
    });
    // A host that has no thread to spare has failed the check of io_uring.
    let error = trial.ok()?.join().ok()?.err()?;
    Some(Finding::fatal("scheduling", error))
}

pub(super) fn cores(placement: &Result<Placement, ConfigError>) -> Finding {
    match placement {
        Err(error) => Finding::fatal("cores", error),
        Ok(placement) if placement.sharing().is_empty() => Finding::fine("cores", placement),
        Ok(placement) => {
            let shared = placement.sharing().join(", and ");
            let fix = format!("{shared}: allow the node a core per shard, and one for recovery");
            Finding::fine("cores", placement).warn(fix)
        }
    }
}

/// The tree that is mounted on `/sys`.
pub(super) struct Sysfs<'a>(pub &'a Path);

impl Sysfs<'_> {
    pub fn governor(&self, placement: &Placement) -> Finding {
        let governor = |core: usize| {
            let file = format!("devices/system/cpu/cpu{core}/cpufreq/scaling_governor");
            self.read(&file)
        };
        let cores = placement.executors.iter().map(|executor| executor.core);
        let known = Vec::from_iter(cores.filter_map(|core| Some((core, governor(core)?))));
        if known.is_empty() {
            let seen = "this kernel does not scale the cores' frequency";
            return Finding::fine("governor", seen);
        }
        let slow = known.iter().filter(|(_, name)| name != "performance");
        let (cores, names): (Vec<_>, BTreeSet<_>) =
            (slow.map(|(core, name)| (core.to_string(), name.as_str()))).unzip();
        if cores.is_empty() {
            return Finding::fine("governor", "performance on every shard's core");
        }
        let (cores, names) = (cores.join(","), Vec::from_iter(names).join(" and "));
        let seen = format!("{names} on cores {cores}, which slow down between bursts");
        let fix = format!("`cpupower -c {cores} frequency-set -g performance`");
        Finding::fine("governor", seen).warn(fix)
    }

    /// One finding for each interface that is up and knows its speed.
    pub fn links(&self, budget: Budget) -> Vec<Finding> {
        let entries = fs::read_dir(self.0.join("class/net")).into_iter().flatten();
        let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let names = BTreeSet::from_iter(names);
        let mut links = Vec::from_iter(names.iter().filter_map(|name| self.link(name, budget)));
        if links.is_empty() {
            links.push(Finding::fine("link speed", "no interface reports one"));
        }
        links
    }

    fn link(&self, name: &str, budget: Budget) -> Option<Finding> {
        let read = |file| self.read(&format!("class/net/{name}/{file}"));
        read("operstate").filter(|state| state == "up")?;
        // A virtual interface says -1, or fails the read.
        let megabits = read("speed")?.parse::<u32>().ok().filter(|&it| it > 0)?;
        let (megabits, duplex) = (u64::from(megabits), read("duplex"));
        let is_half = duplex.as_deref() == Some("half");
        let duplex = if is_half { ", half duplex" } else { "" };
        let seen = format!("{}: {megabits} Mb/s{duplex}", name.escape_debug());
        let (finding, half_the_link) = (Finding::fine("link speed", seen), megabits * 62_500);
        Some(if megabits < GIGABIT || is_half {
            let fix = "if the nodes use this link, check its cable, its switch port and `ethtool`";
            finding.warn(fix)
        } else if !matches!(budget, Budget::BytesPerSecond(rate) if rate <= half_the_link) {
            let fix = format!(
                "recovery could take most of this link from live writes: lower `recovery.budget` \
                 from \"{budget}\" to \"{}\" or less",
                Budget::BytesPerSecond(half_the_link)
            );
            finding.warn(fix)
        } else {
            finding
        })
    }

    fn read(&self, file: &str) -> Option<String> {
        let text = fs::read_to_string(self.0.join(file)).ok()?;
        Some(text.trim().escape_debug().to_string())
    }
}
