//! Clients' requests, on the node that has taken them.

mod clients;
mod intake;
mod keep_alive;
mod reads;
mod watchers;
mod writes;

pub(crate) use intake::Requests;
