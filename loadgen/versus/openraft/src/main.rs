//! openraft's side: the same hash map, on raft-log and loopback TCP.
//!
//!     versus-openraft node ID DIR [ADDRESS...]
//!     versus-openraft client SECONDS WRITES_PER_BATCH WRITES_IN_FLIGHT LEADER FOLLOWER FOLLOWER

mod client;
mod frames;
mod log;
mod machine;
mod network;
mod node;
mod types;

/// As pinned in `Cargo.toml`.
const OPENRAFT_VERSION: &str = "0.10.0-alpha.37";

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::io::Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    match arguments[1].as_str() {
        "client" => client::main(&arguments[2..]),
        "--version" => {
            println!("openraft {OPENRAFT_VERSION}");
            Ok(())
        }
        _ => node::main(&arguments[2..]),
    }
}
