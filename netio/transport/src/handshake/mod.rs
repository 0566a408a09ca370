//! The one exchange that opens every connection.

pub(crate) mod answering;
mod credentials;
mod dialing;
mod exchange;
mod hello;
mod layout;
mod proof;

pub(crate) use answering::Answering;
pub use credentials::{AuthPolicies, AuthPolicy, Credentials};
pub use dialing::Dialing;
pub use hello::{ClusterId, Disk, Hello, Local, Service, Welcome};
pub use layout::{
    ANSWER_BYTES, HELLO_BYTES, MAX_CLUSTER_NAME_BYTES, PROTOCOL_VERSION, answer_to_bytes,
    parse_answer,
};
pub use proof::Key;
