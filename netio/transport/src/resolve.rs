//! From `host:port` to socket addresses.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use crate::job::BlockingJob;

/// At least one address. Blocks while a host name is looked up.
pub(crate) fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let addresses: Vec<_> = address.to_socket_addrs()?.collect();
    if addresses.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    Ok(addresses)
}

/// A [`look_up`] under way.
pub type Lookup = BlockingJob<Vec<SocketAddr>, io::Error>;

/// Does not block: a host name is looked up on a thread of its own.
pub fn look_up(address: &str) -> Lookup {
    if let Ok(literal) = address.parse() {
        return BlockingJob::done(vec![literal]);
    }
    let address = address.to_owned();
    BlockingJob::start("baton-resolve", move || resolve(&address))
}
