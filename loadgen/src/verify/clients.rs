//! The clients whose operations are checked, and the filler load beside them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use baton_engine::table::Command;
use baton_engine::{Client, ClientBuilder, ClientError, Cluster, ShardId};
use fastrand::Rng;

use super::history::{Ending, History, Record, Request};
use super::keys::{KeyId, Keys, Scope};
use super::redis_clients::{Ports, RedisClient};
use super::resp;
use super::setup::MAX_ROUND;
use crate::load::{self, Load, Pace, Plan, Workload};
use crate::testbed::{LinkRate, Testbed};

const PIPELINE: usize = 4;
/// Each Redis client's timeout, and how many commands it pipelines. The last outwaits a node's own
/// deadline, so that it gets the node's errors.
const REDIS_CLIENTS: [(Duration, usize); 3] = [
    (Duration::from_millis(700), 1),
    (Duration::from_secs(2), PIPELINE),
    (Duration::from_secs(25), 2),
];
const FILLER_RATE: u64 = 200;
/// What the filler asks of a link that is to be full, if the coordinator sends every copy itself.
const OVERLOAD: f64 = 1.2;
const FILLER_TICK: Duration = Duration::from_millis(50);
const FILLER: Workload = Workload {
    keys: load::Keys::Random(256),
    value_size: 1024,
    read_percent: 0,
    seed: 0,
};

type Response = Result<Vec<u8>, ClientError>;

pub(crate) struct CheckedClient {
    pub client: Client,
    /// How many operations it sends before it waits.
    pub depth: usize,
}

impl CheckedClient {
    /// Some that roam, and one for each node, all made from `builder`.
    pub fn all(cluster: &Cluster, builder: &ClientBuilder) -> Result<Vec<Self>> {
        let build = |builder: ClientBuilder, millis, depth| -> Result<_> {
            let builder = builder.patience(Duration::from_millis(500));
            let client = builder.timeout(Duration::from_millis(millis)).build()?;
            Ok(Self { client, depth })
        };
        let roaming = || builder.clone();
        let mut checked = vec![
            build(roaming(), 3000, PIPELINE)?,
            build(roaming().follow_coordinator(false), 1000, PIPELINE)?,
            // It gives up within a change of coordinator, which leaves outcomes unknown.
            build(roaming(), 150, 2)?,
        ];
        for node in &cluster.nodes {
            checked.push(build(roaming().nodes([node.id]), 700, 1)?);
        }
        Ok(checked)
    }
}

/// The checked clients all send at the same moments, so that they collide even at a low rate.
#[derive(Clone, Copy)]
pub(crate) struct Turns {
    origin: Instant,
    interval: Duration,
}

impl Turns {
    /// For `rate` operations a second, of which each turn has `per_turn`.
    pub fn new(origin: Instant, per_turn: usize, rate: u64) -> Self {
        let interval = Duration::from_secs_f64(per_turn as f64 / rate as f64);
        Self { origin, interval }
    }

    /// Sleeps until the clients next send, and returns the place of the key that they favour then.
    pub fn wait(self, rng: &mut Rng) -> usize {
        let (now, interval) = (self.origin.elapsed().as_nanos(), self.interval.as_nanos());
        let jitter = Duration::from_micros(rng.u64(..3000)).min(self.interval / 2);
        thread::sleep(Duration::from_nanos_u128(interval - now % interval) + jitter);
        (now / interval) as usize
    }

    /// The time of a [`Record`].
    pub fn now(self) -> i64 {
        self.origin.elapsed().as_nanos() as i64
    }
}

/// The native ones last for the whole run, so that their sessions go through snapshots and restarts.
pub(super) struct Clients {
    checked: Vec<CheckedClient>,
    redis: Ports,
    /// It sends the filler load, and does the work between two rounds.
    unchecked: Client,
    filler_rate: u64,
    keys: Mutex<Keys>,
    turns: Turns,
}

fn rate_that_fills(link: LinkRate, cluster: &Cluster) -> u64 {
    let bytes = FILLER.write_bytes() * (cluster.nodes.len() - 1);
    (OVERLOAD * link.bytes_per_second() / bytes as f64) as u64
}

impl Clients {
    pub fn new(
        cluster: &Cluster,
        rate: u64,
        link: Option<LinkRate>,
        origin: Instant,
    ) -> Result<Self> {
        let builder = Client::builder(cluster);
        let checked = CheckedClient::all(cluster, &builder)?;
        let depths = checked.iter().map(|it| it.depth);
        let per_interval: usize = depths.chain(REDIS_CLIENTS.map(|it| it.1)).sum();
        Ok(Self {
            checked,
            redis: Ports::new(cluster)?,
            filler_rate: link.map_or(FILLER_RATE, |it| rate_that_fills(it, cluster)),
            unchecked: builder.timeout(Duration::from_secs(3)).build()?,
            keys: Mutex::new(Keys::new("verify".into(), Scope::Key)),
            turns: Turns::new(origin, per_interval, rate),
        })
    }

