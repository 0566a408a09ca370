//! Redis's commands in the table's terms, for Baton's Redis front end and for scripts. It may change
//! in any release.

pub mod args;
pub mod catalog;
pub mod errors;
pub mod output;
pub mod parse;
pub mod render;

pub use crate::codec::{List, ListBuf, parse_integer};
pub use crate::error::MAX_ANSWER_BYTES;
pub use crate::glob::{matches as glob_matches, matches_within as glob_matches_within};
pub use crate::op::{
    Eval, ExpireIf, Expiry, Op, Placement, Script, SetIf, SubsequenceForm, Transfer, When,
};
pub use crate::reply::Answer;
pub use crate::series::{Progress, Series};
pub use crate::store::scripts::{Digest, Retention};
pub use crate::store::stream::{Channels, Classes, Message};
