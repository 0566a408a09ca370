//! Baton's own part of the state, which leads each snapshot.

use std::io::{self, Read, Write};

use baton_codec::{Frame, Wire};
use rkyv::{Archive, Deserialize, Serialize};

use super::events::EventLog;
use super::sessions::{SessionLimits, Sessions};
use crate::types::{Batch, EventNumber, Timestamp, Version};

/// Sets a named machine's part apart from whatever a [`StateMachine`](super::StateMachine) writes.
const MAGIC: &[u8; 8] = b"BATONAPP";

#[derive(Clone, Debug, Archive, Serialize, Deserialize)]
pub(super) struct Metadata {
    pub time: Timestamp,
    /// The last barrier applied.
    pub barrier: Option<Batch>,
    pub sessions: Sessions,
}

/// What a state machine with a name adds. It outlives a restore into a new cluster.
#[derive(Clone, Debug)]
pub(super) struct Named {
    pub name: String,
    /// The one in effect.
    pub version: Version,
    pub events: EventLog,
}

/// Leads the runs of events, wherever they are stored.
#[derive(Debug, Archive, Serialize, Deserialize)]
pub(super) struct Label {
    pub name: String,
    pub version: Version,
    pub runs: u64,
    pub end: EventNumber,
}

pub(super) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

pub(super) fn decode<T: Wire>(bytes: &[u8]) -> io::Result<T> {
    baton_codec::decode(&Frame::from_bytes(bytes).map_err(invalid)?).map_err(invalid)
}

fn read_frame<T: Wire>(input: &mut dyn Read) -> io::Result<T> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let mut bytes = Vec::new();
    (input.take(u32::from_le_bytes(length).into())).read_to_end(&mut bytes)?;
    decode(&bytes)
}

fn write_frame(value: &impl Wire, output: &mut dyn Write) -> io::Result<()> {
    let frame = baton_codec::encode(value);
    output.write_all(&(frame.as_bytes().len() as u32).to_le_bytes())?;
    output.write_all(frame.as_bytes())
}

impl Metadata {
    /// That of a cluster that begins at `time`, with its founders and no clients.
    pub fn at(time: Timestamp, limits: SessionLimits) -> Self {
        Self {
            time,
            barrier: None,
            sessions: Sessions::new(limits),
        }
    }

    pub fn read(input: &mut dyn Read) -> io::Result<Self> {
        read_frame::<Self>(input)?.checked()
    }

    pub fn checked(self) -> io::Result<Self> {
        match self.sessions.is_consistent() {
            true => Ok(self),
            false => Err(invalid("its client sessions do not add up")),
        }
    }

    pub fn write_to(&self, output: &mut dyn Write) -> io::Result<()> {
        write_frame(self, output)
    }
}

impl Label {
    /// None if the machine has no name, and then some of its own bytes have been read.
    pub fn find(input: &mut dyn Read) -> io::Result<Option<Self>> {
        let mut magic = Vec::new();
        input.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        (magic == MAGIC).then(|| read_frame(input)).transpose()
    }

    pub fn read(input: &mut dyn Read, name: &str) -> io::Result<Self> {
        let cause = || format!("it is the state of a machine without a name, and not of {name:?}");
        Self::find(input)?.ok_or_else(|| invalid(cause()))
    }

    /// Whether a build of the machine `name` that has the version `supported` may go on from it.
    pub fn check(&self, name: &str, supported: Version) -> io::Result<()> {
        let (found, version) = (&self.name, self.version);
        if found != name {
            return Err(invalid(format!(
                "it is the state of the machine {found:?}, and not of {name:?}"
            )));
        }
        if version > supported {
            return Err(invalid(format!(
                "it is at version {version} of {name:?}, and this build has only version {supported}: run a later build"
            )));
        }
        Ok(())
    }
}

impl Named {
    pub fn label(&self) -> Label {
        Label {
            name: self.name.clone(),
            version: self.version,
            runs: self.events.len() as u64,
            end: self.events.end(),
        }
    }

    pub fn of(label: Label, runs: Vec<crate::protocol::Events>) -> io::Result<Self> {
        let is_whole = runs.len() as u64 == label.runs;
        let events = EventLog::of(runs, label.end).filter(|_| is_whole);
        Ok(Self {
            name: label.name,
            version: label.version,
            events: events.ok_or_else(|| invalid("its events do not add up"))?,
        })
    }

    /// Reads the runs that follow `label`.
    pub fn read(label: Label, input: &mut dyn Read) -> io::Result<Self> {
        let runs = (0..label.runs).map(|_| read_frame(input));
        Self::of(label, runs.collect::<io::Result<_>>()?)
    }

    pub fn write_to(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(MAGIC)?;
        write_frame(&self.label(), output)?;
        (self.events.from(self.events.start())).try_for_each(|run| write_frame(run, output))
    }
}
