//! A job queue: its state machine, its workers, its webhook and its command line.

use std::io::{self, Read, Write};
use std::{env, net::TcpStream, process::ExitCode, thread, time::Duration};

use Stage::*;
use baton_engine::*;
use redb::*;

pub type Result<T = (), E = MachineError> = std::result::Result<T, E>;
pub type Job = (u64, String); // When it entered its stage, and its unique name.
pub type Found = Option<Job>;

pub const SHARD: ShardId = ShardId::new(0);
const LEASE: Duration = Duration::from_secs(2);
const JOBS: TableDefinition<(u8, Job), ()> = TableDefinition::new("jobs");
const PROGRESS: TableDefinition<u64, Vec<u8>> = TableDefinition::new("progress");

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Stage {
    Waiting,
    Leased,
    Done,
    Announced,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub enum Command {
    Submit(String),
    Take,
    Complete(Job),
    Announce(Job),
    Renew(Job), // From version 2.
}

pub struct Queue<const VERSION: u32 = 2> {
    changes: Option<WriteTransaction>, // All that has been applied since the last commit.
    db: Database,
}

impl<const VERSION: u32> Schema for Queue<VERSION> {
    const NAME: &str = "queue";
    const VERSION: u32 = VERSION;
    type Codec = Serde;
    type Command = Command;
    type Reply = Found;
    type Query = Stage;
    type Answer = Found;
    type Event = (Stage, String);

    fn version_of(command: &Command) -> u32 {
        1 + u32::from(matches!(command, Command::Renew(_)))
    }
}

impl<const VERSION: u32> Queue<VERSION> {
    fn open(shard: &ShardInfo) -> Result<Self> {
        let path = shard.dir().join("queue.redb");
        let db = Database::builder().set_cache_size(32 << 20).create(path)?;
        let changes = Some(db.begin_write()?);
        Ok(Self { changes, db })
    }

    fn table<K: Key, V: Value>(&self, name: TableDefinition<K, V>) -> Result<Table<'_, K, V>> {
        Ok(self.changes.as_ref().ok_or("closed")?.open_table(name)?)
    }

    fn oldest(&self, stage: Stage) -> Result<Found> {
        let (jobs, stage) = (self.table(JOBS)?, stage as u8);
        let mut rows = jobs.range((stage, Job::default())..(stage + 1, Job::default()))?;
        Ok(rows.next().transpose()?.map(|(key, _)| key.value().1))
    }

    fn enter(&self, cx: &mut Cx<Self>, name: String, to: Stage) -> Result<Job> {
        let job = (cx.time().as_millis(), name.clone());
        self.table(JOBS)?.insert((to as u8, job.clone()), ())?;
        Ok(cx.emit(&(to, name)).map(|()| job)?)
    }

    /// A job that has left `from` stays where it is, so a lease that has ended completes nothing.
    fn pass(&self, cx: &mut Cx<Self>, job: Found, from: Stage, to: Stage) -> Result<Found> {
        let Some(job) = job else { return Ok(None) };
        let is_there = (self.table(JOBS)?.remove((from as u8, job.clone()))?).is_some();
        is_there.then(|| self.enter(cx, job.1, to)).transpose()
    }
}

impl<const VERSION: u32> Machine for Queue<VERSION> {
    fn apply(&mut self, cx: &mut Cx<Self>, command: Command) -> Result<Found> {
        match command {
            Command::Submit(name) => self.enter(cx, name, Waiting).map(Some),
            Command::Take => self.pass(cx, self.oldest(Waiting)?, Waiting, Leased),
            Command::Complete(job) => self.pass(cx, Some(job), Leased, Done),
            Command::Announce(job) => self.pass(cx, Some(job), Done, Announced),
            Command::Renew(job) => self.pass(cx, Some(job), Leased, Leased),
        }
    }

    fn query(&self, _: &Context, stage: Stage) -> Result<Found> {
        self.oldest(stage)
    }

    fn next_deadline(&self) -> Result<Option<Timestamp>> {
        Ok((self.oldest(Leased)?).map(|(since, _)| Timestamp::from_millis(since) + LEASE))
    }

