//! The table's change stream. Each event is a message on a channel: a published one, or a keyspace
//! notification.

use std::fmt::{self, Write};

use crate::codec::{ListBuf, Reader, put_bytes, put_number};
use crate::error::TableError;

const KEPT_BYTES: usize = 64 << 10;

/// Redis has two sets of channels, which share no name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    /// `PUBLISH`.
    Global = 0,
    /// `SPUBLISH`.
    Sharded = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub channels: Channels,
    pub channel: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.push(self.channels as u8);
        put_bytes(out, self.channel);
        out.extend_from_slice(self.payload);
    }

    /// Reads an event.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, TableError> {
        let mut input = Reader(bytes);
        Ok(Self {
            channels: match input.flag()? {
                false => Channels::Global,
                true => Channels::Sharded,
            },
            channel: input.bytes()?,
            payload: input.rest(),
        })
    }
}

/// The letters of `notify-keyspace-events` that are set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classes(u16);

impl Classes {
    /// By bit. Those for other types than strings are kept, and select nothing.
    const LETTERS: &[u8] = b"g$lshzxetdnKE";
    /// What `A` stands for.
    const ALL: u16 = (1 << 10) - 1;

    /// None if a letter is unknown.
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| match letter {
            b'A' => Some(Self::ALL),
            _ => Some(1 << Self::LETTERS.iter().position(|it| it == letter)?),
        };
        (letters.iter().try_fold(0, |all, it| Some(all | bits(it)?))).map(Self)
    }

    fn has(self, letter: u8) -> bool {
        let bit = Self::LETTERS.iter().position(|&it| it == letter);
        bit.is_some_and(|bit| self.0 >> bit & 1 == 1)
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        put_number(out, self.0.into());
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Result<Self, TableError> {
        match input.number()? {
            bits if bits >> Self::LETTERS.len() == 0 => Ok(Self(bits as u16)),
            _ => Err(TableError::Malformed),
        }
    }
}

impl fmt::Display for Classes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = *self;
        if self.0 & Self::ALL == Self::ALL {
            rest.0 &= !Self::ALL;
            f.write_char('A')?;
        }
        let mut letters = Self::LETTERS.iter().filter(|&&it| rest.has(it));
        letters.try_for_each(|&it| f.write_char(it.into()))
    }
}

/// What has happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    New,
    Set,
    SetRange,
    Append,
    Add,
    AddFloat,
    Delete,
    Expire,
    Persist,
    RenameFrom,
    RenameTo,
    CopyTo,
    Expired,
}

impl Change {
    /// Its class, and its name.
    fn describe(self) -> (u8, &'static str) {
        match self {
            Self::New => (b'n', "new"),
            Self::Set => (b'$', "set"),
            Self::SetRange => (b'$', "setrange"),
            Self::Append => (b'$', "append"),
            Self::Add => (b'$', "incrby"),
            Self::AddFloat => (b'$', "incrbyfloat"),
            Self::Delete => (b'g', "del"),
            Self::Expire => (b'g', "expire"),
            Self::Persist => (b'g', "persist"),
            Self::RenameFrom => (b'g', "rename_from"),
            Self::RenameTo => (b'g', "rename_to"),
            Self::CopyTo => (b'g', "copy_to"),
            Self::Expired => (b'x', "expired"),
        }
    }
}

/// What a snapshot keeps of the stream. The events are not in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StreamState {
    pub classes: Classes,
    /// How many events there have been.
    pub count: u64,
}

/// A point to go back to, within a slot.
#[derive(Clone, Copy)]
pub(super) struct Mark(StreamState, usize);

#[derive(Default)]
pub(crate) struct Stream {
    pub state: StreamState,
    /// The events of the slot being applied.
    events: ListBuf,
}

impl Stream {
    /// Whether any change of a key may be an event.
    #[inline(always)]
    pub fn is_notifying(&self) -> bool {
        self.state.classes != Classes::default()
    }

    pub fn publish(&mut self, message: Message<'_>) {
        self.events.push_with(|out| message.encode(out));
        self.state.count += 1;
    }

    #[inline]
    pub fn notify(&mut self, change: Change, key: &[u8]) {
        if self.is_notifying() {
            self.publish_change(change, key);
        }
    }

    fn publish_change(&mut self, change: Change, key: &[u8]) {
        let (classes, (class, name)) = (self.state.classes, change.describe());
        let kinds = [
            (b'K', b"__keyspace@0__:", key, name.as_bytes()),
            (b'E', b"__keyevent@0__:", name.as_bytes(), key),
        ];
        for (letter, prefix, subject, payload) in kinds {
            if classes.has(class) && classes.has(letter) {
                self.publish(Message {
                    channels: Channels::Global,
                    channel: &[prefix, subject].concat(),
                    payload,
                });
            }
        }
    }

    pub fn take(&mut self, emit: &mut dyn FnMut(&[u8])) {
        self.events.as_list().for_each(emit);
        self.events.recycle(KEPT_BYTES);
    }

    pub(super) fn mark(&self) -> Mark {
        Mark(self.state, self.events.encoded_len())
    }

    pub(super) fn go_back(&mut self, Mark(state, length): Mark) {
        self.state = state;
        self.events.truncate(length);
    }
}
