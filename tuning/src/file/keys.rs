//! The keys that no profile has.

pub(super) const TOP: [&str; 7] = [
    "name", "profile", "shards", "node", "security", "upgrade", "healing",
];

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
