//! The keys that no profile has.

pub(super) const TOP: [&str; 8] = [
    "name", "profile", "shards", "node", "security", "upgrade", "healing", "skip",
];

pub(super) const UPGRADE: [&str; 2] = ["max_level", "max_version"];

pub(super) const SKIP: [&str; 4] = ["shard", "slot", "command", "checksum"];

pub(super) const HEALING: [&str; 4] = [
    "scrub_rate",
    "scrub_pause",
    "on_divergence",
    "rejoin_cluster",
];

pub(super) const NODE: [&str; 10] = [
    "id",
    "address",
    "listen",
    "redis",
    "admin",
    "data",
    "cores",
    "certificate_file",
    "key_file",
    "authority_file",
];

pub(super) const SECURITY: [&str; 10] = [
    "secret_file",
    "password_file",
    "accepted_secret_file",
    "accepted_password_file",
    "tls_peers",
    "tls_clients",
    "certificate_file",
    "key_file",
    "authority_file",
    "insecure",
];

pub(super) const TLS: [&str; 3] = ["certificate_file", "key_file", "authority_file"];
