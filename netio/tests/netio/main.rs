//! The crate as its users see it, over loopback.

mod codec;
mod connection;
mod handshake;
mod levels;
mod link;
mod listener;
mod pipe;
mod reactor;
mod security;
mod stream;
mod support;
