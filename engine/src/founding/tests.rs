//! Founding on real directories, over loopback.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use baton_core::founding::{Roster, Stage};
use baton_netio::{ClusterId, Credentials, Disk, Listener, Local, Refusal};
use baton_tuning::{Cluster, NodeId};
use tempfile::TempDir;

use crate::founding::{Founding, FoundingError};
use crate::storage::{DataDir, Identity, tests::cluster};

type Outcome = Result<Option<ClusterId>, FoundingError>;

/// A port that stays bound for the whole test, and turns callers away while its node is down.
#[derive(Default)]
struct Port {
    node: Mutex<Option<Arc<Founding>>>,
    refusals: Mutex<usize>,
}

impl Port {
    fn serve(&self, listener: &mut Listener) {
        let node = || self.node.lock().unwrap();
        let accepted = listener.poll(Duration::from_millis(10), |hello| match &*node() {
            Some(founding) => local(founding.data.identity()).check(hello),
            None => {
                *self.refusals.lock().unwrap() += 1;
                Err(Refusal::NotFounded)
            }
        });
        for accepted in accepted.unwrap() {
            if let Some(founding) = &*node() {
                founding.answer(accepted);
            }
        }
    }
}

fn local(identity: Identity) -> Local {
    Local {
        cluster_id: identity.cluster_id(),
        cluster: identity.name,
        shards: identity.shards,
        node: identity.node.get(),
        disk: Disk(identity.disk.0),
        peers: identity.founders.iter().map(|id| id.get()).collect(),
    }
}

struct Bed {
    cluster: Cluster,
    ports: Vec<Arc<Port>>,
    stop: Arc<AtomicBool>,
    _folder: TempDir,
}

impl Bed {
    fn new(nodes: u16) -> Self {
        let (folder, mut ports, mut numbers) = (TempDir::new().unwrap(), Vec::new(), Vec::new());
        for _ in 0..nodes {
            let mut listener = Listener::bind("127.0.0.1:0").unwrap();
            numbers.push(listener.local_addr().port());
            let port = Arc::new(Port::default());
            let weak = Arc::downgrade(&port);
            thread::spawn(move || {
                while let Some(port) = weak.upgrade() {
                    port.serve(&mut listener);
                }
            });
            ports.push(port);
        }
        let cluster = cluster(folder.path(), &numbers);
        for node in &cluster.nodes {
            DataDir::format(&cluster, node.id).unwrap();
        }
        Self {
            cluster,
            ports,
            stop: Arc::default(),
            _folder: folder,
        }
    }

    fn port(&self, node: u16) -> &Port {
        &self.ports[usize::from(node) - 1]
    }

    fn data(&self, node: u16) -> DataDir {
        DataDir::open(&self.cluster, NodeId::new(node)).unwrap()
    }

    fn listen(&self, node: u16) -> Arc<Founding> {
        let founding = Arc::new(Founding::new(
            &self.cluster,
            Arc::new(self.data(node)),
            Credentials::default(),
            baton_netio::Levels::FIRST,
        ));
        *self.port(node).node.lock().unwrap() = Some(founding.clone());
        founding
    }

    fn start(&self, node: u16) -> JoinHandle<Outcome> {
        let (founding, stop) = (self.listen(node), self.stop.clone());
        thread::spawn(move || founding.run(&stop))
    }

    fn shut_down(&self, node: u16) {
        *self.port(node).node.lock().unwrap() = None;
    }

    fn wipe(&self, node: u16) {
        self.shut_down(node);
        let node = self.cluster.node(NodeId::new(node)).unwrap();
        fs::remove_dir_all(&node.data).unwrap();
        DataDir::format(&self.cluster, node.id).unwrap();
    }

    fn found(&self) -> ClusterId {
        let runs: Vec<_> = self
            .cluster
            .nodes
            .iter()
            .map(|n| self.start(n.id.get()))
            .collect();
        let ids: Vec<_> = runs
            .into_iter()
            .map(|run| finish(run).unwrap().unwrap())
            .collect();
        assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
        ids[0]
    }

