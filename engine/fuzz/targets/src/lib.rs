//! What must hold of each of Baton's parsers, for any bytes at all.
//!
//! libFuzzer and the seeded tests run the same [`Target`]s. In each, the first bytes of an input
//! choose what the rest is taken for, how it is cut into pieces, and whether its checksums are
//! repaired. The repairs follow `docs/contributing/formats.md` and share no code with the parsers.

mod application;
mod backup;
mod bounds;
mod cluster_file;
mod frames;
mod handshake;
mod http;
mod input;
mod resp;
mod samples;
mod scratch;
mod snapshot;
mod state;
#[cfg(test)]
mod tests;
mod wal;

/// One parser, with its properties.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Inputs that Baton's own encoders make, the same on every call.
    pub seeds: fn() -> Vec<Vec<u8>>,
    properties: fn(&[u8]),
}

impl Target {
    /// Panics if a property fails for `input`.
    pub fn check(&self, input: &[u8]) {
        bounds::in_time(|| (self.properties)(input));
    }
}

macro_rules! targets {
    ($($name:literal => $module:ident,)*) => {
        [$(Target { name: $name, seeds: $module::seeds, properties: $module::check },)*]
    };
}

/// Every target.
pub static TARGETS: [Target; 9] = targets! {
    "frames" => frames,
    "handshake" => handshake,
    "wal" => wal,
    "snapshot" => snapshot,
    "application" => application,
    "backup" => backup,
    "resp" => resp,
    "cluster-file" => cluster_file,
    "http" => http,
};
