//! A user's state machine on nodes in this process, through the public API alone.

use std::io::{self, Read};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use baton_engine::{
    Admin, Cause, Client, ClientBuilder, Cluster, Condition, Context, LocalCluster, Node,
    NodeError, NodeErrorKind, NodeId, Outcome, Reply, ShardId, StateMachine, Timestamp,
    check_state_machine,
};
use tempfile::TempDir;

const SHARD: ShardId = ShardId::new(0);
const DEADLINE: Duration = Duration::from_secs(120);
const ALARM_DELAY: Duration = Duration::from_millis(300);

/// How often an alarm has rung, on any replica. Asking with a query would wake the shard.
static RINGS: AtomicUsize = AtomicUsize::new(0);

/// Records each command with its slot and time, and replies with how many it holds.
/// `NODE` tells which replica answers a query.
#[derive(Default)]
struct Journal<const NODE: u16> {
    lines: Vec<String>,
    alarm: Option<Timestamp>,
    restored: bool,
}

impl<const NODE: u16> Journal<NODE> {
    fn record(&mut self, context: &Context, text: &str) {
        let (slot, time) = (context.slot(), context.time().as_millis());
        self.lines.push(format!("{slot} {time} {text}"));
    }
}

impl<const NODE: u16> StateMachine for Journal<NODE> {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        match command {
            b"alarm" => self.alarm = Some(context.time() + ALARM_DELAY),
            b"poison" if NODE > 1 => panic!("a bug that only node 1 is free of"),
            _ => {}
        }
        self.record(context, &command.escape_ascii().to_string());
        reply.extend(self.lines.len().to_string().bytes());
        if command == b"which node" || (command == b"is it node 3" && NODE == 3) {
            self.record(context, &format!("node {NODE}"));
            reply.extend(format!(" on node {NODE}").bytes());
        }
    }

    fn query(&self, _: &Context, query: &[u8], reply: &mut Vec<u8>) {
        let answer = match query {
            b"node" => NODE.to_string(),
            b"restored" => self.restored.to_string(),
            _ => self.lines.join("\n"),
        };
        reply.extend(answer.bytes());
    }

    fn snapshot(&self) -> Vec<u8> {
        let alarm = self.alarm.map_or(0, Timestamp::as_millis);
        format!("{alarm}\n{}", self.lines.join("\n")).into_bytes()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let text = io::read_to_string(input)?;
        let (alarm, lines) = text.split_once('\n').ok_or(io::ErrorKind::InvalidData)?;
        let alarm = alarm.parse().map_err(io::Error::other)?;
        Ok(Self {
            lines: lines.lines().map(str::to_owned).collect(),
            alarm: (alarm > 0).then_some(Timestamp::from_millis(alarm)),
            restored: true,
        })
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.alarm
    }

    fn advance(&mut self, context: &Context) {
        self.alarm = None;
        self.record(context, "ring");
        RINGS.fetch_add(1, Ordering::Relaxed);
    }
}

#[derive(Debug, PartialEq)]
struct Entry {
    slot: u64,
    time: Timestamp,
    text: String,
}

fn read_journal(client: &Client) -> Vec<Entry> {
    let entry = |line: &str| {
        let fields: Vec<_> = line.splitn(3, ' ').collect();
        Entry {
            slot: fields[0].parse().unwrap(),
            time: Timestamp::from_millis(fields[1].parse().unwrap()),
            text: fields[2].to_owned(),
        }
    };
    ask(client, "journal").lines().map(entry).collect()
}

fn ask(client: &Client, query: &str) -> String {
    String::from_utf8(client.read(SHARD, query.as_bytes()).wait().unwrap()).unwrap()
}

fn submit(client: &Client, prefix: &str, count: usize) -> Vec<Reply> {
    let write = |n| client.write(SHARD, format!("{prefix}{n}").as_bytes());
    (0..count).map(write).collect()
}

fn position(reply: Vec<u8>) -> usize {
    String::from_utf8(reply).unwrap().parse().unwrap()
}

fn wait_all(replies: Vec<Reply>) -> Vec<usize> {
    let wait = |reply: Reply| position(reply.wait().unwrap());
    replies.into_iter().map(wait).collect()
}

async fn await_all(replies: Vec<Reply>) -> Vec<usize> {
    let mut positions = Vec::new();
    for reply in replies {
        positions.push(position(reply.await.unwrap()));
    }
    positions
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < DEADLINE, "the condition never held");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Why `node` stops by itself.
fn failure_of(node: Node) -> NodeError {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(node.wait()));
    let result = receiver.recv_timeout(DEADLINE).expect("the node hangs");
    result.unwrap_err()
}

