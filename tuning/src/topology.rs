//! The cores that a process may use, and how they are related.

use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;

/// A core as the kernel counts them, which may be one hyperthread of a physical core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Core {
    /// The kernel's number for it.
    pub id: usize,
    /// The physical core. Hyperthread siblings have the same number, and no others do.
    pub physical: usize,
    /// The NUMA node.
    pub numa: usize,
}

impl Core {
    /// Describes a core.
    pub const fn new(id: usize, physical: usize, numa: usize) -> Self {
        Self { id, physical, numa }
    }

    /// What sysfs does not tell is taken to be plain: no sibling, and one NUMA node.
    fn from_sysfs(cpus: &Path, id: usize) -> Self {
        let folder = cpus.join(format!("cpu{id}"));
        let physical = first_sibling(&folder).unwrap_or(id);
        Self::new(id, physical, numa_node(&folder).unwrap_or(0))
    }
}

fn first_sibling(cpu: &Path) -> Option<usize> {
    let list = fs::read_to_string(cpu.join("topology/thread_siblings_list")).ok()?;
    list.trim().split([',', '-']).next()?.parse().ok()
}

fn numa_node(cpu: &Path) -> Option<usize> {
    let mut entries = fs::read_dir(cpu).ok()?.flatten();
    let number = |name: &str| name.strip_prefix("node")?.parse().ok();
    entries.find_map(|entry| number(entry.file_name().to_str()?))
}

/// The cores that a process may run on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    cores: Vec<Core>,
    quota: Option<NonZeroUsize>,
}

impl Topology {
    /// The cores that the calling thread may run on, so call it before any pinning. There are none
    /// if the kernel does not tell, which [`Placement::plan`](crate::Placement::plan) reports.
    pub fn detect() -> Self {
        let cpus = Path::new("/sys/devices/system/cpu");
        let allowed = core_affinity::get_core_ids().unwrap_or_default();
        let topology = Self::new(allowed.iter().map(|core| Core::from_sysfs(cpus, core.id)));
        // It is the least of the allowed cores and of the quotas of the cgroups above the process.
        match std::thread::available_parallelism() {
            Ok(cores) => topology.with_quota(cores),
            Err(_) => topology,
        }
    }

    /// The same cores, of which the process may keep only this many busy.
    #[must_use]
    pub fn with_quota(mut self, cores: NonZeroUsize) -> Self {
        self.quota = Some(cores).filter(|quota| quota.get() < self.cores.len());
        self
    }

    /// How many cores' worth of time the process gets, if that is fewer than it may run on.
    pub fn quota(&self) -> Option<NonZeroUsize> {
        self.quota
    }

    /// A topology of these cores.
    pub fn new(cores: impl IntoIterator<Item = Core>) -> Self {
        let mut cores: Vec<Core> = cores.into_iter().collect();
        cores.sort_by_key(|core| core.id);
        cores.dedup_by_key(|core| core.id);
        Self { cores, quota: None }
    }

    /// A topology of cores with these ids, on one NUMA node and without hyperthreads.
    pub fn flat(ids: impl IntoIterator<Item = usize>) -> Self {
        Self::new(ids.into_iter().map(|id| Core::new(id, id, 0)))
    }

    /// The cores, sorted by id.
    pub fn cores(&self) -> &[Core] {
        &self.cores
    }

    pub(crate) fn core(&self, id: usize) -> Option<Core> {
        self.cores.iter().copied().find(|core| core.id == id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn siblings_and_numa_nodes_come_from_sysfs() {
        let cpus = tempfile::tempdir().unwrap();
        for (id, siblings, numa) in [(3, "2-3\n", 0), (28, "12,28\n", 1)] {
            let cpu = cpus.path().join(format!("cpu{id}"));
            fs::create_dir_all(cpu.join("topology")).unwrap();
            fs::create_dir(cpu.join(format!("node{numa}"))).unwrap();
            fs::write(cpu.join("topology/thread_siblings_list"), siblings).unwrap();
        }
        assert_eq!(Core::from_sysfs(cpus.path(), 3), Core::new(3, 2, 0));
        assert_eq!(Core::from_sysfs(cpus.path(), 28), Core::new(28, 12, 1));
        assert_eq!(Core::from_sysfs(cpus.path(), 5), Core::new(5, 5, 0));
    }
}
