//! Keys and values in redb. Baton's nodes and the bare stores both run this code.

use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use redb::{Database, Durability, KeyRange, ReadTransaction, TableDefinition, WriteTransaction};
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata};
use xxhash_rust::xxh3::Xxh3;

use super::{Summary, Tally, read_number, write_number};

const VALUES: TableDefinition<u64, &[u8]> = TableDefinition::new("values");
const TALLY: TableDefinition<(), (u64, u64)> = TableDefinition::new("tally");
const PROGRESS: TableDefinition<u64, &[u8]> = TableDefinition::new("progress");

pub struct Store {
    /// All changes since the last commit. It is gone only after a commit has failed.
    transaction: Option<WriteTransaction>,
    database: Database,
    tally: Tally,
}

impl Store {
    /// redb writes out changed pages beyond half of `cache_bytes`, also those of an open transaction
    /// and of lazy commits. So that bounds a restore too, but for a few words for each page.
    pub fn open(dir: &Path, cache_bytes: usize) -> Result<Self> {
        let (path, mut builder) = (dir.join("store.redb"), Database::builder());
        if path.exists() {
            // Every stop here is meant to be clean, and a repair must not pass for a restart.
            builder.set_repair_callback(|repair| repair.abort());
        }
        let database = builder.set_cache_size(cache_bytes).create(path)?;
        let transaction = database.begin_write()?;
        transaction.open_table(VALUES)?;
        let stored = (transaction.open_table(TALLY)?.get(())?).map(|it| it.value());
        let (writes, stamps) = stored.unwrap_or_default();
        Ok(Self {
            transaction: Some(transaction),
            database,
            tally: Tally { writes, stamps },
        })
    }

    fn transaction(&self) -> Result<&WriteTransaction> {
        self.transaction.as_ref().context("a commit has failed")
    }

    /// A value's first eight bytes are its stamp.
    pub fn put(&mut self, key: u64, value: &[u8]) -> Result<()> {
        self.transaction()?.open_table(VALUES)?.insert(key, value)?;
        let stamp = value.first_chunk().copied().unwrap_or_default();
        self.tally.add(u64::from_le_bytes(stamp));
        Ok(())
    }

    /// With a digest of these keys and their values.
    pub fn summary(&self, keys: impl KeyRange<u64>) -> Result<Summary> {
        let (values, mut digest) = (self.transaction()?.open_table(VALUES)?, Xxh3::new());
        for entry in values.range(keys)? {
            let (key, value) = entry?;
            digest.update(&key.value().to_le_bytes());
            digest.update(value.value());
        }
        let (tally, digest) = (self.tally, digest.digest());
        Ok(Summary { tally, digest })
    }

    pub fn progress(&self) -> Result<Vec<(u64, Vec<u8>)>> {
        let progress = self.transaction()?.open_table(PROGRESS)?;
        let records = progress.iter()?.map(|entry| {
            let (key, value) = entry?;
            Ok((key.value(), value.value().to_vec()))
        });
        records.collect()
    }

    pub fn commit<'a>(
        &mut self,
        records: impl IntoIterator<Item = (u64, Option<&'a [u8]>)>,
        durability: Durability,
    ) -> Result<()> {
        let mut transaction = self.transaction.take().context("a commit has failed")?;
        let mut progress = transaction.open_table(PROGRESS)?;
        for (key, value) in records {
            match value {
                Some(value) => progress.insert(key, value)?,
                None => progress.remove(key)?,
            };
        }
        drop(progress);
        let Tally { writes, stamps } = self.tally;
        (transaction.open_table(TALLY)?).insert((), (writes, stamps))?;
        transaction.set_durability(durability)?;
        transaction.commit()?;
        self.transaction = Some(self.database.begin_write()?);
        Ok(())
    }

    /// The state must have just been committed.
    pub fn freeze(&self) -> Result<FrozenStore> {
        let (transaction, tally) = (self.database.begin_read()?, self.tally);
        Ok(FrozenStore { transaction, tally })
    }

    /// Replaces the contents, within the open transaction.
    pub fn restore(&mut self, input: &mut dyn Read) -> Result<()> {
        self.tally = Tally::read(input)?;
        self.transaction()?.delete_table(VALUES)?;
        let (mut values, mut value) = (self.transaction()?.open_table(VALUES)?, Vec::new());
        for _ in 0..read_number(input)? {
            let key = read_number(input)?;
            value.resize(read_number(input)?.try_into()?, 0);
            input.read_exact(&mut value)?;
            values.insert(key, &value[..])?;
        }
        Ok(())
    }
}

pub struct FrozenStore {
    transaction: ReadTransaction,
    tally: Tally,
}

impl FrozenStore {
    pub fn write_to(self, output: &mut dyn Write) -> Result<()> {
        let values = self.transaction.open_table(VALUES)?;
        self.tally.write_to(output)?;
        write_number(values.len()?, output)?;
        for entry in values.iter()? {
            let (key, value) = entry?;
            write_number(key.value(), output)?;
            write_number(value.value().len() as u64, output)?;
            output.write_all(value.value())?;
        }
        Ok(())
    }
}
