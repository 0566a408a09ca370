//! The clients of a check, and the histories that they record.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use baton_engine::{Client, ClientError, Cluster, Codec, Reply, Schema};
use fastrand::Rng;

use super::model::{Request, RequestOf, Response, ResponseOf};
use super::{Check, Draw, Error, Model, wire};
use crate::interrupt::{Probe, wait_for};
use crate::load::Kind;
use crate::run::check_machine;
use crate::verify::clients::{CheckedClient, RaiseOnDrop, Turns};
use crate::verify::history::{Ending, History, Record};
use crate::verify::keys::Keys;

/// For how long a cluster may fail to serve, where it must.
const PATIENCE: Duration = Duration::from_secs(60);
const READ_PERCENT: u8 = 40;

pub(super) type HistoryOf<S> = History<RequestOf<S>, ResponseOf<S>>;
type RecordOf<S> = Record<RequestOf<S>, ResponseOf<S>>;
type KeysOf<S> = Keys<RequestOf<S>, ResponseOf<S>>;

/// The clients of a [`Check`], while they are at work.
#[derive(Debug, Default)]
pub struct Recording {
    acknowledged: AtomicU64,
    last_error: Mutex<Option<String>>,
}

impl Recording {
    /// Blocks until `count` more operations have been acknowledged. It fails if none is for a minute.
    pub fn wait_for(&self, count: u64) -> Result<(), Error> {
        let mut seen = self.acknowledged.load(Relaxed);
        let goal = seen.saturating_add(count);
        while seen < goal {
            let probe = || {
                Ok(match self.acknowledged.load(Relaxed) {
                    now if now > seen => Probe::Ready(now),
                    _ => Probe::Pending(lock(&self.last_error).clone().unwrap_or_default()),
                })
            };
            seen =
                wait_for("an operation to be acknowledged", PATIENCE, probe).map_err(Error::of)?;
        }
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Clients<'a, M: Model> {
    check: &'a Check<M>,
    checked: Vec<CheckedClient>,
    /// It makes the final reads.
    reader: Client,
    keys: Mutex<KeysOf<M::Schema>>,
    turns: Turns,
    draws: AtomicU64,
    recording: Recording,
}

/// An operation under way.
struct Call<S: Schema> {
    request: RequestOf<S>,
    called: i64,
    reply: Reply,
}

impl<'a, M: Model> Clients<'a, M> {
    pub fn new(check: &'a Check<M>, cluster: &Cluster) -> Result<Self> {
        let builder = Client::builder(cluster).machine(M::Schema::NAME);
        let checked = CheckedClient::all(cluster, &builder)?;
        let per_turn = checked.iter().map(|it| it.depth).sum();
        // Keys of an earlier run would not be in their initial state.
        let prefix = format!("check-{:012x}", fastrand::u64(..1 << 48));
        let clients = Self {
            check,
            checked,
            reader: builder.clone().timeout(Duration::from_secs(3)).build()?,
            keys: Mutex::new(Keys::new(prefix, check.scope)),
            turns: Turns::new(Instant::now(), per_turn, check.rate),
            draws: AtomicU64::new(0),
            recording: Recording::default(),
        };
        check_machine(builder, &clients.make(Kind::Read, "probe")?.1, PATIENCE)?;
        Ok(clients)
    }

