//! The load, from one thread. A failed write ends it with no figure.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use versus_load::{Load, Writes};

/// A length, and how many writes were applied.
const ANSWER_BYTES: usize = 8;

fn dial(address: &str, purpose: u8) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(3)))?;
    stream.write_all(&[purpose])?;
    Ok(stream)
}

fn summary(address: &str) -> io::Result<[u8; 16]> {
    let mut frame = [0; 20];
    dial(address, b'S')?.read_exact(&mut frame)?;
    Ok(frame[4..].try_into().expect("its length"))
}

/// `arguments` are those of a [`Load`], and then the replicas' addresses, the leader's first.
pub fn main(arguments: &[String]) -> io::Result<()> {
    let addresses = &arguments[3..];
    let mut stream = dial(&addresses[0], b'C')?;
    let (mut load, mut writes) = (Load::start(arguments), Writes::default());
    let (mut in_flight, mut output) = (VecDeque::new(), Vec::new());
    let (mut input, mut filled) = (vec![0; 1 << 20], 0);
    loop {
        // The node always reads, so a blocking write cannot deadlock.
        while in_flight.len() < load.window && !load.is_over() {
            let sent = Instant::now();
            output.clear();
            while in_flight.len() < load.window && output.len() < 64 << 10 {
                output.extend((load.batch as u32 * 16).to_le_bytes());
                (0..load.batch).for_each(|_| output.extend(writes.draw()));
                in_flight.push_back(sent);
            }
            stream.write_all(&output)?;
        }
        if in_flight.is_empty() {
            break;
        }
        let count = stream.read(&mut input[filled..])?;
        assert!(count > 0, "the leader hung up");
        filled += count;
        for answer in input[..filled].chunks_exact(ANSWER_BYTES) {
            assert_eq!(
                answer[4..],
                (load.batch as u32).to_le_bytes(),
                "a write failed"
            );
            load.record(in_flight.pop_front().expect("an answer has its batch"));
        }
        input.copy_within(filled - filled % ANSWER_BYTES..filled, 0);
        filled %= ANSWER_BYTES;
    }
    load.finish(|| {
        addresses
            .iter()
            .map(|it| summary(it).expect("a summary"))
            .collect()
    });
    Ok(())
}
