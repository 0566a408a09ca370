//! Learning a cluster's name, shards and nodes from any of its addresses.

use std::thread;
use std::time::{Duration, Instant};

use baton_core::protocol::Description;
use baton_transport::{BlockingConnection, Error, Hello, Limits, Refusal};
use baton_tuning::{Cluster, NodeId};

use crate::error::{Cause, ClientError};
use crate::hello::LEVELS;
use crate::security::Caller;
use crate::session::{Failure, Options};

const LIMITS: Limits = Limits {
    frame_bytes: 16 << 10,
    queue_bytes: 0,
};
const PAUSE: Duration = Duration::from_millis(50);

/// The cluster, and the node that has described it. It keeps trying until the timeout, unless
/// every address refuses the caller.
pub(crate) fn discover(
    addresses: &[String],
    caller: &Caller,
    options: &Options,
) -> Result<(Cluster, NodeId), ClientError> {
    let began = Instant::now();
    loop {
        let (mut notes, mut refusals) = (Vec::new(), 0);
        for address in addresses {
            let failure = match ask(address, caller, options.patience.min(options.timeout)) {
                Ok(description) => return cluster_of(description, address),
                Err(error @ Error::Refused(Refusal::NotFounded)) => {
                    Failure::Unreachable(error.to_string())
                }
                Err(error) => Failure::from(error),
            };
            refusals += usize::from(matches!(failure, Failure::Refused(_)));
            let (Failure::Refused(text) | Failure::Unreachable(text)) = failure;
            notes.push(format!("{address}: {text}"));
        }
        if refusals == addresses.len() || began.elapsed() >= options.timeout {
            let cause = if refusals > 0 {
                Cause::Refused
            } else {
                Cause::Unreachable
            };
            return Err(ClientError::not_applied(cause).with_detail(notes.join("; ")));
        }
        thread::sleep(PAUSE);
    }
}

fn ask(address: &str, caller: &Caller, patience: Duration) -> Result<Description, Error> {
    let hello = Hello::discovery();
    let (dial, levels) = (
        BlockingConnection::dial_with_levels,
        LEVELS.for_machine(caller.machine),
    );
    let (mut connection, _) = dial(
        address,
        &hello,
        &caller.credentials,
        levels,
        LIMITS,
        patience,
    )?;
    connection.recv(patience)
}

/// The node that was reached at `address` is called there from now on, whatever its file says.
fn cluster_of(description: Description, address: &str) -> Result<(Cluster, NodeId), ClientError> {
    let mut cluster = Cluster::builder(description.name).shards(description.shards);
    for (id, listed) in &description.addresses {
        let address = if *id == description.node {
            address
        } else {
            listed
        };
        cluster = cluster.node(*id, address, id.to_string());
    }
    let cluster = cluster.build();
    let cluster = cluster.map_err(|it| ClientError::not_applied(Cause::Setup).with_detail(it))?;
    Ok((cluster, description.node))
}
