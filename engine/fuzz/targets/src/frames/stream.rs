//! The frame reader gives exactly the sound frames that a stream begins with, however it is cut.

use baton_transport::{Error, FrameReader, encode};

use crate::bounds::{in_memory, in_proportion};
use crate::input::{Pieces, checksum, choices, length_at};
use crate::samples::messages;

const HEADER_BYTES: usize = 8;

#[derive(Debug, PartialEq)]
enum End {
    Incomplete,
    TooLarge,
    Damaged,
}

/// The sound frame that holds `body`.
pub fn frame_of(body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32).to_le_bytes();
    let mut frame = [&length, &checksum(&[&length, body]), body].concat();
    frame.resize(frame.len().next_multiple_of(8), 0);
    frame
}

/// The body of the frame that `bytes` begin with, if it is all there.
pub fn body_of(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(HEADER_BYTES..HEADER_BYTES + length_at(bytes, 0)?)
}

/// Repairs the checksum and the padding of the frame that `bytes` begin with, and returns its size.
pub fn repair_frame(bytes: &mut [u8]) -> Option<usize> {
    let frame = frame_of(body_of(bytes)?);
    bytes.get_mut(..frame.len())?.copy_from_slice(&frame);
    Some(frame.len())
}

fn expected(mut stream: &[u8], limit: usize) -> (Vec<Vec<u8>>, End) {
    let mut frames = Vec::new();
    let end = loop {
        let Some(length) = length_at(stream, 0).filter(|_| stream.len() >= HEADER_BYTES) else {
            break End::Incomplete;
        };
        let size = HEADER_BYTES + length.next_multiple_of(8);
        match stream.split_off(..size) {
            _ if size > limit => break End::TooLarge,
            None => break End::Incomplete,
            Some(frame) if frame != frame_of(body_of(frame).unwrap()) => break End::Damaged,
            Some(frame) => frames.push(frame.to_vec()),
        }
    };
    (frames, end)
}

fn read(mut stream: Pieces<'_>, limit: usize) -> (Vec<Vec<u8>>, End) {
    let (mut reader, mut frames) = (FrameReader::new(limit), Vec::new());
    let end = loop {
        match reader.next() {
            Ok(Some(frame)) => frames.push(frame.as_bytes().to_vec()),
            Ok(None) if reader.fill(&mut stream).unwrap() > 0 => {}
            Ok(None) => break End::Incomplete,
            Err(Error::FrameTooLarge { .. }) => break End::TooLarge,
            Err(Error::Damaged(_)) => break End::Damaged,
            Err(error) => panic!("{error}"),
        }
    };
    (frames, end)
}

pub fn check(input: &[u8]) {
    let ([repairs, cut, limit], stream) = choices(input);
    let (mut stream, mut at) = (stream.to_vec(), 0);
    for _ in 0..repairs {
        at += repair_frame(&mut stream[at..]).unwrap_or(0);
    }
    let limit = 1 << (limit % 34);
    let read = || read(Pieces::new(&stream, cut), limit);
    let found = in_memory(in_proportion(&stream), read);
    assert_eq!(found, expected(&stream, limit));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let frames = Vec::from_iter(messages::peer().iter().map(encode));
    let few = Vec::from_iter(frames[..4].iter().flat_map(|it| it.as_bytes().to_vec()));
    // Larger than the reader's first buffer.
    let large = [encode(&vec![7_u8; 9000]).as_bytes(), &few].concat();
    vec![
        [&[0, 1, 23], &few[..]].concat(),
        [&[9, 4, 7], &few[..]].concat(),
        [&[9, 11, 23], &large[..]].concat(),
    ]
}