/// A formatted cluster.
struct Testbed {
    cluster: Cluster,
    dir: TempDir,
    /// One cluster at a time fits in a user's default 8 MiB of locked memory.
    _turn: MutexGuard<'static, ()>,
}

impl Testbed {
    fn new(local: LocalCluster) -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let dir = tempfile::tempdir().unwrap();
        let cluster = Cluster::load(local.write(dir.path()).unwrap()).unwrap();
        for node in &cluster.nodes {
            Node::format(&cluster, node.id).unwrap();
        }
        Self {
            cluster,
            dir,
            _turn: turn,
        }
    }

    fn start<const NODE: u16>(&self, id: u16) -> Node {
        Node::start::<Journal<NODE>>(&self.cluster, NodeId::new(id)).unwrap()
    }

    fn start_three(&self) -> [Node; 3] {
        [self.start::<1>(1), self.start::<2>(2), self.start::<3>(3)]
    }

    fn client(&self) -> Client {
        self.builder().build().unwrap()
    }

    fn builder(&self) -> ClientBuilder {
        Client::builder(&self.cluster).timeout(DEADLINE)
    }

    fn only(&self, id: u16) -> ClientBuilder {
        self.builder().nodes([NodeId::new(id)])
    }

    fn admin(&self) -> Admin {
        Admin::new(&self.cluster).timeout(DEADLINE)
    }

    /// The journal, which each of three replicas must hold alike.
    fn agreed_journal(&self) -> Vec<Entry> {
        let [first, second, third] = [1, 2, 3].map(|id| {
            let client = self.only(id).build().unwrap();
            assert_eq!(ask(&client, "node"), id.to_string());
            read_journal(&client)
        });
        assert_eq!(first, second);
        assert_eq!(first, third);
        first
    }
}

#[test]
fn the_journal_is_fit_to_be_replicated() {
    check_state_machine::<Journal<1>>(["one", "", "two\nlines"], ["journal"]).unwrap();
}

#[test]
fn pipelined_writes_keep_their_order_across_coordinator_changes() {
    let bed = Testbed::new(LocalCluster::new(3));
    let _nodes = bed.start_three();
    let (client, mut replies) = (bed.client(), Vec::new());
    for id in [2, 3, 1, 2] {
        replies.extend(submit(&client, "", 1000));
        bed.admin().transfer(NodeId::new(id), None).unwrap();
    }
    assert_eq!(wait_all(replies), Vec::from_iter(1..=4000));
    let texts = read_journal(&client).into_iter().map(|entry| entry.text);
    assert!(texts.eq((0..4000).map(|n| (n % 1000).to_string())));
}

#[test]
fn tokio_tasks_share_a_client() {
    let bed = Testbed::new(LocalCluster::new(3));
    let _nodes = bed.start_three();
    let client = bed.client();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(4).build().unwrap();
    let tasks = Vec::from_iter((0..16).map(|task| {
        let client = client.clone();
        runtime.spawn(async move {
            let positions = await_all(submit(&client, &format!("task {task}: "), 50)).await;
            (positions, client.read(SHARD, b"journal").await.unwrap())
        })
    }));
    for (task, handle) in tasks.into_iter().enumerate() {
        let (positions, journal) = runtime.block_on(handle).unwrap();
        assert!(positions.is_sorted());
        let journal = String::from_utf8(journal).unwrap();
        let lines: Vec<_> = journal.lines().collect();
        for (n, position) in positions.into_iter().enumerate() {
            assert!(lines[position - 1].ends_with(&format!(" task {task}: {n}")));
        }
    }
    assert_eq!(read_journal(&client).len(), 16 * 50);
}

#[test]
fn an_executor_without_a_reactor_will_do() {
    let bed = Testbed::new(LocalCluster::new(1));
    let _node = bed.start::<1>(1);
    let positions = futures_lite::future::block_on(await_all(submit(&bed.client(), "", 100)));
    assert_eq!(positions, Vec::from_iter(1..=100));
}

