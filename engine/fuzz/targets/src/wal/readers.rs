//! A log's readers hand out only records whose checksums hold, and agree with each other.

use std::path::Path;

use baton_wal::{Error, Loss, MAX_RECORD_BYTES, Position, Reader, Replayed, Report};
use baton_wal::{Scrubbed, Scrubber, inspect, survey};

use super::files::{Files, ID};
use crate::bounds::in_memory;
use crate::scratch;

/// A reader makes room for a record before it reads it, and its last buffer goes only then.
const MOST_MEMORY: usize = 2 * MAX_RECORD_BYTES + (2 << 20);

/// What a survey meets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Met {
    Record(Position),
    Damage(Loss),
}

/// Returns what a survey meets, unless it refuses the log.
pub fn check(files: &Files, anywhere: Position) -> Option<Vec<Met>> {
    let scratch = scratch::dir();
    let dir = scratch.path();
    files.write(dir);
    in_memory(MOST_MEMORY, || {
        let (met, report) = check_survey(dir, files);
        let positions = Vec::from_iter(met.iter().filter_map(|met| match met {
            Met::Record(at) => Some(*at),
            Met::Damage(_) => None,
        }));
        assert!(positions.is_sorted_by(|a, b| a < b), "{positions:?}");
        check_inspect(dir, files, &met, report.as_ref());
        check_reader(dir, files, &positions, anywhere);
        if let (Some(&first), Some(&last)) = (positions.first(), positions.last()) {
            check_scrubber(Scrubber::new(dir, ID, first..=last), dir);
        }
        report.map(|_| met)
    })
}

fn check_survey(dir: &Path, files: &Files) -> (Vec<Met>, Option<Report>) {
    let (mut met, mut records, mut bytes) = (Vec::new(), 0, 0);
    let report = survey(dir, ID, |replayed| match replayed {
        Replayed::Record(at, record) => {
            assert_eq!(files.record(at), Some(record));
            (records, bytes) = (records + 1, bytes + record.len() as u64);
            met.push(Met::Record(at));
        }
        Replayed::Damage(damage) => {
            assert!(damage.file.starts_with(dir), "{damage}");
            met.push(Met::Damage(damage.loss));
        }
    });
    match &report {
        Ok(report) => assert_eq!((report.records, report.bytes), (records, bytes)),
        Err(Error::WrongLog { .. } | Error::UnknownVersion { .. }) => {}
        Err(error) => panic!("a survey has stopped: {error}"),
    }
    (met, report.ok())
}

/// It gives what the survey did, up to the first damage.
fn check_inspect(dir: &Path, files: &Files, surveyed: &[Met], report: Option<&Report>) {
    let mut met = Vec::new();
    let result = inspect(dir, ID, |at, record| {
        assert_eq!(files.record(at), Some(record));
        met.push(Met::Record(at));
    });
    let sound = surveyed
        .iter()
        .take_while(|it| matches!(it, Met::Record(_)));
    assert!(sound.eq(&met), "{met:?} is not the start of {surveyed:?}");
    assert_eq!(result.as_ref().ok(), report.filter(|_| met == surveyed));
    result.err().inspect(|error| check_error(error, dir));
}

fn check_reader(dir: &Path, files: &Files, positions: &[Position], anywhere: Position) {
    let mut reader = Reader::new(dir, ID);
    for &at in positions.iter().take(16).chain(positions.first()) {
        assert_eq!(reader.read(at).unwrap().as_deref(), files.record(at));
    }
    match reader.read(anywhere) {
        Ok(Some(record)) => assert_eq!(files.record(anywhere), Some(&record[..])),
        Ok(None) => {}
        Err(error) => check_error(&error, dir),
    }
}

fn check_scrubber(mut scrubber: Scrubber, dir: &Path) {
    let is_over = |_| match scrubber.step(16 << 10) {
        Ok(step) => matches!(step, Scrubbed::Finished(_)),
        Err(error) => {
            check_error(&error, dir);
            true
        }
    };
    assert!((0..1000).any(is_over), "a pass has no end");
}

fn check_error(error: &Error, dir: &Path) {
    let names_file = error.to_string().contains(dir.to_str().unwrap());
    assert!(names_file && !matches!(error, Error::Io { .. }), "{error}");
}