    fn advance(&mut self, cx: &mut Cx<Self>) -> Result {
        (self.pass(cx, self.oldest(Leased)?, Leased, Waiting)).map(drop)
    }

    fn snapshot(&self) -> Result<Frozen> {
        let mut rows = self.db.begin_read()?.open_table(JOBS)?.range_owned(..)?;
        Ok(Frozen::new(move |output| {
            rows.try_for_each(|row| Ok(serde_json::to_writer(&mut *output, &row?.0.value())?))
        }))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result {
        let mut jobs = self.table(JOBS)?;
        jobs.retain(|_, ()| false)?;
        let mut keys = serde_json::Deserializer::from_reader(input).into_iter::<(u8, Job)>();
        keys.try_for_each(|key| Ok(jobs.insert(key?, ()).map(drop)?))
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>> {
        let table = self.table(PROGRESS)?;
        let records = (table.iter()?).map(|row| row.map(|(k, v)| (k.value(), v.value())));
        Ok(Some(records.collect::<Result<_, _>>()?))
    }

    fn commit(&mut self, commit: &Commit) -> Result {
        for (key, value) in commit.records() {
            match value {
                Some(value) => drop(self.table(PROGRESS)?.insert(key, value.to_vec())?),
                None => drop(self.table(PROGRESS)?.remove(key)?),
            }
        }
        let mut changes = self.changes.take().ok_or("closed")?;
        if !commit.must_sync() {
            changes.set_durability(Durability::None)?;
        }
        changes.commit()?;
        self.changes = Some(self.db.begin_write()?);
        Ok(())
    }
}

/// Calls `handle` while any job is at `stage`, and otherwise waits for one to get there.
pub fn follow(client: &TypedClient<Queue>, stage: Stage, mut handle: impl FnMut(Job) -> Result) {
    let mut from_a_read = || -> Result {
        let mut events = client.watch(SHARD, client.position(SHARD).wait()?)?;
        loop {
            match client.read(SHARD, &stage).wait()? {
                Some(job) => handle(job)?,
                None => while events.wait()?.1.0 != stage {},
            }
        }
    };
    while let Err(error) = from_a_read() {
        eprintln!("starting again: {error}"); // For one, when the stream has overtaken it.
        thread::sleep(Duration::from_millis(100));
    }
}

pub fn work(client: &TypedClient<Queue>, perform: fn(&str)) -> Result {
    if let Some(job) = client.write(SHARD, &Command::Take).wait()? {
        perform(&job.1);
        client.write(SHARD, &Command::Complete(job)).wait()?;
    }
    Ok(())
}

/// Posts a completed job, and only then records that, so each is posted at least once.
fn announce(client: &TypedClient<Queue>, role: &mut RoleWatch, to: &str, job: Job) -> Result {
    let Role::Coordinator(token) = role.get() else {
        role.wait();
        return Ok(());
    };
    let (mut http, name) = (TcpStream::connect(to)?, &job.1);
    http.set_read_timeout(Some(Duration::from_secs(5)))?;
    write!(http, "POST /done HTTP/1.0\r\nFencing-Token: {token}\r\n")?;
    write!(http, "Content-Length: {}\r\n\r\n{name}", name.len())?;
    match io::read_to_string(http)?.split(' ').nth(1) {
        Some("200") => Ok((client.write(SHARD, &Command::Announce(job)).wait()).map(drop)?),
        status => Err(format!("the webhook has answered {status:?}").into()),
    }
}

pub fn main<const VERSION: u32>() -> ExitCode {
    let start = |node: &Node| {
        let (worker, hook, mut role) = (node.client()?, node.client()?, node.role(SHARD));
        let to = env::var("QUEUE_WEBHOOK").or(Err("set QUEUE_WEBHOOK to a host:port"))?;
        thread::spawn(move || follow(&worker, Waiting, |_| work(&worker, |it| println!("{it}"))));
        thread::spawn(move || follow(&hook, Done, |job| announce(&hook, &mut role, &to, job)));
        Ok(())
    };
    let queue = Application::new(Queue::<VERSION>::open);
    Commands::new(queue).name("queue").on_start(start).run()
}