    /// Keeps the clients at work while `meanwhile` runs, and returns when all their calls have ended.
    pub fn work(&self, meanwhile: impl FnOnce(&Recording) -> Result<()>) -> Result<()> {
        let stop = &AtomicBool::new(false);
        thread::scope(|scope| {
            // Also on a panic, or the scope would never end.
            let stopper = RaiseOnDrop(stop);
            let spawn = |index| {
                thread::Builder::new().spawn_scoped(scope, move || -> Result<()> {
                    let mut rng = Rng::new();
                    while !stop.load(Relaxed) {
                        self.call_when_due(index, &mut rng)?;
                    }
                    Ok(())
                })
            };
            let threads = (0..self.checked.len()).map(spawn);
            let threads = threads.collect::<Result<Vec<_>, _>>()?;
            let result = meanwhile(&self.recording);
            drop(stopper);
            for thread in threads {
                (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            result
        })
    }

    pub fn take_histories(&self) -> Vec<HistoryOf<M::Schema>> {
        lock(&self.keys).retire_all()
    }

    /// Reads a key until that succeeds, which shows whether its writes have lasted.
    pub fn read_finally(&self, history: &mut HistoryOf<M::Schema>) -> Result<()> {
        let record = wait_for("a final read", PATIENCE, || {
            let call = self.call(&self.reader, Kind::Read, &history.key)?;
            let record = self.finish(self.checked.len(), call);
            Ok(match record.error {
                Some(error) => Probe::Pending(error),
                None => Probe::Ready(record),
            })
        })?;
        history.records.push(record);
        Ok(())
    }

    fn call_when_due(&self, index: usize, rng: &mut Rng) -> Result<()> {
        let CheckedClient { client, depth } = &self.checked[index];
        let (hot_place, mut calls) = (self.turns.wait(rng), Vec::new());
        let made = (0..*depth).try_for_each(|_| {
            let place = if rng.bool() { hot_place } else { rng.usize(..) };
            let is_read = rng.u8(..100) < READ_PERCENT;
            let kind = if is_read { Kind::Read } else { Kind::Write };
            let mut keys = lock(&self.keys);
            let key = keys.open(client, place);
            let name = keys.name(key).to_owned();
            drop(keys);
            calls.push((key, self.call(client, kind, &name)?));
            Ok(())
        });
        // What has been sent belongs in its history, whatever became of the rest.
        for (key, call) in calls {
            let record = self.finish(index, call);
            match &record.error {
                None => drop(self.recording.acknowledged.fetch_add(1, Relaxed)),
                error => lock(&self.recording.last_error).clone_from(error),
            }
            lock(&self.keys).close(key, record);
        }
        made
    }

    fn make(&self, kind: Kind, key: &str) -> Result<(RequestOf<M::Schema>, Vec<u8>)> {
        let (index, value) = (
            self.draws.fetch_add(1, Relaxed),
            &fastrand::u64(..).to_le_bytes(),
        );
        let (draw, mut item) = (Draw { index, key, value }, Vec::new());
        let request = match kind {
            Kind::Write => Request::Write((self.check.command)(draw)),
            Kind::Read => Request::Read((self.check.query)(draw)),
        };
        let encoded = match &request {
            Request::Write(command) => wire::put_command::<M::Schema>(command, &mut item),
            Request::Read(query) => wire::put_query::<M::Schema>(query, &mut item),
        };
        encoded.with_context(|| format!("cannot encode {request:?}"))?;
        Ok((Arc::new(request), item))
    }

    fn call(&self, client: &Client, kind: Kind, key: &str) -> Result<Call<M::Schema>> {
        let ((request, item), shard) = (self.make(kind, key)?, client.shard_of(key.as_bytes()));
        Ok(Call {
            request,
            called: self.turns.now(),
            reply: match kind {
                Kind::Write => client.write(shard, &item),
                Kind::Read => client.read(shard, &item),
            },
        })
    }

    fn finish(&self, client: usize, call: Call<M::Schema>) -> RecordOf<M::Schema> {
        let result = call.reply.wait();
        let ended = self.turns.now();
        let mut error = result.as_ref().err().map(ClientError::to_string);
        let ending = Ending::read(&result, |item| {
            match respond::<M::Schema>(&call.request, item) {
                Ok(response) => Ending::Acknowledged(response),
                Err(rejection) => {
                    error = Some(rejection.into());
                    Ending::NotApplied
                }
            }
        });
        Record {
            client: client as u32,
            called: call.called,
            ended,
            request: call.request,
            ending,
            error,
        }
    }
}

fn respond<S: Schema>(request: &RequestOf<S>, item: &[u8]) -> Result<ResponseOf<S>, &'static str> {
    let response = match **request {
        Request::Write(_) => {
            S::Codec::decode(wire::open::<S>(Kind::Write, item)?).map(Response::Reply)
        }
        Request::Read(_) => {
            S::Codec::decode(wire::open::<S>(Kind::Read, item)?).map(Response::Answer)
        }
    };
    Ok(Arc::new(response.unwrap_or_else(|error| {
        Response::Malformed(error.to_string())
    })))
}
