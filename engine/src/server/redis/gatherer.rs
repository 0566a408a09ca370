//! Gathering the series of a thread's connections into runs.

use std::time::Duration;

use baton_client::internal::{GroupCommit, Groups};
use baton_core::protocol::{MAX_RUN_ITEMS, RunBuilder};
use baton_table::redis::Series;
use baton_tuning::ShardId;

use super::mail::{Mail, Mailboxes, Requester, RunInfo};
use super::shard_ops::Path;

/// A run closes at this size, so that its shard applies it in a short time.
const RUN_BYTES: usize = 64 << 10;

/// The most room for answers in one run, unless one series alone needs more.
const RUN_ROOM: usize = (2 << 20) - (64 << 10);

/// It goes through the open runs alone, so a shard that gets none costs it no time.
pub(super) struct Gatherer {
    open: Vec<OpenRun>,
    shards: Vec<ShardRuns>,
    scratch: Vec<u8>,
    /// When the current pass began.
    now: Duration,
}

#[derive(Clone)]
struct ShardRuns {
    /// By path, where the run is in `open`.
    places: [Option<u16>; 2],
    /// Of the series that go through the log.
    group: GroupCommit,
}

struct OpenRun {
    series: RunBuilder,
    info: RunInfo,
}

impl Gatherer {
    pub fn new(shards: u16) -> Self {
        let shard = ShardRuns {
            places: [None; 2],
            group: GroupCommit::new(Groups::Two),
        };
        Self {
            open: Vec::new(),
            shards: vec![shard; shards.into()],
            scratch: Vec::new(),
            now: Duration::ZERO,
        }
    }

    pub fn begin_pass(&mut self, now: Duration) {
        self.now = now;
    }

    pub fn add(
        &mut self,
        shard: ShardId,
        path: Path,
        series: &Series<'_>,
        from: Requester,
        mail: &Mailboxes,
    ) {
        let ShardRuns { places, group } = &mut self.shards[usize::from(shard.get())];
        let place = places[path as usize].get_or_insert_with(|| {
            let (series, info) = (RunBuilder::default(), RunInfo::new(mail.me(), shard, path));
            self.open.push(OpenRun { series, info });
            self.open.len() as u16 - 1
        });
        let run = &mut self.open[usize::from(*place)];
        self.scratch.clear();
        series.encode(&mut self.scratch);
        let is_full = run.series.count() == MAX_RUN_ITEMS
            || run.series.bytes() + self.scratch.len() > RUN_BYTES
            || run.info.room + series.room > RUN_ROOM;
        if is_full && run.series.count() > 0 {
            run.post(mail);
            if path == Path::Log {
                group.on_sent(self.now);
            }
        }
        run.series.push(&self.scratch);
        run.info.requesters.push(from);
        run.info.room += series.room;
        if path == Path::Log {
            group.add(self.scratch.len());
        }
    }

    /// Ends a pass: what has gathered goes out, but for writes that wait for the rest of their group.
    pub fn post(&mut self, mail: &Mailboxes) {
        let mut kept = 0;
        self.open.retain_mut(|run| {
            let (shard, path) = (run.info.shard, run.info.path);
            let ShardRuns { places, group } = &mut self.shards[usize::from(shard.get())];
            let must_wait = path == Path::Log && !group.release(self.now);
            places[path as usize] = must_wait.then_some(kept);
            kept += u16::from(must_wait);
            if !must_wait {
                run.post(mail);
            }
            must_wait
        });
    }

    /// A run that it had posted has been answered, or has failed.
    pub fn on_ended(&mut self, run: &RunInfo) {
        if run.path == Path::Log {
            let group = &mut self.shards[usize::from(run.shard.get())].group;
            group.on_ended(self.now, run.requesters.len());
        }
    }

    /// When to post even if nothing wakes the task.
    pub fn deadline(&self) -> Option<Duration> {
        let group = |run: &OpenRun| &self.shards[usize::from(run.info.shard.get())].group;
        (self
            .open
            .iter()
            .filter_map(|it| group(it).deadline(self.now)))
        .min()
    }
}

impl OpenRun {
    fn post(&mut self, mail: &Mailboxes) {
        let next = RunInfo::new(self.info.thread, self.info.shard, self.info.path);
        let info = std::mem::replace(&mut self.info, next);
        mail.post(
            mail.thread_of(info.shard),
            Mail::Run(self.series.finish(), info),
        );
    }
}