    /// Waits until `node`, which is down, has been asked many more times.
    fn await_calls_to(&self, node: u16) {
        let refusals = || *self.port(node).refusals.lock().unwrap();
        let before = refusals();
        wait_until(|| refusals() > before + 20);
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out");
        thread::sleep(Duration::from_millis(1));
    }
}

fn finish(run: JoinHandle<Outcome>) -> Outcome {
    wait_until(|| run.is_finished());
    run.join().unwrap()
}

#[test]
fn founders_agree_on_an_id_and_then_need_no_peer() {
    for nodes in [1, 3, 5] {
        let bed = Bed::new(nodes);
        let id = bed.found();
        (1..=nodes).for_each(|node| bed.shut_down(node));
        assert_eq!(finish(bed.start(1)).unwrap(), Some(id));
        (1..=nodes).for_each(|node| bed.wipe(node));
        assert_ne!(bed.found(), id);
    }
}

#[test]
fn founding_waits_for_the_last_founder() {
    let bed = Bed::new(3);
    let early = [bed.start(1), bed.start(2)];
    bed.await_calls_to(3);
    assert!(!early.iter().any(JoinHandle::is_finished));
    let id = finish(bed.start(3)).unwrap();
    assert!(id.is_some());
    assert_eq!(early.map(|run| finish(run).unwrap()), [id, id]);
}

#[test]
fn a_wiped_node_must_not_vote() {
    let bed = Bed::new(3);
    bed.found();
    bed.wipe(2);
    let error = finish(bed.start(2)).unwrap_err();
    assert!(matches!(error, FoundingError::Wiped { .. }), "{error}");
    assert!(error.to_string().contains("must not vote"));
}

#[test]
fn a_wiped_majority_founds_nothing() {
    let bed = Bed::new(3);
    bed.found();
    bed.shut_down(1);
    bed.wipe(2);
    bed.wipe(3);
    let runs = [bed.start(2), bed.start(3)];
    bed.await_calls_to(1);
    bed.stop.store(true, Ordering::Release);
    assert_eq!(runs.map(|run| finish(run).unwrap()), [None, None]);
}

#[test]
fn a_copy_from_before_the_founding_must_not_vote() {
    let bed = Bed::new(3);
    let path = bed.data(1).path().join("identity");
    let copy = fs::read(&path).unwrap();
    bed.found();
    bed.shut_down(1);
    fs::write(&path, copy).unwrap();
    fs::remove_file(path.with_extension("copy")).unwrap();
    assert!(matches!(
        finish(bed.start(1)),
        Err(FoundingError::OldCopy { .. })
    ));
}

#[test]
fn one_founded_peer_is_enough_after_a_crash() {
    let bed = Bed::new(3);
    let disks = [1, 2, 3].map(|node| bed.data(node).identity());
    let roster = Roster(disks.map(|identity| (identity.node, identity.disk)).into());
    for node in [1, 2] {
        bed.data(node)
            .advance(Stage::Recorded(roster.clone()))
            .unwrap();
    }
    bed.data(2).advance(Stage::Founded(roster)).unwrap();
    let id = bed.listen(2).cluster_id().unwrap();
    assert_eq!(finish(bed.start(1)).unwrap(), Some(id));
}

#[test]
fn different_founder_sets_fail_on_either_side() {
    let mut bed = Bed::new(5);
    bed.listen(2);
    let five = bed.cluster.clone();
    bed.cluster.nodes.truncate(3);
    bed.wipe(1);
    let assert_differs = |run| {
        let outcome = finish(run);
        assert!(
            matches!(outcome, Err(FoundingError::DifferentFounders { .. })),
            "{outcome:?}"
        );
    };
    assert_differs(bed.start(1));
    bed.cluster = five;
    assert_differs(bed.start(5));
}
