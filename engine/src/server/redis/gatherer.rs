//! Gathering the series of a thread's connections into runs.

use baton_core::protocol::{MAX_RUN_ITEMS, RunBuilder};
use baton_table::redis::Series;
use baton_tuning::ShardId;

use super::mail::{Mail, Mailboxes, Requester, RunInfo};
use super::shard_ops::Path;

/// A run closes at this size, so that its shard applies it in a short time.
const RUN_BYTES: usize = 64 << 10;

/// The most room for answers in one run, unless one series alone needs more.
const RUN_ROOM: usize = (2 << 20) - (64 << 10);

/// It holds only the runs of the current pass, so a shard that gets none costs it nothing.
pub(super) struct Gatherer {
    open: Vec<OpenRun>,
    /// By shard and path, where its run is in `open`.
    places: Vec<[Option<u16>; 2]>,
    scratch: Vec<u8>,
}

struct OpenRun {
    shard: ShardId,
    path: Path,
    series: RunBuilder,
    info: RunInfo,
}

impl Gatherer {
    pub fn new(shards: u16) -> Self {
        Self {
            open: Vec::new(),
            places: vec![[None; 2]; shards.into()],
            scratch: Vec::new(),
        }
    }

    pub fn add(
        &mut self,
        shard: ShardId,
        path: Path,
        series: &Series<'_>,
        from: Requester,
        mail: &Mailboxes,
    ) {
        let place = self.places[usize::from(shard.get())][path as usize].get_or_insert_with(|| {
            let (series, info) = Default::default();
            self.open.push(OpenRun {
                shard,
                path,
                series,
                info,
            });
            self.open.len() as u16 - 1
        });
        let run = &mut self.open[usize::from(*place)];
        self.scratch.clear();
        series.encode(&mut self.scratch);
        if run.series.count() == MAX_RUN_ITEMS
            || run.series.bytes() + self.scratch.len() > RUN_BYTES
            || run.info.room + series.room > RUN_ROOM
        {
            run.post(mail);
        }
        run.series.push(&self.scratch);
        run.info.requesters.push(from);
        run.info.room += series.room;
    }

    /// Ends a pass: what it has gathered goes out.
    pub fn post(&mut self, mail: &Mailboxes) {
        for mut run in self.open.drain(..) {
            self.places[usize::from(run.shard.get())][run.path as usize] = None;
            run.post(mail);
        }
    }
}

impl OpenRun {
    fn post(&mut self, mail: &Mailboxes) {
        if self.series.count() > 0 {
            let info = RunInfo {
                thread: mail.me(),
                ..std::mem::take(&mut self.info)
            };
            let run = Mail::Run(self.shard, self.path, self.series.finish(), info);
            mail.post(mail.thread_of(self.shard), run);
        }
    }
}
