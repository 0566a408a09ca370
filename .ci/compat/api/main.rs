//! A program that uses the whole public API of the release. It must compile and run for ever:
//! if a change breaks it, mend the change.
//!
//! Each module lists one crate's items, which the compiler checks, and then puts the crate to work.

#[macro_use]
mod listing;

mod engine;
mod netio;
mod tuning;
mod wal;

type Fallible = Result<(), Box<dyn std::error::Error>>;

fn main() -> Fallible {
    let dir = std::env::args_os().nth(1).ok_or("usage: api EMPTY_DIR")?;
    let dir = std::path::Path::new(&dir);
    wal::run(&dir.join("wal"))?;
    netio::run()?;
    engine::run(&dir.join("engine"))?;
    tuning::run(&dir.join("tuning"))
}
