//! What commands remember about a connection.

use crate::server::redis::catalog::Command;
use crate::server::redis::errors::check_size;
use crate::server::redis::output::Handled;
use crate::server::redis::render::Watches;
use crate::server::redis::request::{Args, Span};
use crate::server::redis::shared::Shared;

/// What a command counts for whose reply, or work, is far larger than its text.
const HEAVY_BYTES: usize = 16 << 10;

pub(in crate::server::redis) struct Client {
    pub id: u64,
    pub is_authenticated: bool,
    pub watches: Watches,
    pub name: Vec<u8>,
    /// The commands since `MULTI`.
    pub(super) queue: Option<Queue>,
}

impl Client {
    pub fn new(id: u64, shared: &Shared) -> Self {
        Self {
            id,
            is_authenticated: shared.password.is_none(),
            watches: Watches::default(),
            name: Vec::new(),
            queue: None,
        }
    }

    pub fn size(&self) -> usize {
        self.watches.size() + self.queue.as_ref().map_or(0, Queue::size)
    }
}

/// The commands of a transaction, as they came.
#[derive(Default)]
pub(super) struct Queue {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Each command, and where its spans end.
    pub commands: Vec<(Command, usize)>,
    cost: usize,
    pub is_spoilt: bool,
}

impl Queue {
    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.commands[..])
    }

    pub fn push(&mut self, command: Command, args: Args<'_>) -> Handled {
        self.charge(command, args)
            .inspect_err(|_| self.is_spoilt = true)?;
        for arg in args {
            let start = self.bytes.len() as u32;
            self.bytes.extend_from_slice(arg);
            self.spans.push(start..self.bytes.len() as u32);
        }
        self.commands.push((command, self.spans.len()));
        Ok(())
    }

    fn charge(&mut self, command: Command, args: Args<'_>) -> Handled {
        use Command::*;
        self.cost += match command {
            Keys | Scan | Hello | Auth => {
                return Err("ERR Command not allowed inside a transaction".into());
            }
            Catalog | Client | Config | Info | Flushall | Flushdb | Dbsize => HEAVY_BYTES,
            _ => 0,
        };
        self.cost += args.map(|arg| 4 + arg.len()).sum::<usize>();
        check_size(self.cost)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Command, Args<'_>)> {
        self.commands.iter().scan(0, |start, &(command, end)| {
            let (bytes, spans) = (&self.bytes, &self.spans[std::mem::replace(start, end)..end]);
            Some((command, Args { bytes, spans }))
        })
    }
}
