//! What a failed run leaves beside the nodes' logs and data, and the fault log.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};

use baton_engine::Admin;
use serde::Serialize;

use super::history::{History, Record};
use super::summary::Summary;
use crate::testbed::Testbed;

#[derive(Serialize)]
struct Line<'a> {
    key: &'a str,
    #[serde(flatten)]
    record: &'a Record,
}

pub(super) fn write(testbed: &Testbed, histories: &[History], summary: &Summary) -> io::Result<()> {
    let dir = testbed.dir();
    let mut file = BufWriter::new(File::create(dir.join("history.jsonl"))?);
    for History { key, records } in histories {
        let mut records = Vec::from_iter(records);
        records.sort_by_key(|record| record.called);
        for record in records {
            serde_json::to_writer(&mut file, &Line { key, record })?;
            writeln!(file)?;
        }
    }
    file.flush()?;
    let summary = serde_json::to_vec_pretty(summary)?;
    fs::write(dir.join("summary.json"), summary)?;
    let status = Admin::new(testbed.cluster()).status();
    fs::write(dir.join("status.txt"), format!("{status:#?}\n"))
}
