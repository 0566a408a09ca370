//! What the log holds.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use versus_load::Write;

/// One entry: a single write, with no allocation, or many, shared without copying.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cmd {
    One(Write),
    Many(Bytes),
}

impl fmt::Display for Cmd {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("set")
    }
}

openraft::declare_raft_types!(pub C: D = Cmd, R = u32);
