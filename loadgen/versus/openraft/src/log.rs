//! The log store, on raft-log. Every append is synced.

use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, RwLock};
use std::{fmt, io, time::Duration};

use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{BasicNode, EntryPayload, LogIdOptionExt};
use raft_log::{RaftLog, api::raft_log_writer::RaftLogWriter, codeq};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::oneshot;

use crate::types::{C, Cmd};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Bin<T>(T);

impl<T: Serialize> codeq::Encode for Bin<T> {
    fn encode<W: io::Write>(&self, mut w: W) -> io::Result<usize> {
        // One write per value, since the checksum is slow on tiny pieces.
        let n = bincode::serialized_size(&self.0).map_err(io::Error::other)? as usize;
        let mut small = [0; 128];
        if n <= small.len() {
            bincode::serialize_into(&mut small[..], &self.0).map_err(io::Error::other)?;
            w.write_all(&small[..n])?;
        } else {
            bincode::serialize_into(w, &self.0).map_err(io::Error::other)?;
        }
        Ok(n)
    }
}

impl<T: DeserializeOwned> codeq::Decode for Bin<T> {
    fn decode<R: io::Read>(r: R) -> io::Result<Self> {
        bincode::deserialize_from(r).map(Bin).map_err(|e| match *e {
            bincode::ErrorKind::Io(e) => e,
            e => io::Error::other(e),
        })
    }
}

enum Done {
    Append(IOFlushed<C>),
    Vote(oneshot::Sender<io::Result<()>>),
}

impl raft_log::Callback for Done {
    fn send(self, res: io::Result<()>) {
        match self {
            Done::Append(c) => c.io_completed(res),
            Done::Vote(tx) => drop(tx.send(res)),
        }
    }
}

#[derive(Debug, Default, Clone, PartialEq, Eq)]
struct Wal;

impl raft_log::Types for Wal {
    type LogId = Bin<LogIdOf<C>>;
    type LogPayload = Bin<EntryPayload<Cmd, u64, BasicNode>>;
    type Vote = Bin<VoteOf<C>>;
    type Callback = Done;
    type UserData = Bin<()>;
    fn log_index(id: &Self::LogId) -> u64 {
        id.0.index
    }
    fn payload_size(p: &Self::LogPayload) -> u64 {
        match &p.0 {
            EntryPayload::Normal(Cmd::Many(b)) => b.len() as u64,
            _ => 16,
        }
    }
}

#[derive(Clone)]
pub struct Log(Arc<RwLock<RaftLog<Wal>>>);

impl Log {
    /// raft-log gathers writes for `flush_wait` before each sync.
    pub fn open(dir: &str, flush_wait: Duration) -> io::Result<Self> {
        std::fs::create_dir_all(dir)?;
        let mut config = raft_log::Config::new(dir);
        config.wal.flush_batch_wait = Some(flush_wait);
        config.wal.chunk_max_size = Some(32 << 20);
        config.wal.chunk_max_records = Some(100_000);
        config.log_cache_capacity = Some(64 << 20);
        config.log_cache_max_items = Some(1_000_000);
        Ok(Self(Arc::new(RwLock::new(RaftLog::open(Arc::new(
            config,
        ))?))))
    }
}

/// Keeps dropping the files in `dir` from the page cache. The log is never purged, and a virtual
/// machine is slow to find it ever more fresh pages.
pub fn keep_uncached(dir: &str, period: Duration) -> io::Result<()> {
    loop {
        std::thread::sleep(period);
        let mut files = Vec::from_iter(std::fs::read_dir(dir)?.flatten().map(|it| it.path()));
        files.retain(|path| path.extension().is_some_and(|it| it == "wal"));
        files.sort();
        for path in files.iter().rev().take(2) {
            let file = std::fs::File::open(path)?;
            // Dropping the end would have the next append read it back.
            let old = file.metadata()?.len().saturating_sub(1 << 20);
            if let Some(old) = std::num::NonZeroU64::new(old) {
                rustix::fs::fadvise(&file, 0, Some(old), rustix::fs::Advice::DontNeed)?;
            }
        }
    }
}

impl RaftLogReader<C> for Log {
    async fn try_get_log_entries<RB: RangeBounds<u64> + Clone + fmt::Debug + Send>(
        &mut self,
        r: RB,
    ) -> io::Result<Vec<EntryOf<C>>> {
        let start = match r.start_bound() {
            Bound::Included(&n) => n,
            Bound::Excluded(&n) => n + 1,
            Bound::Unbounded => 0,
        };
        let end = match r.end_bound() {
            Bound::Included(&n) => n + 1,
            Bound::Excluded(&n) => n,
            Bound::Unbounded => u64::MAX,
        };
        let log = self.0.read().unwrap();
        log.read(start, end)
            .map(|e| {
                e.map(|(id, p)| openraft::Entry {
                    log_id: id.0,
                    payload: p.0,
                })
            })
            .collect()
    }
    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<C>>> {
        Ok(self.0.read().unwrap().log_state().vote().map(|v| v.0))
    }
}

impl RaftLogStorage<C> for Log {
    type LogReader = Self;
    async fn get_log_state(&mut self) -> io::Result<LogState<C>> {
        let log = self.0.read().unwrap();
        let s = log.log_state();
        Ok(LogState {
            last_purged_log_id: s.purged().map(|i| i.0),
            last_log_id: s.last().map(|i| i.0),
        })
    }
    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }
    async fn save_vote(&mut self, vote: &VoteOf<C>) -> io::Result<()> {
        let (tx, rx) = oneshot::channel();
        {
            let mut log = self.0.write().unwrap();
            log.save_vote(Bin(*vote))?;
            log.flush(true, Some(Done::Vote(tx)))?;
        }
        rx.await.map_err(io::Error::other)?
    }
    async fn append<I: IntoIterator<Item = EntryOf<C>> + Send>(
        &mut self,
        entries: I,
        done: IOFlushed<C>,
    ) -> io::Result<()> {
        let mut log = self.0.write().unwrap();
        log.append(entries.into_iter().map(|e| (Bin(e.log_id), Bin(e.payload))))?;
        log.flush(true, Some(Done::Append(done)))
    }
    async fn truncate_after(&mut self, last: Option<LogIdOf<C>>) -> io::Result<()> {
        let mut log = self.0.write().unwrap();
        if last.next_index() < log.log_state().last().map(|i| i.0).next_index() {
            log.truncate(last.next_index())?;
        }
        Ok(())
    }
    async fn purge(&mut self, _: LogIdOf<C>) -> io::Result<()> {
        unreachable!("snapshots are off")
    }
}
