//! A snapshot's contents are refused, or give a state that can go on and be written again.

use baton_core::{Context, SessionLimits, Slot, Snapshot, State, StateMachine};
use baton_table::{MAX_VALUE_BYTES, Query, Reply, Table};

use crate::bounds::{in_memory, in_proportion};
use crate::frames::stream::{body_of, frame_of, repair_frame};
use crate::input::{Pieces, choices, join, length_at, parts};
use crate::samples::log::TIME;
use crate::{samples, state};

/// The table makes room for a block before it reads it.
fn most_memory(contents: &[u8]) -> usize {
    2 * MAX_VALUE_BYTES + in_proportion(contents)
}

/// With two parts, the first is the body of the metadata's frame, and the second is the table.
pub fn check_state(input: &[u8]) {
    let ([cut], rest) = choices(input);
    let contents = match Vec::from_iter(parts(rest))[..] {
        [body, table] => {
            let frame = frame_of(&with_barrier_repaired(body));
            [&(frame.len() as u32).to_le_bytes(), &frame[..], table].concat()
        }
        _ => rest.to_vec(),
    };
    let restore = |cut| {
        let restore = || State::restore::<Table>(Slot::default(), &mut Pieces::new(&contents, cut));
        in_memory(most_memory(&contents), restore).map_err(|error| error.to_string())
    };
    let (whole, in_pieces) = (restore(0), restore(cut));
    assert_eq!(whole.is_ok(), in_pieces.is_ok());
    let (Ok(whole), Ok(in_pieces)) = (whole, in_pieces) else {
        return;
    };
    let written = state::apply(whole, &[]).unwrap();
    assert_eq!(state::apply(in_pieces, &[]).unwrap(), written);
    // What it writes after this need not be readable: a counter may have been at its limit.
    state::apply(state::check_written(&written), &[samples::log::batch()]).unwrap();

    let mut copy = Vec::new();
    State::copy_for_new_cluster(&mut &contents[..], &mut copy).unwrap();
    assert!(State::restore::<Table>(Slot::default(), &mut &copy[..]).is_ok());
}

/// An archive has its barrier first, if it has one.
fn with_barrier_repaired(body: &[u8]) -> Vec<u8> {
    let mut body = body.to_vec();
    if body.starts_with(&[0xff; 8]) {
        repair_frame(&mut body[8..]);
    }
    body
}

pub fn state_seeds() -> Vec<Vec<u8>> {
    let mut batches = vec![samples::log::batch()];
    batches.extend(samples::log::barriers());
    let seeds_after = |count| {
        let state = State::new::<Table>(SessionLimits::default());
        let bytes = state::apply(state, &batches[..count]).unwrap();
        let (frame, table) = bytes[4..].split_at(length_at(&bytes, 0).unwrap());
        let apart = [body_of(frame).unwrap(), table];
        [join(&[3], &apart), join(&[1], &[&bytes])]
    };
    [0, 1, batches.len()].map(seeds_after).concat()
}

/// Checks that the table takes commands, and has the last value that they leave.
fn check_commands(table: &mut Table) {
    let context = Context::new(Slot::new(0), TIME);
    table.advance(&context);
    for command in &samples::table::operations()[2..] {
        table.apply(&context, command, &mut Vec::new());
    }
    let mut reply = Vec::new();
    table.query(&context, &Query::Get { key: b"other" }.to_vec(), &mut reply);
    assert_eq!(Reply::decode(&reply), Ok(Reply::Value(Some(&[b'v'; 130]))));
}

/// Each part is a block, which gets its length if the input asks for that.
pub fn check_table(input: &[u8]) {
    let ([repairs, cut], rest) = choices(input);
    let mut bytes = rest.to_vec();
    if repairs % 2 == 1 {
        let block = |part: &[u8]| [&(part.len() as u32).to_le_bytes(), part].concat();
        bytes = [vec![1], parts(rest).flat_map(block).collect(), block(&[])].concat();
    }
    let restore = |cut| {
        let mut pieces = Pieces::new(&bytes, cut);
        let table = in_memory(most_memory(&bytes), || Table::restore(&mut pieces));
        table.ok().map(|table| (table, pieces.rest.len()))
    };
    match (restore(0), restore(cut)) {
        (Some((whole, left)), Some((mut in_pieces, also_left))) => {
            assert_eq!(left, also_left);
            state::check_table(whole);
            check_commands(&mut in_pieces);
        }
        (whole, in_pieces) => assert!(whole.is_none() && in_pieces.is_none()),
    }
}

pub fn table_seeds() -> Vec<Vec<u8>> {
    let (mut table, mut bytes) = (Table::default(), Vec::new());
    let context = Context::new(Slot::new(0), TIME);
    for command in samples::table::operations() {
        table.apply(&context, &command, &mut Vec::new());
    }
    table.snapshot().write_to(&mut bytes).unwrap();
    let (mut blocks, mut rest) = (Vec::new(), &bytes[1..]);
    while let Some(length @ 1..) = length_at(rest, 0) {
        blocks.push(&rest.split_off(..4 + length).unwrap()[4..]);
    }
    vec![join(&[0, 1], &[&bytes]), join(&[1, 3], &blocks)]
}