#[test]
fn all_replicas_see_the_same_rising_slots_and_times() {
    let bed = Testbed::new(LocalCluster::new(3));
    let began = Timestamp::from(SystemTime::now());
    let _nodes = bed.start_three();
    let client = bed.client();
    for id in [1, 2, 3, 1, 3, 2] {
        bed.admin().transfer(NodeId::new(id), None).unwrap();
        for _ in 0..5 {
            client.write(SHARD, b"alone").wait().unwrap();
        }
    }
    let journal = bed.agreed_journal();
    assert_eq!(journal.len(), 30);
    assert!(journal.is_sorted_by(|a, b| a.slot < b.slot && a.time <= b.time));
    let (first, last) = (journal[0].time, journal[29].time);
    assert!(first < last);
    // It is the wall clock's time, give or take what a heartbeat can be late by.
    assert!(began - first < DEADLINE && last - SystemTime::now().into() < DEADLINE);
}

#[test]
fn a_deadline_passes_on_an_idle_shard() {
    let bed = Testbed::new(LocalCluster::new(3));
    let _nodes = bed.start_three();
    bed.client().write(SHARD, b"alarm").wait().unwrap();
    eventually(|| RINGS.load(Ordering::Relaxed) == 3);
    let [set, rang] = bed.agreed_journal().try_into().unwrap();
    assert_eq!((&*set.text, &*rang.text), ("alarm", "ring"));
    assert!(rang.slot > set.slot && rang.time >= set.time + ALARM_DELAY);
}

#[test]
fn a_restart_restores_the_snapshot_and_replays_the_rest() {
    let bed = Testbed::new(LocalCluster::new(1).set("log", "snapshot_bytes", "1KiB"));
    let node = bed.start::<1>(1);
    let client = bed.client();
    eventually(|| {
        wait_all(submit(&client, "before ", 100));
        let shards = bed.admin().node_status(NodeId::new(1)).unwrap();
        shards[0].snapshot.get() > 0
    });
    wait_all(submit(&client, "after ", 3));
    let journal = read_journal(&client);
    assert_eq!(ask(&client, "restored"), "false");
    node.stop().unwrap();

    let _node = bed.start::<1>(1);
    assert_eq!(ask(&client, "restored"), "true");
    assert_eq!(read_journal(&client), journal);
}

#[test]
fn nodes_stop_and_start_again_in_one_process() {
    let bed = Testbed::new(LocalCluster::new(3));
    let [first, second, third] = bed.start_three();
    let client = bed.client();
    let mut replies = submit(&client, "a", 100);
    client.read(SHARD, b"").wait().unwrap();
    let twin = Node::start::<Journal<1>>(&bed.cluster, NodeId::new(1));
    assert_eq!(twin.unwrap_err().kind(), NodeErrorKind::InUse);

    first.stop().unwrap();
    replies.extend(submit(&client, "b", 100));
    drop(second);
    let stopper = third.stopper();
    stopper.stop();
    third.wait().unwrap();
    replies.extend(submit(&client, "c", 100));

    let _nodes = bed.start_three();
    assert_eq!(wait_all(replies), Vec::from_iter(1..=300));
    assert_eq!(bed.agreed_journal().len(), 300);
}

#[test]
fn a_panic_in_apply_stops_the_node_with_an_error() {
    let bed = Testbed::new(LocalCluster::new(1).shards(2));
    let node = bed.start::<2>(1);
    let client = bed.client();
    let _unanswered = client.write(SHARD, b"poison");
    let error = failure_of(node);
    assert_eq!(error.kind(), NodeErrorKind::Panicked);
    assert!(error.to_string().contains("a bug that only"), "{error}");

    // The command was decided, so a build without the bug applies it.
    let _node = bed.start::<1>(1);
    let [entry] = read_journal(&client).try_into().unwrap();
    assert_eq!(entry.text, "poison");
}

