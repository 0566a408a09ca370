//! The ledger again, with its texts in a real store in the shard's directory.

use std::io::Read;

use baton_engine::*;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition,
};

use crate::ledger::{Command, Query};

const TEXTS: TableDefinition<u64, &str> = TableDefinition::new("texts");
const PROGRESS: TableDefinition<u64, &[u8]> = TableDefinition::new("progress");

pub fn application() -> Application {
    Application::new(Stored::open)
}

struct Stored {
    database: Database,
    texts: Vec<String>,
    /// Whether the stored texts are no longer the first of `texts`.
    is_replaced: bool,
}

impl Stored {
    fn open(shard: &ShardInfo) -> Result<Self, MachineError> {
        let database = Database::create(shard.dir().join("ledger.redb"))?;
        let transaction = database.begin_write()?;
        drop((
            transaction.open_table(TEXTS)?,
            transaction.open_table(PROGRESS)?,
        ));
        transaction.commit()?;
        Ok(Self {
            texts: read_texts(&database.begin_read()?)?,
            database,
            is_replaced: false,
        })
    }
}

fn read_texts(transaction: &ReadTransaction) -> Result<Vec<String>, MachineError> {
    let table = transaction.open_table(TEXTS)?;
    (table.iter()?.map(|row| Ok(row?.1.value().to_owned()))).collect()
}

impl Schema for Stored {
    const NAME: &str = "ledger";
    type Codec = Serde;
    type Command = Command;
    type Reply = usize;
    type Query = Query;
    type Answer = Vec<String>;
    type Event = String;
}

impl Machine for Stored {
    fn apply(&mut self, cx: &mut Cx<Self>, command: Command) -> Result<usize, MachineError> {
        let Command::Add(text) = command else {
            panic!("a poisonous command");
        };
        cx.emit(&text)?;
        self.texts.push(text);
        Ok(self.texts.len())
    }

    fn query(&self, _: &Context, _: Query) -> Result<Vec<String>, MachineError> {
        Ok(self.texts.clone())
    }

    /// It is read only when it is written out, so the store must still be open then.
    fn snapshot(&self) -> Result<Frozen, MachineError> {
        let transaction = self.database.begin_read()?;
        Ok(Frozen::new(move |output| {
            Ok(serde_json::to_writer(output, &read_texts(&transaction)?)?)
        }))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        (self.texts, self.is_replaced) = (serde_json::from_reader(input)?, true);
        Ok(())
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        let table = self.database.begin_read()?.open_table(PROGRESS)?;
        let records = (table.iter()?)
            .map(|row| row.map(|(key, value)| (key.value(), value.value().to_vec())));
        Ok(Some(records.collect::<Result<_, _>>()?))
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        let transaction = self.database.begin_write()?;
        if std::mem::take(&mut self.is_replaced) {
            transaction.delete_table(TEXTS)?;
        }
        let (mut texts, mut progress) = (
            transaction.open_table(TEXTS)?,
            transaction.open_table(PROGRESS)?,
        );
        for (number, text) in (0..).zip(&self.texts).skip(texts.len()? as usize) {
            texts.insert(number, text.as_str())?;
        }
        for (key, value) in commit.records() {
            match value {
                Some(value) => progress.insert(key, value)?,
                None => progress.remove(key)?,
            };
        }
        drop((texts, progress));
        Ok(transaction.commit()?)
    }
}
