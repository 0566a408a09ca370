//! Frames, the messages in them, and all that is parsed inside those.

mod log;
mod messages;
pub mod stream;
mod table;

use crate::input::choices;

/// A layer's properties and seeds. Each has inputs of its own, since a mutation of an outer layer
/// seldom leaves an inner one to be reached.
type Layer = (fn(&[u8]), fn() -> Vec<Vec<u8>>);

const LAYERS: [Layer; 7] = [
    (stream::check, stream::seeds),
    (messages::check, messages::seeds),
    (log::check_run, log::run_seeds),
    (log::check_record, log::record_seeds),
    (log::check_batches, log::batch_seeds),
    (table::check_commands, table::command_seeds),
    (table::check_reply, table::reply_seeds),
];

pub fn check(input: &[u8]) {
    let ([layer], rest) = choices(input);
    LAYERS[usize::from(layer) % LAYERS.len()].0(rest);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let of_layer = |((_, seeds), layer): (Layer, u8)| {
        let seeds = seeds().into_iter();
        seeds.map(move |seed| [&[layer], &seed[..]].concat())
    };
    LAYERS.into_iter().zip(0..).flat_map(of_layer).collect()
}
