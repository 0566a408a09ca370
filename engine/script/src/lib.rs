//! Runs Redis Lua scripts with the same result on every replica.
//!
//! A [`run`] is a pure function of the script, its keys and arguments, the protocol, the work left
//! and the [`Host`]'s replies, down to the step at which a [`Limit`] ends it.

mod interpreter;
mod library;
mod number;
mod reply;
mod shebang;
#[allow(unsafe_code)]
mod vm;

use std::ops::Range;

use sha1::{Digest, Sha1};

/// The work that a script is meant to be given, and the most that its compilation may take.
pub const WORK_LIMIT: Work = Work(10_000_000);

/// The bytes that a run may occupy, with its libraries, its code and its uncollected garbage.
pub const MEMORY_LIMIT: usize = 64 << 20;

/// A version of the Redis protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// RESP2.
    #[default]
    Resp2,
    /// RESP3.
    Resp3,
}

/// An amount of computation. One unit is about one instruction of Lua's, or some 5 ns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Work(pub u64);

/// What ended a script early. The script cannot catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// It used all the work that it was given.
    Work,
    /// It needed more than [`MEMORY_LIMIT`].
    Memory,
}

/// A command from `redis.call` or `redis.pcall`.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// What `spans` point into.
    pub bytes: &'a [u8],
    /// The command's name and then its arguments. Never empty.
    pub spans: &'a [Range<u32>],
    /// The protocol to reply in, as chosen by `redis.setresp`.
    pub protocol: Protocol,
    /// False under `#!lua flags=no-writes`.
    pub may_write: bool,
}

/// Carries out a script's commands.
pub trait Host {
    /// Appends exactly one RESP reply, which may be an error, and returns what the call cost.
    ///
    /// It must not call [`run`] or [`check`]. A panic here comes out of [`run`].
    fn call(&mut self, call: Call<'_>, reply: &mut Vec<u8>) -> Work;
}

/// A script's text and name.
#[derive(Clone, Copy, Debug)]
pub struct Script<'a> {
    /// The [`digest`] of `source`.
    pub digest: [u8; 20],
    /// Lua source of at most 1 MiB, which may begin with a `#!lua` line.
    pub source: &'a [u8],
}

/// The SHA-1 by which Redis names a script.
pub fn digest(source: &[u8]) -> [u8; 20] {
    Sha1::digest(source).into()
}

/// Compiles a script without running it.
///
/// # Errors
///
/// The text of Redis's error reply, without its `-` and line end. Either way, it also gives the
/// work of compiling.
pub fn check(script: &Script<'_>) -> (Result<(), String>, Work) {
    interpreter::with(|interpreter| interpreter.check(script))
}

/// Whether a script has a `#!lua` line, and that lacks the flag `no-writes`.
pub fn declares_writes(source: &[u8]) -> bool {
    source.starts_with(b"#!") && shebang::parse(source).is_ok_and(|body| body.may_write)
}

/// Runs a script, appends exactly one RESP reply, and takes what it used from `work`.
///
/// A script's own error or a compile error is such a reply, and so is the error that replaces a
/// reply of more than `max_reply_bytes`. Compilation is charged each time, cached or not.
///
/// # Errors
///
/// The limit that ended the script. Nothing is appended, and the host has to undo its writes.
#[allow(clippy::too_many_arguments)]
pub fn run<'a>(
    script: &Script<'_>,
    keys: impl Iterator<Item = &'a [u8]>,
    args: impl Iterator<Item = &'a [u8]>,
    protocol: Protocol,
    max_reply_bytes: usize,
    work: &mut Work,
    host: &mut dyn Host,
    reply: &mut Vec<u8>,
) -> Result<(), Limit> {
    // The iterators are drained here, where a panic of theirs has no C frames to cross.
    let mut words = Vec::with_capacity(8);
    words.extend(keys);
    let key_count = words.len();
    words.extend(args);
    let (keys, args) = words.split_at(key_count);
    let request = interpreter::Request {
        script,
        keys,
        args,
        protocol,
        max_reply_bytes,
    };
    interpreter::with(|interpreter| interpreter.run(&request, work, host, reply))
}
