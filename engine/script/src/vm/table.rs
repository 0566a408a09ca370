//! Tables on Lua's stack. Nothing here runs a metamethod unless it says so.

use std::ffi::CStr;

use super::stack::api;
use super::{Kind, Lua};

/// The byte of a table, and the bit of it, that `c/baton_lua.h` checks before a write.
const FLAGS_OFFSET: usize = 9;
const READ_ONLY: u8 = 0x80;

impl Lua<'_> {
    pub(crate) fn push_table(self, items: usize, fields: usize) {
        api!(self, lua_createtable, items as i32, fields as i32)
    }

    /// Pushes `table[position]`.
    pub(crate) fn get_item(self, table: i32, position: i32) -> Kind {
        api!(self, lua_rawgeti_, table, position);
        self.kind(-1)
    }

    /// Pops a value into `table[position]`.
    pub(crate) fn set_item(self, table: i32, position: i32) {
        api!(self, lua_rawseti_, table, position)
    }

    /// Pushes `table[name]`. The index must not be relative to the top.
    pub(crate) fn get_field(self, table: i32, name: &str) -> Kind {
        self.push_bytes(name.as_bytes());
        api!(self, lua_rawget_, table);
        self.kind(-1)
    }

    /// Pops a value into the named field of the table below it.
    pub(crate) fn set_field(self, name: &str) {
        self.push_bytes(name.as_bytes());
        self.insert(-2);
        self.set(-3);
    }

    /// Pops a value and the key below it into `table`.
    pub(crate) fn set(self, table: i32) {
        api!(self, lua_rawset, table)
    }

    /// Replaces the key on top with its value in `table`, with metamethods.
    pub(crate) fn look_up(self, table: i32) {
        api!(self, lua_gettable_, table)
    }

    /// Replaces the key on top with the next key and value, or pops it and returns false.
    pub(crate) fn next(self, table: i32) -> bool {
        api!(self, lua_next, table) != 0
    }

    /// Pushes the value's metatable, if it has one.
    pub(crate) fn get_metatable(self, index: i32) -> bool {
        api!(self, lua_getmetatable, index) != 0
    }

    /// Pushes a field of the value's metatable, if it has that.
    pub(crate) fn get_metafield(self, index: i32, name: &CStr) -> bool {
        api!(self, luaL_getmetafield_, index, name.as_ptr()) != 0
    }

    /// Pops a table or nil, and makes it the metatable of `table`.
    pub(crate) fn set_metatable(self, table: i32) {
        api!(self, lua_setmetatable, table);
    }

    fn flags(self, table: i32) -> *mut u8 {
        assert!(self.kind(table) == Kind::Table);
        api!(self, lua_topointer, table)
            .cast::<u8>()
            .cast_mut()
            .wrapping_add(FLAGS_OFFSET)
    }

    pub(crate) fn is_read_only(self, table: i32) -> bool {
        // SAFETY: the byte is within a live table.
        unsafe { *self.flags(table) & READ_ONLY != 0 }
    }

    pub(crate) fn protect(self, table: i32) {
        // SAFETY: the byte is within a live table, and Lua has no use for this bit.
        unsafe { *self.flags(table) |= READ_ONLY }
    }

    pub(crate) fn unprotect(self, table: i32) {
        // SAFETY: as in `protect`.
        unsafe { *self.flags(table) &= !READ_ONLY }
    }
}
