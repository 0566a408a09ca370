//! The shards on which a connection's commands have just timed out.
//!
//! A connection has only a part of a long pipeline under way. If each part waited for a timeout of
//! its own, the errors would take minutes, and a client that has given up would keep its place.

use std::time::{Duration, Instant};

use baton_client::{Cause, ClientError};
use baton_tuning::ShardId;

/// Long enough to go through what waited, and short, because the shard may be back.
const FAILING_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Outages(Vec<Outage>);

struct Outage {
    shard: ShardId,
    cause: Cause,
    until: Instant,
}

impl Outages {
    /// Commands for `shard` have ended with `error`, and more were waiting behind them.
    pub fn note(&mut self, shard: ShardId, error: &ClientError, now: Instant) {
        let (cause, until) = (error.cause(), now + FAILING_TIME);
        if matches!(
            cause,
            Cause::NoQuorum | Cause::Unreachable | Cause::Refused | Cause::TimedOut
        ) {
            self.0.retain(|it| it.shard != shard);
            self.0.push(Outage {
                shard,
                cause,
                until,
            });
        }
    }

    /// What commands for `shard` fail with, if they are not to be sent.
    #[inline]
    pub fn error(&self, shard: ShardId, now: Instant) -> Option<ClientError> {
        let outage = self
            .0
            .iter()
            .find(|it| it.shard == shard && now < it.until)?;
        let error = ClientError::not_applied(outage.cause);
        Some(error.with_detail("it waited behind a command that timed out"))
    }
}
