//! Clients' requests, on the node that has taken them.

mod clients;
mod intake;
mod reads;
mod writes;

pub(crate) use intake::Requests;
