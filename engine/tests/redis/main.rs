//! Tests of the Redis front end: raw RESP, against real `baton` processes.

#[path = "../security/certificates.rs"]
mod certificates;
#[allow(unused_imports, reason = "these tests use only part of it")]
#[path = "../cluster/harness/mod.rs"]
mod harness;
mod resp;

mod commands;
mod faults;
mod limits;
mod loading;
mod places;
mod pubsub;
mod quota;
mod reloading;
mod scripts;
mod security;
mod sentinel;
