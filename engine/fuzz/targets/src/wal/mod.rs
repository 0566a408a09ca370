//! The log: any files at all, and a sound log with a little damage.

mod files;
mod readers;
mod samples;

use std::sync::LazyLock;

use baton_wal::{Loss, Position};

use self::files::{BLOCK, Files};
use self::readers::Met;
use crate::input::{choices, join};

const IS_REPAIRED: u8 = 1;
/// The segments end with their last part, and not with zeros up to their size.
const IS_CUT: u8 = 2;
/// The input is no log, but edits to [`SOUND`].
const IS_EDITS: u8 = 4;

const FIRST_RECORD: Position = Position::from_bits(1 << 32 | (2 * BLOCK as u64 + 32));

/// A closed log, and its records.
static SOUND: LazyLock<(Files, Vec<Met>)> = LazyLock::new(|| {
    let log = samples::log(&[&[b"one", b"two"], &[&[7; BLOCK], b""], &[b"five", b"six"]]);
    let records = readers::check(&log, FIRST_RECORD).unwrap();
    assert_eq!(records.len(), 6);
    (log, records)
});

/// The index of the segment that holds the last records of [`SOUND`].
const LAST_USED: usize = 4;

pub fn check(input: &[u8]) {
    let ([flags, segment, block, offset], rest) = choices(input);
    if flags & IS_EDITS != 0 {
        return check_edits(rest);
    }
    let mut files = Files::of_input(rest);
    if flags & IS_CUT == 0 {
        files.lengthen();
    }
    if flags & IS_REPAIRED != 0 {
        files.repair();
    }
    let offset = usize::from(block) * BLOCK + usize::from(offset);
    let anywhere = Position::from_bits(u64::from(segment) << 32 | offset as u64);
    readers::check(&files, anywhere);
}

/// Wherever records are lost, a survey reports a hole.
fn check_edits(edits: &[u8]) {
    let (mut files, records) = SOUND.clone();
    // Five changed bytes could keep a checksum.
    for &[kind, file, block, offset, byte] in edits.as_chunks().0.iter().take(4) {
        let (bytes, block) = match files.segments.get_mut(usize::from(file % 7)) {
            Some(segment) => (segment, usize::from(block % 6)),
            None => (&mut files.manifest, 0),
        };
        let at = bytes.len().min(block * BLOCK + usize::from(offset));
        let place = bytes[at..].iter_mut();
        match kind % 3 {
            0 => place.take(1).for_each(|it| *it ^= byte),
            1 => place.take(64 * usize::from(byte)).for_each(|it| *it = 0),
            _ => bytes.truncate(at),
        }
    }
    // An end that reads as never written is known to be lost only by the manifest's word.
    let may_pass_for_torn = files.manifest != SOUND.0.manifest
        && files.segments[LAST_USED] != SOUND.0.segments[LAST_USED];
    let met = readers::check(&files, FIRST_RECORD).expect("damage is no reason to refuse");
    let (mut due, mut is_in_hole) = (&records[..], false);
    for step in &met {
        match step {
            Met::Damage(loss) => is_in_hole |= *loss == Loss::Records,
            Met::Record(_) => {
                let lost = due.iter().position(|it| it == step).unwrap();
                assert!(
                    lost == 0 || is_in_hole,
                    "records are lost in silence: {met:?}"
                );
                (due, is_in_hole) = (&due[lost + 1..], false);
            }
        }
    }
    assert!(
        due.is_empty() || is_in_hole || may_pass_for_torn,
        "the end is lost in silence: {met:?}"
    );
}

pub fn seeds() -> Vec<Vec<u8>> {
    let logs = [
        samples::log(&[]),
        samples::log(&[&[b"one", b"", b"three"]]),
        samples::log(&[&[b"one"], &[], &[b"two", b"three"]]),
        samples::log(&[&[&[0; BLOCK], b"in the next block"]]),
    ];
    let seeds_of = |log: &Files| [0, IS_REPAIRED].map(|it| join(&[it, 1, 2, 32], &log.to_parts()));
    let mut seeds = Vec::from_iter(logs.iter().flat_map(seeds_of));
    let edits = [
        [0, 0, 2, 40, 1],
        [1, 2, 1, 0, 1],
        [2, 4, 3, 0, 0],
        [0, 6, 0, 20, 1],
    ];
    seeds.extend(edits.map(|edit| join(&[IS_EDITS, 0, 0, 0], &[edit])));
    seeds.push(join(&[IS_EDITS, 0, 0, 0], &[edits.as_flattened()]));
    let manifest_and_end = [[0, 6, 0, 39, 39], [1, 4, 1, 235, 235]];
    seeds.push(join(
        &[IS_EDITS, 0, 0, 0],
        &[manifest_and_end.as_flattened()],
    ));
    seeds
}
