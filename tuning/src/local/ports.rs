//! Loopback ports that stay free until their node binds them, and while it restarts.
//!
//! Two things could take such a port. The kernel gives ports of its ephemeral range to outgoing
//! connections, so those are avoided. Other processes pick ports in this same way, so each first
//! claims a block of them. A claim is an abstract Unix socket: its name is exclusive in the network
//! namespace, as a port is, and it vanishes with its process.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Mutex, PoisonError};
use std::{fs, io};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

/// Below this are the ports that services are known by.
const FIRST_PORT: u16 = 10_240;
const BLOCK_PORTS: u16 = 32;
/// A process that starts cluster after cluster gives up its oldest claims.
const MAX_CLAIMS: usize = 64;
const ATTEMPTS: usize = 4096;

struct Claim {
    _name: UnixDatagram,
    unused: RangeInclusive<u16>,
}

static CLAIMS: Mutex<VecDeque<Claim>> = Mutex::new(VecDeque::new());

/// A port that nothing listens on, and that no other caller in any process gets.
pub(super) fn free_port() -> io::Result<u16> {
    let mut claims = CLAIMS.lock().unwrap_or_else(PoisonError::into_inner);
    for _ in 0..ATTEMPTS {
        match next_port(&mut claims) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome,
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}

fn next_port(claims: &mut VecDeque<Claim>) -> io::Result<u16> {
    loop {
        if let Some(port) = claims.back_mut().and_then(|claim| claim.unused.next()) {
            return probe(port).map(|()| port);
        }
        claims.push_back(claim(random_block(&ephemeral_range()))?);
        if claims.len() > MAX_CLAIMS {
            claims.pop_front();
        }
    }
}

/// Binds without listening: a child that another thread is spawning holds a copy of the socket for
/// a moment, and a listener there would keep the node out.
fn probe(port: u16) -> io::Result<()> {
    let (family, flags) = (AddressFamily::INET, SocketFlags::CLOEXEC);
    let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
    Ok(net::bind(&socket, &address)?)
}

fn claim(block: RangeInclusive<u16>) -> io::Result<Claim> {
    let name = SocketAddr::from_abstract_name(format!("baton-ports-{}", block.start()))?;
    Ok(Claim {
        _name: UnixDatagram::bind_addr(&name)?,
        unused: block,
    })
}

/// A block outside `ephemeral` or, if that range leaves no room, any block.
fn random_block(ephemeral: &RangeInclusive<u16>) -> RangeInclusive<u16> {
    let blocks = (FIRST_PORT..=u16::MAX)
        .step_by(BLOCK_PORTS.into())
        .map(|first| first..=first + (BLOCK_PORTS - 1));
    let (mut outside, mut inside): (Vec<_>, Vec<_>) = blocks
        .partition(|block| block.end() < ephemeral.start() || block.start() > ephemeral.end());
    if outside.len() <= MAX_CLAIMS {
        outside.append(&mut inside);
    }
    outside.swap_remove(fastrand::usize(..outside.len()))
}

fn ephemeral_range() -> RangeInclusive<u16> {
    let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let mut ends = text.split_whitespace().map(str::parse);
    match (ends.next(), ends.next()) {
        (Some(Ok(first)), Some(Ok(last))) => first..=last,
        _ => 32_768..=60_999,
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn blocks_avoid_the_ephemeral_range_where_it_leaves_room() {
        fastrand::seed(1);
        for _ in 0..1000 {
            let mut block = random_block(&(20_001..=60_999));
            assert!(block.all(|port| !(20_001..=60_999).contains(&port)));
        }
        assert_eq!(random_block(&(1024..=65_535)).count(), BLOCK_PORTS.into());
    }

    #[test]
    fn a_port_that_was_handed_out_is_in_a_block_that_nobody_else_can_claim() {
        let port = free_port().unwrap();
        let first = port - port % BLOCK_PORTS;
        let refused = claim(first..=port).err().map(|error| error.kind());
        assert_eq!(refused, Some(io::ErrorKind::AddrInUse));
    }

    #[test]
    fn a_port_with_a_listener_is_passed_over() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let busy = listener.local_addr().unwrap().port();
        let mut claims = VecDeque::from([Claim {
            _name: UnixDatagram::unbound().unwrap(),
            unused: busy..=busy,
        }]);
        let refused = next_port(&mut claims).unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::AddrInUse);
        assert!(claims[0].unused.is_empty());
    }
}
