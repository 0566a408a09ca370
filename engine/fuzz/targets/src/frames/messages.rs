//! Any body, in a sound frame, is refused or gives a message that survives encoding.

use std::fmt::Debug;

use baton_codec::{Frame, Wire, decode, encode};
use baton_core::founding::FounderState;
use baton_core::protocol::{Description, Message, Request, Response, TransferMessage};
use baton_core::{Level, NodeSet};

use super::stream::{body_of, frame_of};
use crate::bounds::{in_memory, in_proportion};
use crate::input::{choices, join};
use crate::samples::messages;

pub fn check(input: &[u8]) {
    let ([kind], body) = choices(input);
    match kind % 6 {
        0 => round_trip(body).into_iter().for_each(check_peer_message),
        1 => drop(round_trip::<TransferMessage>(body)),
        2 => drop(round_trip::<Request>(body)),
        3 => round_trip(body).into_iter().for_each(check_status),
        4 => drop(round_trip::<FounderState>(body)),
        _ => drop(round_trip::<Description>(body)),
    }
}

fn round_trip<T: Wire + Debug + PartialEq>(body: &[u8]) -> Option<T> {
    let frame = Frame::from_bytes(&frame_of(body)).unwrap();
    let message = in_memory(in_proportion(body), || decode::<T>(&frame).ok())?;
    assert_eq!(decode::<T>(&encode(&message)).unwrap(), message);
    Some(message)
}

fn check_peer_message(message: Message) {
    if let Message::Heartbeat(heartbeat) | Message::IdleHeartbeat(heartbeat) = message {
        for set in [heartbeat.state.hears, heartbeat.state.partners] {
            assert_eq!(NodeSet::from_iter(set.iter()), set, "it is no set");
        }
    }
}

fn check_status(response: Response) {
    if let Some(status) = response.into_status() {
        let again = Response::status(status.clone(), Level::LATEST);
        assert_eq!(again.into_status(), Some(status));
    }
}

fn seeds_of<T: Wire>(kind: u8, messages: Vec<T>) -> Vec<Vec<u8>> {
    let seed = |message| join(&[kind], &[body_of(encode(message).as_bytes()).unwrap()]);
    messages.iter().map(seed).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let kinds = [
        seeds_of(0, messages::peer()),
        seeds_of(1, messages::transfer()),
        seeds_of(2, messages::requests()),
        seeds_of(3, messages::responses()),
        seeds_of(4, messages::founding()),
        seeds_of(5, vec![messages::description()]),
    ];
    kinds.concat()
}
