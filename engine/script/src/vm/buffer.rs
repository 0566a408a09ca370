//! Bytes under construction.

use std::ops::Deref;
use std::{ptr, slice};

use super::arena::{base_of, reallocate};
use super::{Lua, Ticks, charge};

/// Growing bytes in the arena, where they count as the script's memory. There is no destructor: a
/// buffer that an error abandons stays allocated until the run ends.
pub(crate) struct Buffer<'a> {
    lua: Lua<'a>,
    start: *mut u8,
    length: usize,
    capacity: usize,
}

impl<'a> Buffer<'a> {
    pub(crate) fn new(lua: Lua<'a>) -> Self {
        Self::with_capacity(lua, 128)
    }

    pub(crate) fn with_capacity(lua: Lua<'a>, capacity: usize) -> Self {
        let mut buffer = Self {
            lua,
            start: ptr::null_mut(),
            length: 0,
            capacity: 0,
        };
        buffer.resize(capacity.max(1));
        buffer
    }

    fn resize(&mut self, capacity: usize) {
        let base = base_of(self.lua.state.cast());
        // SAFETY: the block is null, or came from this arena with this size.
        self.start = unsafe { reallocate(base, self.start.cast(), self.capacity, capacity) }.cast();
        self.capacity = capacity;
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        charge(Ticks(8 + bytes.len() / 4));
        let length = self.length + bytes.len();
        if length > self.capacity {
            self.resize(length.max(2 * self.capacity));
        }
        // SAFETY: there is room, and `bytes` cannot borrow from `self`.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.start.add(self.length), bytes.len())
        };
        self.length = length;
    }

    pub(crate) fn push(&mut self, byte: u8) {
        self.extend(&[byte]);
    }

    pub(crate) fn clear(&mut self) {
        self.length = 0;
    }

    /// Pushes the bytes on Lua's stack as a string.
    pub(crate) fn finish(self) {
        self.lua.push_bytes(&self);
        self.free();
    }

    pub(crate) fn free(mut self) {
        self.resize(0);
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the block is this buffer's own, and this much of it is written.
        unsafe { slice::from_raw_parts(self.start, self.length) }
    }
}
