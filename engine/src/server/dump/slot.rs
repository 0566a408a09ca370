//! One slot, for people. The types here are also the JSON output.

use std::fmt::{self, Display, Formatter, Write};

use baton_core::protocol::entry::{self, Action};
use baton_core::{Batch, envelope};
use baton_tuning::ShardId;
use serde::Serialize;

use super::index::{Standing, Value};

/// What surrounds a command's own bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    Bare,
    /// A `Machine`'s command is led by the version that it needs.
    Versioned,
}

#[derive(Serialize)]
pub(super) struct SlotReport {
    shard: ShardId,
    slot: u64,
    state: Standing,
    /// Whether it changes the members, the feature level or the version.
    configuration: bool,
    /// False if a later version of Baton wrote an entry, which hides those behind it.
    understood: bool,
    time_unix_ms: u64,
    commands: Vec<CommandReport>,
}

#[derive(Serialize)]
struct CommandReport {
    command: usize,
    /// It covers the version too.
    checksum: u32,
    session: u64,
    sequence: u64,
    version: Option<u32>,
    length: usize,
    text: String,
    hex: String,
}

impl SlotReport {
    pub fn of(shard: ShardId, value: Value, batch: &Batch, framing: Framing) -> Self {
        let (time, entries) = entry::unpack(batch);
        let (mut understood, mut orders) = (true, Vec::new());
        for entry in entries {
            match entry.map(|it| it.action) {
                Some(Action::Write(order, _)) => orders.push(Some(order)),
                Some(_) => orders.push(None),
                None => {
                    understood = false;
                    break;
                }
            }
        }
        let commands = entry::commands(batch).enumerate();
        let commands = commands.map(|(command, (entry, whole))| {
            let order = orders[entry].expect("a command is in a write");
            let split = envelope::split_command(whole).filter(|_| framing == Framing::Versioned);
            let bytes = split.map_or(whole, |(_, own)| own);
            CommandReport {
                command,
                checksum: crc32fast::hash(whole),
                session: order.session.0,
                sequence: order.sequence.0,
                version: split.map(|(version, _)| version.0),
                length: bytes.len(),
                text: escape(bytes),
                hex: hex(bytes),
            }
        });
        Self {
            shard,
            slot: value.slot.get(),
            state: value.standing,
            configuration: batch.as_barrier().is_some(),
            understood,
            time_unix_ms: time.as_millis(),
            commands: commands.collect(),
        }
    }
}

impl Display for SlotReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let state = match self.state {
            Standing::Decided => "decided",
            Standing::Voted => "voted",
        };
        write!(f, "shard {} slot {} {state}: ", self.shard, self.slot)?;
        match self.commands.len() {
            _ if self.configuration => writeln!(f, "a new configuration")?,
            0 => writeln!(f, "no commands")?,
            1 => writeln!(f, "1 command")?,
            count => writeln!(f, "{count} commands")?,
        }
        self.commands.iter().try_for_each(|it| it.fmt(f))?;
        if !self.understood {
            writeln!(f, "  the rest needs a later version of Baton")?;
        }
        Ok(())
    }
}

impl Display for CommandReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "  command {} checksum {}", self.command, self.checksum)?;
        write!(f, " session {} sequence {}", self.session, self.sequence)?;
        (self.version.iter()).try_for_each(|version| write!(f, " version {version}"))?;
        writeln!(f, " length {}: \"{}\"", self.length, self.text)
    }
}

/// Text stays text, and nothing is left that a terminal would act on.
fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' => text.push(character),
                '\0'..='\x7f' => text.extend((character as u8).escape_ascii().map(char::from)),
                _ => text.extend(character.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 * bytes.len());
    bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
    text
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn text_stays_text_and_all_else_is_escaped() {
        let bytes = ["it's \"größer\"\\\n\x1b\u{9b}".as_bytes(), b"\0\xff"].concat();
        assert_eq!(escape(&bytes), r#"it's \"größer\"\\\n\x1b\u{9b}\x00\xff"#);
    }
}