#[test]
fn errors_tell_not_applied_from_unknown_when_the_quorum_is_lost() {
    // Patient, so that no node sends its client away merely because this machine is busy.
    let bed = Testbed::new(LocalCluster::new(3).set("election", "timeout", "1s"));
    let [_first, second, third] = bed.start_three();

    // This write takes two nodes down after it is decided, and before it is answered.
    let doomed = bed.only(2).timeout(Duration::from_secs(5));
    let doomed = doomed.patience(DEADLINE).build().unwrap();
    eventually(|| doomed.write(SHARD, b"connected").wait().is_ok());
    let error = doomed.write(SHARD, b"poison").wait().unwrap_err();
    assert_eq!(error.outcome(), Outcome::Unknown, "{error}");
    for node in [second, third] {
        assert_eq!(failure_of(node).kind(), NodeErrorKind::Panicked);
    }

    let mut attempt = 0;
    let hasty = || bed.builder().timeout(Duration::from_millis(500)).build();
    eventually(|| {
        attempt += 1;
        let command = format!("attempt {attempt}");
        let reply = hasty().unwrap().write(SHARD, command.as_bytes());
        let error = reply.wait().unwrap_err();
        (error.outcome(), error.cause()) == (Outcome::NotApplied, Cause::NoQuorum)
    });
    let error = hasty().unwrap().read(SHARD, b"").wait().unwrap_err();
    assert_eq!(error.outcome(), Outcome::NotApplied, "{error}");

    let _mended = [2, 3].map(|id| bed.start::<1>(id));
    let client = bed.client();
    client.write(SHARD, b"mended").wait().unwrap();
    let journal = read_journal(&client);
    let count = |text: &str| journal.iter().filter(|entry| entry.text == text).count();
    assert_eq!(count("poison"), 1);
    assert_eq!(count(&format!("attempt {attempt}")), 0);
}

impl Testbed {
    fn status(&self, id: u16) -> baton_engine::ShardStatus {
        self.admin().node_status(NodeId::new(id)).unwrap().remove(0)
    }

    /// Returns once each of three nodes has applied a write at the latest level.
    fn await_level(&self) {
        wait_all(submit(&self.client(), "first", 1));
        eventually(|| (1..=3).all(|id| self.status(id).level == baton_engine::Level::LATEST));
        self.agreed_journal();
    }

    fn baton(&self, arguments: &[&str]) -> String {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_baton"));
        command
            .args(arguments)
            .arg("--config")
            .arg(self.cluster.file.as_ref().unwrap());
        let output = command.current_dir(self.dir.path()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

#[test]
fn a_replica_that_answers_otherwise_is_named_and_fenced_until_it_is_rebuilt() {
    let (bed, odd) = (Testbed::new(LocalCluster::new(3)), [NodeId::new(3)]);
    let [_first, _second, third] = bed.start_three();
    bed.await_level();
    bed.only(1)
        .build()
        .unwrap()
        .write(SHARD, b"is it node 3")
        .wait()
        .unwrap();
    eventually(|| (1..=3).all(|id| bed.status(id).diverged == odd));
    assert!(
        bed.baton(&["status"])
            .contains("node 3 has diverged on shard 0")
    );

    // Not even a build that would have answered rightly lifts the fence.
    third.stop().unwrap();
    let _third = bed.start::<2>(3);
    assert_eq!(bed.status(3).condition, Condition::Fenced);
    let fenced = bed
        .only(3)
        .timeout(Duration::from_millis(500))
        .build()
        .unwrap();
    assert!(fenced.read(SHARD, b"journal").wait().is_err());
    wait_all(submit(&bed.client(), "meanwhile", 5));

    assert!(bed.baton(&["rebuild", "--node", "1"]).contains("no shard"));
    assert!(
        bed.baton(&["rebuild", "--node", "3"])
            .contains("has rebuilt shard 0")
    );
    eventually(|| (1..=3).all(|id| bed.status(id).diverged.is_empty()));
    let [right, rebuilt] = [1, 3].map(|id| bed.only(id).build().unwrap());
    assert_eq!(read_journal(&rebuilt), read_journal(&right));
    assert_eq!(ask(&rebuilt, "restored"), "true");
}

#[test]
fn a_setting_turns_the_fence_into_a_warning() {
    let bed = Testbed::new(LocalCluster::new(3).set("healing", "on_divergence", "warn"));
    let _nodes = bed.start_three();
    bed.await_level();
    bed.client().write(SHARD, b"is it node 3").wait().unwrap();
    eventually(|| bed.status(3).diverged == [NodeId::new(3)]);
    assert_eq!(bed.status(3).condition, Condition::Sound);
    assert_eq!(ask(&bed.only(3).build().unwrap(), "node"), "3");
}

#[test]
fn without_a_majority_the_alarm_is_raised_and_nobody_is_fenced() {
    let bed = Testbed::new(LocalCluster::new(3));
    let _nodes = bed.start_three();
    bed.await_level();
    bed.client().write(SHARD, b"which node").wait().unwrap();
    eventually(|| (1..=3).all(|id| bed.status(id).disputed.is_some()));
    let is_trusted = |id| bed.status(id).condition == Condition::Sound;
    assert!((1..=3).all(is_trusted));
    assert!(bed.baton(&["status"]).contains("none has a majority"));
}
