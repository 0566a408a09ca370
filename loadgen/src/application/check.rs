//! The linearizability check, with an application's operations and model.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use baton_engine::{Cluster, Schema};

use super::model::{Modelled, Request};
use super::recording::{Clients, HistoryOf};
use super::{Draw, Error, ErrorKind, Model, Recording};
use crate::verify::CHECK_LIMIT;
use crate::verify::checker::{Verdict, check_against, draw_against};
use crate::verify::history::Ending;
use crate::verify::keys::Scope;

const MAX_RATE: u64 = 1_000_000;

type Make<T> = Box<dyn Fn(Draw<'_>) -> T + Send + Sync>;

/// Checks that a running cluster is linearizable against the model `M`.
///
/// Each key has a model and a history of its own, so an operation must concern [`Draw::key`] alone.
/// The keys are new in each run, and stay in the state.
#[must_use]
pub struct Check<M: Model> {
    pub(super) command: Make<<M::Schema as Schema>::Command>,
    pub(super) query: Make<<M::Schema as Schema>::Query>,
    pub(super) scope: Scope,
    pub(super) rate: u64,
    time_limit: Duration,
    page: Option<PathBuf>,
}

/// What a check that has passed has covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The histories that were checked.
    pub histories: u64,
    /// The operations that were answered.
    pub acknowledged: u64,
    /// Those that were certainly not applied.
    pub failed: u64,
    /// The writes whose outcome or reply is not known.
    pub unknown: u64,
}

impl<M: Model> Check<M> {
    /// Two in five operations come from `query`, and so does a final read of each key.
    pub fn new(
        command: impl Fn(Draw<'_>) -> <M::Schema as Schema>::Command + Send + Sync + 'static,
        query: impl Fn(Draw<'_>) -> <M::Schema as Schema>::Query + Send + Sync + 'static,
    ) -> Self {
        Self {
            command: Box::new(command),
            query: Box::new(query),
            scope: Scope::Key,
            rate: 1000,
            time_limit: CHECK_LIMIT,
            page: None,
        }
    }

    /// The most operations a second, over all clients. The default is 1,000.
    pub fn rate(mut self, rate: u64) -> Self {
        self.rate = rate;
        self
    }

    /// Has the model stand for a shard's whole state, which must then be the initial one. Keep such
    /// a run short: the search can take twice as long for each unknown outcome in a history.
    pub fn whole_shards(mut self) -> Self {
        self.scope = Scope::Shard;
        self
    }

    /// How long the search may take for one history. The default is a minute.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = limit;
        self
    }

    /// Has a history that does not pass drawn as a web page, in the file `path`.
    pub fn page(mut self, path: impl Into<PathBuf>) -> Self {
        self.page = Some(path.into());
        self
    }

    /// Keeps clients at work while `meanwhile` runs, and then checks what they saw. `meanwhile` may
    /// inject any faults, and must leave a cluster that serves.
    pub fn run(
        &self,
        cluster: &Cluster,
        meanwhile: impl FnOnce(&Recording) -> Result<(), Box<dyn std::error::Error>>,
    ) -> Result<Summary, Error> {
        if !(1..=MAX_RATE).contains(&self.rate) {
            let message = format!("`rate` must be from 1 to {MAX_RATE}");
            return Err(Error::new(ErrorKind::Usage, message));
        }
        let clients = Clients::new(self, cluster).map_err(Error::of)?;
        let worked = clients.work(|it| meanwhile(it).map_err(|error| anyhow!("{error}")));
        let mut histories = clients.take_histories();
        let summary = Self::count(&histories);
        let has_written = histories.iter().flat_map(|it| &it.records).any(|record| {
            matches!(
                (&*record.request, &record.ending),
                (Request::Write(_), Ending::Acknowledged(_))
            )
        });
        let read = worked.and_then(|()| {
            histories
                .iter_mut()
                .try_for_each(|it| clients.read_finally(it))
        });
        // A violation is the graver finding, and needs no live cluster.
        histories.iter().try_for_each(|it| self.judge(it))?;
        read.map_err(Error::of)?;
        if !has_written {
            let mut records = histories.iter().flat_map(|it| &it.records);
            let why = records.find_map(|it| it.error.as_deref());
            let why = why.unwrap_or("call `Recording::wait_for`");
            let message = format!("no write was acknowledged, so nothing is shown: {why}");
            return Err(Error::new(ErrorKind::Incomplete, message));
        }
        Ok(summary)
    }

    fn count(histories: &[HistoryOf<M::Schema>]) -> Summary {
        let mut summary = Summary {
            histories: histories.len() as u64,
            ..Summary::default()
        };
        for record in histories.iter().flat_map(|it| &it.records) {
            match record.ending {
                Ending::Acknowledged(_) => summary.acknowledged += 1,
                Ending::NotApplied => summary.failed += 1,
                Ending::Applied | Ending::Unknown => summary.unknown += 1,
            }
        }
        summary
    }

    fn judge(&self, history: &HistoryOf<M::Schema>) -> Result<(), Error> {
        let (records, limit) = (&history.records, self.time_limit);
        let (kind, finding) = match check_against::<Modelled<M>>(records, limit) {
            Verdict::Linearizable => return Ok(()),
            Verdict::Violation => (ErrorKind::Violation, "is not linearizable"),
            Verdict::Undecided => (ErrorKind::Undecided, "is undecided within `time_limit`"),
        };
        let evidence = match &self.page {
            None => "call `Check::page` to have it drawn".into(),
            Some(page) => match draw_against::<Modelled<M>>(records, limit, page) {
                Ok(()) => format!("see {}", page.display()),
                Err(error) => format!("cannot write {}: {error}", page.display()),
            },
        };
        let message = format!("the history of key {} {finding}; {evidence}", history.key);
        Err(Error::new(kind, message))
    }
}

impl<M: Model> fmt::Debug for Check<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Check").field(&M::Schema::NAME).finish()
    }
}
