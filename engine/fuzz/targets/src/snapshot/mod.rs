//! Snapshots: the file, and the state that it holds.

mod contents;
pub mod file;

use crate::input::choices;

pub fn check(input: &[u8]) {
    let ([layer], rest) = choices(input);
    match layer % 4 {
        0 => file::check_bytes(rest),
        1 => file::check_edits(rest),
        2 => contents::check_state(rest),
        _ => contents::check_table(rest),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let layers = [
        file::byte_seeds(),
        file::edit_seeds(),
        contents::state_seeds(),
        contents::table_seeds(),
    ];
    let of_layer = |(seeds, layer): (Vec<Vec<u8>>, u8)| {
        let seeds = seeds.into_iter();
        seeds.map(move |seed| [&[layer], &seed[..]].concat())
    };
    layers.into_iter().zip(0..).flat_map(of_layer).collect()
}
