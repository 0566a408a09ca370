//! The replicas, recovery cores and client sessions that ship, on a simulated clock,
//! network and disk. One seed decides everything, so any failure replays.

#![cfg(test)]

/// Prints a line of the run's story, if that was asked for.
macro_rules! trace {
    ($world:expr, $($line:tt)*) => {
        if $world.tracing {
            println!("{:>11.6} {}", $world.now.as_secs_f64(), format_args!($($line)*));
        }
    };
}

mod addresses;
mod application;
mod checks;
mod churn;
mod client;
mod cluster;
mod coverage;
mod damage;
mod disk;
mod divergence;
mod driver;
mod event;
mod faults;
mod hardware;
mod healing;
mod host;
mod links;
mod machine;
mod machine_store;
mod machine_thread;
mod network;
mod node;
mod operator;
mod random;
mod recovery;
mod scenarios;
mod setup;
mod shape;
mod shards;
mod snapshot_file;
mod startup;
mod store;
mod survey;
mod uplink;
mod watcher;
mod world;

use std::time::Duration;

/// The end of a fault that lasts until it is mended.
const FOREVER: Duration = Duration::from_secs(1 << 30);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}
