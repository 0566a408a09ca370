//! What a run keeps outside Lua: its host and its settings.

use std::any::Any;
use std::cell::Cell;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;

use super::meter::{Stop, stop};
use super::{Buffer, Kind, Lua, Ticks, charge};
use crate::{Call, Host, Protocol, number};

/// The state of the libraries that is not made of Lua values.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) protocol: Protocol,
    pub(crate) may_write: bool,
    pub(crate) random: u64,
}

/// Space that one call to the host after another uses. It outlives any jump out of the script.
#[derive(Default)]
pub(super) struct Scratch {
    spans: Vec<Range<u32>>,
    pub(super) reply: Vec<u8>,
}

pub(super) struct Context<'a> {
    pub(super) host: &'a mut dyn Host,
    pub(super) settings: Settings,
    pub(super) scratch: &'a mut Scratch,
    pub(super) panic: Option<Box<dyn Any + Send>>,
}

thread_local! {
    static CURRENT: Cell<*mut ()> = const { Cell::new(ptr::null_mut()) };
}

impl Context<'_> {
    /// Makes this the context of the library functions that `body` reaches.
    pub(super) fn enter<T>(&mut self, body: impl FnOnce() -> T) -> T {
        CURRENT.set(ptr::from_mut(self).cast());
        let result = body();
        CURRENT.set(ptr::null_mut());
        result
    }
}

impl<'a> Lua<'a> {
    fn context(self) -> *mut Context<'a> {
        let context = CURRENT.get();
        assert!(!context.is_null(), "no script is running");
        context.cast()
    }

    pub(crate) fn settings(self) -> Settings {
        // SAFETY: `enter` lent the context, and no reference to its settings is ever kept.
        unsafe { (*self.context()).settings }
    }

    pub(crate) fn set_settings(self, settings: Settings) {
        // SAFETY: as in `settings`.
        unsafe { (*self.context()).settings = settings }
    }

    /// Gives the host the whole stack, of strings and numbers, as a command. `read` gets the
    /// reply, and must run no Lua code.
    pub(crate) fn call_host<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: `enter` lent the context, and nothing below reaches it in another way.
        let Context {
            host,
            settings,
            scratch,
            panic,
        } = unsafe { &mut *self.context() };
        let Scratch { spans, reply } = scratch;
        spans.clear();
        reply.clear();
        let mut bytes = Buffer::new(self);
        for index in 1..=self.top() {
            let start = bytes.len() as u32;
            match self.kind(index) {
                Kind::Number => {
                    bytes.extend(&number::general(self.number(index), number::EXACT_DIGITS))
                }
                _ => bytes.extend(self.bytes(index).unwrap_or_default()),
            }
            spans.push(start..bytes.len() as u32);
        }
        let call = Call {
            bytes: &bytes,
            spans,
            protocol: settings.protocol,
            may_write: settings.may_write,
        };
        let cost = panic::catch_unwind(AssertUnwindSafe(|| host.call(call, reply)))
            .map_err(|payload| *panic = Some(payload));
        let Ok(cost) = cost else {
            stop(Stop::HostPanic)
        };
        charge(cost.into());
        charge(Ticks(64 + reply.len() / 4));
        bytes.free();
        read(reply)
    }
}
