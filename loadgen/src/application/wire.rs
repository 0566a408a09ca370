//! An application's values, as a client on bytes sends and gets them.

use std::any::TypeId;

use baton_core::envelope::{self, Rejection};
use baton_engine::{Codec, CodecError, Raw, Schema};

use crate::load::Kind;

/// Stands for the schema of a [`StateMachine`](baton_engine::StateMachine), which has none. It is
/// for this module alone, and not for a `TypedClient`.
#[derive(Clone, Copy, Debug)]
pub enum Bytes {}

impl Schema for Bytes {
    const NAME: &'static str = "unnamed";
    type Codec = Raw;
    type Command = Vec<u8>;
    type Reply = Vec<u8>;
    type Query = Vec<u8>;
    type Answer = Vec<u8>;
    type Event = Vec<u8>;
}

fn has_envelope<S: Schema>() -> bool {
    TypeId::of::<S>() != TypeId::of::<Bytes>()
}

pub(super) fn put_command<S: Schema>(
    command: &S::Command,
    out: &mut Vec<u8>,
) -> Result<(), CodecError> {
    match has_envelope::<S>() {
        true => envelope::put_command::<S>(command, out),
        false => S::Codec::encode(command, out),
    }
}

pub(super) fn put_query<S: Schema>(query: &S::Query, out: &mut Vec<u8>) -> Result<(), CodecError> {
    match has_envelope::<S>() {
        true => envelope::put_query::<S>(query, out),
        false => S::Codec::encode(query, out),
    }
}

/// The bytes of the reply or the answer in `item`, or why the request has had no effect.
pub(super) fn open<S: Schema>(kind: Kind, item: &[u8]) -> Result<&[u8], &'static str> {
    let opened = match kind {
        _ if !has_envelope::<S>() => Ok(item),
        Kind::Write => envelope::open_reply(item),
        Kind::Read => envelope::open_answer(item).map(|(_, bytes)| bytes),
    };
    opened.map_err(|rejection| match rejection {
        Rejection::Malformed => {
            "malformed; check that this program and the nodes have the same types"
        }
        Rejection::TooNew(_) => "the command is too new; upgrade every member first",
        Rejection::Skipped => "an operator has had the command skipped",
    })
}
