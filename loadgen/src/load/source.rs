//! What a load's operations say to the state machine.

use anyhow::{Result, ensure};
use baton_engine::table::{Query, Reply};
use baton_engine::{CodecError, Replies};

use super::{Encoder, Key, Kind};

/// The remedy for a cluster that runs another state machine.
pub(crate) const OWN_COMMANDS: &str =
    "give it commands of its own with the library `baton_loadgen::application`";

/// The driver is compiled for each, so that the table's costs no call.
pub(crate) trait Source: Send + 'static {
    /// The name of the state machine that understands it.
    const MACHINE: &'static str;

    /// A query that shows whether a shard serves.
    fn probe(&mut self) -> Result<Vec<u8>, CodecError>;

    /// Fails if the answer to that is another state machine's.
    fn check_probe(_answer: &[u8]) -> Result<()> {
        Ok(())
    }

    /// The command or query for operation `index`.
    fn item(&mut self, index: u64, kind: Kind, key: &Key) -> Result<&[u8], CodecError>;

    /// Says what is wrong with the replies to a batch, if anything is.
    fn check(kind: Kind, replies: &Replies) -> Result<(), String>;
}

impl Source for Encoder {
    const MACHINE: &'static str = "baton-table";

    fn probe(&mut self) -> Result<Vec<u8>, CodecError> {
        Ok(Query::Len.to_vec())
    }

    /// A node of the first release does not say what it runs.
    fn check_probe(answer: &[u8]) -> Result<()> {
        ensure!(
            matches!(Reply::decode(answer), Ok(Reply::Integer(_))),
            "the cluster does not answer as the bundled table does; {OWN_COMMANDS}"
        );
        Ok(())
    }

    #[inline]
    fn item(&mut self, index: u64, kind: Kind, key: &Key) -> Result<&[u8], CodecError> {
        Ok(self.encode(index, kind, key))
    }

    fn check(kind: Kind, replies: &Replies) -> Result<(), String> {
        let is_expected = |reply: &&[u8]| match kind {
            Kind::Write => matches!(Reply::decode(reply), Ok(Reply::Done)),
            Kind::Read => matches!(Reply::decode(reply), Ok(Reply::Value(_))),
        };
        match replies.iter().find(|reply| !is_expected(reply)) {
            Some(reply) => Err(format!("unexpected reply: {:?}", Reply::decode(reply))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_is_not_the_tables_is_refused() {
        for answer in [&b""[..], b"unknown query"] {
            let error = Encoder::check_probe(answer).unwrap_err();
            assert!(error.to_string().contains("bundled table"), "{error}");
        }
    }
}
