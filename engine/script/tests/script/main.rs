//! Tests through the public interface.

mod determinism;
mod host;
mod limits;
mod redis;
mod sandbox;
