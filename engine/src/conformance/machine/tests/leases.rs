//! Named leases on redb, with one flaw or none.

use std::io::Read;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use crate::{Commit, Context, Cx, Frozen, Machine, MachineError, Schema, Serde};
use crate::{ShardInfo, Timestamp};

const LEASES: TableDefinition<&str, u64> = TableDefinition::new("leases");
const PROGRESS: TableDefinition<u64, &[u8]> = TableDefinition::new("progress");

type Result<T> = std::result::Result<T, MachineError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    None,
    CommitsInApply,
    /// A kill loses these commits, and only a stop shows them.
    CommitsLazilyInApply,
    DropsRecords,
    KeepsRemovedRecords,
    NeverSyncs,
    RestoreMerges,
    RestoreCommits,
    RestoreCommitsItsClearing,
    QueriesOnlyCommitted,
    NumbersEventsGlobally,
    SnapshotOmitsOne,
    FailsOnRelease,
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    /// For this many seconds.
    Take(String, u64),
    /// From version 2.
    Release(String),
    /// From a version that does not exist.
    Steal,
}

pub struct Leases {
    open: Option<redb::WriteTransaction>,
    database: Database,
    flaw: Flaw,
}

impl Leases {
    pub fn open(shard: &ShardInfo, flaw: Flaw) -> Result<Self> {
        let database = Database::create(shard.dir().join("leases.redb"))?;
        let open = Some(database.begin_write()?);
        Ok(Self {
            open,
            database,
            flaw,
        })
    }

    fn transaction(&self) -> &redb::WriteTransaction {
        self.open.as_ref().unwrap()
    }

    fn finish(&mut self, durability: Durability) -> Result<()> {
        let mut transaction = self.open.take().unwrap();
        transaction.set_durability(durability)?;
        transaction.commit()?;
        self.open = Some(self.database.begin_write()?);
        Ok(())
    }

    fn all(&self) -> Result<Vec<(String, u64)>> {
        list(&self.transaction().open_table(LEASES)?)
    }
}

fn list(table: &impl ReadableTable<&'static str, u64>) -> Result<Vec<(String, u64)>> {
    let rows = table.iter()?;
    rows.map(|row| Ok(row.map(|(name, end)| (name.value().into(), end.value()))?))
        .collect()
}

impl Schema for Leases {
    const NAME: &str = "leases";
    const VERSION: u32 = 2;
    type Codec = Serde;
    type Command = Command;
    /// Whether the lease was held before.
    type Reply = bool;
    type Query = ();
    type Answer = Vec<(String, u64)>;
    type Event = String;

    fn version_of(command: &Command) -> u32 {
        match command {
            Command::Take(..) => 1,
            Command::Release(_) => 2,
            Command::Steal => 3,
        }
    }
}

impl Machine for Leases {
    fn apply(&mut self, cx: &mut Cx<'_, Self>, command: Command) -> Result<bool> {
        static NUMBER: AtomicU64 = AtomicU64::new(0);
        let mut leases = self.transaction().open_table(LEASES)?;
        let was_held = match command {
            Command::Take(name, seconds) => {
                cx.emit(&match self.flaw {
                    Flaw::NumbersEventsGlobally => NUMBER.fetch_add(1, Relaxed).to_string(),
                    _ => format!("{name} taken"),
                })?;
                let end = cx.time() + Duration::from_secs(seconds);
                leases.insert(&*name, end.as_millis())?.is_some()
            }
            Command::Release(name) if self.flaw != Flaw::FailsOnRelease => {
                leases.remove(&*name)?.is_some()
            }
            _ => return Err("not today".into()),
        };
        drop(leases);
        match self.flaw {
            Flaw::CommitsInApply => self.finish(Durability::Immediate)?,
            Flaw::CommitsLazilyInApply => self.finish(Durability::None)?,
            _ => {}
        }
        Ok(was_held)
    }

    fn query(&self, _: &Context, (): ()) -> Result<Self::Answer> {
        match self.flaw {
            Flaw::QueriesOnlyCommitted => list(&self.database.begin_read()?.open_table(LEASES)?),
            _ => self.all(),
        }
    }

    fn next_deadline(&self) -> Result<Option<Timestamp>> {
        let first = self.all()?.into_iter().map(|(_, end)| end).min();
        Ok(first.map(Timestamp::from_millis))
    }

    fn advance(&mut self, cx: &mut Cx<'_, Self>) -> Result<()> {
        for (name, end) in self.all()? {
            if end <= cx.time().as_millis() {
                self.transaction().open_table(LEASES)?.remove(&*name)?;
                cx.emit(&format!("{name} expired"))?;
            }
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Frozen> {
        let skipped = usize::from(self.flaw == Flaw::SnapshotOmitsOne);
        let leases = self.database.begin_read()?.open_table(LEASES)?;
        Ok(Frozen::new(move |output| {
            let rows = Vec::from_iter(list(&leases)?.into_iter().skip(skipped));
            Ok(serde_json::to_writer(output, &rows)?)
        }))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<()> {
        if self.flaw != Flaw::RestoreMerges {
            self.transaction().delete_table(LEASES)?;
        }
        if self.flaw == Flaw::RestoreCommitsItsClearing {
            self.finish(Durability::None)?;
        }
        for (name, end) in serde_json::from_reader::<_, Vec<(String, u64)>>(input)? {
            self.transaction().open_table(LEASES)?.insert(&*name, end)?;
        }
        match self.flaw {
            Flaw::RestoreCommits => self.finish(Durability::Immediate),
            _ => Ok(()),
        }
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>> {
        let table = self.transaction().open_table(PROGRESS)?;
        let rows = table.iter()?;
        let rows = rows.map(|row| Ok(row.map(|(key, value)| (key.value(), value.value().into()))?));
        rows.collect::<Result<_>>().map(Some)
    }

    fn commit(&mut self, commit: &Commit) -> Result<()> {
        let mut table = self.transaction().open_table(PROGRESS)?;
        for (index, (key, value)) in commit.records().enumerate() {
            match (value, self.flaw) {
                (Some(_), Flaw::DropsRecords) if index > 0 => {}
                (None, Flaw::KeepsRemovedRecords) => {}
                (Some(value), _) => drop(table.insert(key, value)?),
                (None, _) => drop(table.remove(key)?),
            }
        }
        drop(table);
        self.finish(match commit.must_sync() && self.flaw != Flaw::NeverSyncs {
            true => Durability::Immediate,
            false => Durability::None,
        })
    }
}