    /// Keeps the clients at work while `meanwhile` runs, and returns when all their calls have ended.
    pub fn work(&self, rng: &mut Rng, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut plan = Plan::new(FILLER, Pace::per_second(self.filler_rate), MAX_ROUND * 2);
        plan.tick = FILLER_TICK;
        let filler = Load::start(self.unchecked.clone(), plan)?;
        let stop = &AtomicBool::new(false);
        let result = thread::scope(|scope| {
            // Also on a panic, or the scope would never end.
            let _stop = RaiseOnDrop(stop);
            for index in 0..self.checked.len() {
                let mut rng = rng.fork();
                thread::Builder::new().spawn_scoped(scope, move || {
                    while !stop.load(Ordering::Relaxed) {
                        self.call_when_due(index, &mut rng);
                    }
                })?;
            }
            for (timeout, depth) in REDIS_CLIENTS {
                let (mut client, mut rng) = (self.redis.client(timeout), rng.fork());
                thread::Builder::new().spawn_scoped(scope, move || {
                    while !stop.load(Ordering::Relaxed) {
                        self.call_redis_when_due(&mut client, depth, &mut rng);
                    }
                })?;
            }
            let result = meanwhile();
            filler.stop();
            result
        });
        filler.finish();
        result
    }

    pub fn take_histories(&self) -> Vec<History> {
        self.keys().retire_all()
    }

    /// Has every native client write to every shard, and every Redis port take a write. That shows
    /// progress through every node, and no earlier native write can take effect after it.
    pub fn fence(&self, testbed: &mut Testbed) -> Result<()> {
        let clients = self.checked.iter().map(|it| &it.client);
        for (index, client) in clients.chain([&self.unchecked]).enumerate() {
            for shard in (0..client.shards()).map(ShardId::new) {
                let command = Command::Delete { key: b"fence" }.to_vec();
                let what = format!("shard {shard} to take a write of client {index}");
                testbed.insist(&what, || client.write(shard, &command))?;
            }
        }
        self.redis.await_writes(testbed)
    }

    /// Reads a key until that succeeds, and adds the read to its history.
    pub fn read_finally(&self, testbed: &mut Testbed, history: &mut History) -> Result<()> {
        let (request, key, called) = (Request::Read, &history.key, self.turns.now());
        let what = format!("a read of {key}");
        let reply = testbed.insist(&what, || request.submit(&self.unchecked, key))?;
        let record = self.record(self.checked.len(), called, request, &Ok(reply));
        history.records.push(record);
        Ok(())
    }

    /// Removes a key that is done with, so that the table stays small.
    pub fn delete(&self, testbed: &mut Testbed, key: &str) -> Result<()> {
        let (what, key) = (format!("{key} to be deleted"), key.as_bytes());
        let shard = self.unchecked.shard_of(key);
        let command = Command::Delete { key }.to_vec();
        testbed
            .insist(&what, || self.unchecked.write(shard, &command))
            .map(drop)
    }

    fn call_when_due(&self, index: usize, rng: &mut Rng) {
        let CheckedClient { client, depth } = &self.checked[index];
        let hot_place = self.turns.wait(rng);
        let call = |_| {
            let (key, name, request) = self.begin(hot_place, rng);
            (
                key,
                request,
                self.turns.now(),
                request.submit(client, &name),
            )
        };
        for (key, request, called, reply) in Vec::from_iter((0..*depth).map(call)) {
            let record = self.record(index, called, request, &reply.wait());
            self.keys().end(key, record);
        }
    }

    fn call_redis_when_due(&self, client: &mut RedisClient<'_>, depth: usize, rng: &mut Rng) {
        let (hot_place, mut commands) = (self.turns.wait(rng), Vec::new());
        let calls = Vec::from_iter((0..depth).map(|_| {
            let (key, name, request) = self.begin(hot_place, rng);
            commands.extend(resp::encode(request, &name));
            (key, request, self.turns.now())
        }));
        client.send(&commands, rng);
        for (key, request, called) in calls {
            let (ending, error) = client.receive(request);
            let record = Record {
                client: client.id,
                called,
                ended: self.turns.now(),
                request,
                ending,
                error,
            };
            self.keys().end(key, record);
        }
    }

    /// Makes up an operation, and gives its key's name too.
    fn begin(&self, hot_place: usize, rng: &mut Rng) -> (KeyId, String, Request) {
        let place = if rng.bool() { hot_place } else { rng.usize(..) };
        let mut keys = self.keys();
        let (key, request) = keys.begin(&self.unchecked, place, rng);
        (key, keys.name(key).into(), request)
    }

    fn record(&self, client: usize, called: i64, request: Request, result: &Response) -> Record {
        Record {
            client: client as u32,
            called,
            ended: self.turns.now(),
            request,
            ending: Ending::of(result),
            error: result.as_ref().err().map(ClientError::to_string),
        }
    }

    fn keys(&self) -> MutexGuard<'_, Keys> {
        self.keys.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct RaiseOnDrop<'a>(pub &'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
