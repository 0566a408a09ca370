//! Where a node's address has been bound, and whether other hosts can reach that.

use std::net::SocketAddr;

use baton_tuning::Address;

/// Debian, for one, gives a host's own name the address 127.0.1.1.
#[derive(Debug, thiserror::Error)]
#[error(
    "{address} is {bound} on this host, which no other host can reach; set `listen` in the node's \
     [[node]], for example to \"0.0.0.0:{}\"",
    bound.port()
)]
pub(crate) struct LoopbackName {
    address: Address,
    bound: SocketAddr,
}

/// Whoever sets `listen` is taken to mean it.
pub(crate) fn check_reach(
    node: &baton_tuning::Node,
    bound: SocketAddr,
) -> Result<(), LoopbackName> {
    if node.listen.is_none() && bound.ip().is_loopback() && !node.address.is_loopback() {
        let address = node.address.clone();
        return Err(LoopbackName { address, bound });
    }
    Ok(())
}
