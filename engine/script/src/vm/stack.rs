//! Values, arguments, calls and errors on Lua's stack.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::{mem, ptr, slice};

use mlua_sys as ffi;

use super::{Buffer, Ticks, charge};

/// Calls Lua's C API on a [`Lua`].
macro_rules! api {
    ($lua:expr, $function:ident $(, $argument:expr)*) => {{
        let state = $lua.state;
        // SAFETY: a `Lua` is a live state under a meter, and its holder keeps the rules of `vm`.
        unsafe { mlua_sys::$function(state $(, $argument)*) }
    }};
}
pub(super) use api;

/// The stack of the running coroutine. Indexes are those of Lua's C API.
#[derive(Clone, Copy)]
pub(crate) struct Lua<'a> {
    pub(super) state: *mut ffi::lua_State,
    run: PhantomData<&'a ()>,
}

/// The type of a value. Only `cjson.null` is a `Null`, and an index past the top is `Absent`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Absent,
    Nil,
    Boolean,
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// A library function, as Lua calls it.
#[derive(Clone, Copy)]
pub(crate) struct Function(ffi::lua_CFunction);

/// Wraps a function that takes its arguments from the stack and returns its count of results.
pub(crate) fn function<F: Fn(Lua<'_>) -> i32 + Copy>(_: F) -> Function {
    type Entry = unsafe extern "C" fn(*mut ffi::lua_State) -> c_int;
    // As `extern "C"`, this aborts on a panic, which must not unwind through Lua.
    unsafe extern "C" fn entry<F: Fn(Lua<'_>) -> i32 + Copy>(state: *mut ffi::lua_State) -> c_int {
        const { assert!(size_of::<F>() == 0) };
        charge(Ticks(24));
        // SAFETY: `F` has no size, and `function` was given a value of it.
        let body: F = unsafe { mem::zeroed() };
        body(Lua::new(state))
    }
    // SAFETY: the types differ only in that Lua's may unwind.
    Function(unsafe { mem::transmute::<Entry, ffi::lua_CFunction>(entry::<F>) })
}

impl<'a> Lua<'a> {
    pub(crate) const GLOBALS: i32 = ffi::LUA_GLOBALSINDEX;
    pub(crate) const ALL_RESULTS: i32 = ffi::LUA_MULTRET;

    pub(super) fn new(state: *mut ffi::lua_State) -> Self {
        Self {
            state,
            run: PhantomData,
        }
    }

    /// The index of the running function's upvalue, counted from 1.
    pub(crate) const fn upvalue(number: i32) -> i32 {
        ffi::lua_upvalueindex(number)
    }

    pub(crate) fn top(self) -> i32 {
        api!(self, lua_gettop)
    }

    pub(crate) fn set_top(self, top: i32) {
        api!(self, lua_settop, top)
    }

    pub(crate) fn pop(self, count: i32) {
        self.set_top(-count - 1)
    }

    /// Moves the top value to `index`, and shifts the others up.
    pub(crate) fn insert(self, index: i32) {
        api!(self, lua_insert, index)
    }

    /// Moves the top value over the one at `index`.
    pub(crate) fn replace(self, index: i32) {
        api!(self, lua_replace, index)
    }

    /// Makes room for `count` more values, or raises an error.
    pub(crate) fn reserve(self, count: i32) {
        if api!(self, lua_checkstack, count) == 0 {
            self.fail(&[b"stack overflow"]);
        }
    }

    pub(crate) fn kind(self, index: i32) -> Kind {
        match api!(self, lua_type, index) {
            ffi::LUA_TNONE => Kind::Absent,
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    pub(crate) fn type_name(self, index: i32) -> &'static [u8] {
        let name = api!(self, luaL_typename, index);
        // SAFETY: the names of types are static strings.
        unsafe { CStr::from_ptr(name) }.to_bytes()
    }

    /// A number that tells an object from all other live ones, and is the same on every replica.
    pub(crate) fn identity(self, index: i32) -> u32 {
        api!(self, lua_topointer, index).addr() as u32
    }

    pub(crate) fn is_true(self, index: i32) -> bool {
        api!(self, lua_toboolean, index) != 0
    }

    /// Whether the value is a number, or a string that spells one.
    pub(crate) fn is_numeric(self, index: i32) -> bool {
        api!(self, lua_isnumber, index) != 0
    }

    /// The value as a number, or zero.
    pub(crate) fn number(self, index: i32) -> f64 {
        api!(self, lua_tonumber, index)
    }

    /// The bytes of a string, or of a number, which becomes a string in place.
    pub(crate) fn bytes(self, index: i32) -> Option<&'a [u8]> {
        let mut length = 0;
        let start = api!(self, lua_tolstring, index, &raw mut length);
        // SAFETY: a string never changes or moves, and the caller keeps it alive.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), length) })
    }

    pub(crate) fn push_nil(self) {
        api!(self, lua_pushnil)
    }

    pub(crate) fn push_null(self) {
        api!(self, lua_pushlightuserdata, ptr::null_mut())
    }

    pub(crate) fn push_boolean(self, value: bool) {
        api!(self, lua_pushboolean, value.into())
    }

    pub(crate) fn push_number(self, value: f64) {
        api!(self, lua_pushnumber, value)
    }

    pub(crate) fn push_bytes(self, bytes: &[u8]) {
        // Lua hashes at most 32 bytes.
        charge(Ticks(8 + 2 * bytes.len().min(32)));
        api!(self, lua_pushlstring_, bytes.as_ptr().cast(), bytes.len())
    }

    /// Pushes the parts as one string.
    pub(crate) fn push_joined(self, parts: &[&[u8]]) {
        let mut text = Buffer::new(self);
        parts.iter().for_each(|part| text.extend(part));
        text.finish();
    }

    pub(crate) fn push_copy(self, index: i32) {
        api!(self, lua_pushvalue, index)
    }

    /// Replaces the top `upvalues` values with a function that holds them.
    pub(crate) fn push_function(self, function: Function, upvalues: i32) {
        api!(self, lua_pushcclosure, function.0, upvalues)
    }

    pub(crate) fn check_present(self, argument: i32) {
        api!(self, luaL_checkany, argument)
    }

    pub(crate) fn check_table(self, argument: i32) {
        api!(self, luaL_checktype, argument, ffi::LUA_TTABLE)
    }

    pub(crate) fn check_function(self, argument: i32) {
        api!(self, luaL_checktype, argument, ffi::LUA_TFUNCTION)
    }

    /// A string argument, up to its first zero byte.
    pub(crate) fn check_name(self, argument: i32) -> &'a CStr {
        charge(Ticks(self.check_bytes(argument).len() / 4));
        let start = api!(self, lua_tostring, argument);
        // SAFETY: Lua ends every string with a zero byte, and the caller keeps this one alive.
        unsafe { CStr::from_ptr(start) }
    }

    pub(crate) fn check_number(self, argument: i32) -> f64 {
        api!(self, luaL_checknumber, argument)
    }

    pub(crate) fn check_integer(self, argument: i32) -> i64 {
        api!(self, luaL_checkinteger, argument)
    }

    pub(crate) fn integer_or(self, argument: i32, default: i64) -> i64 {
        api!(self, luaL_optinteger, argument, default)
    }

    pub(crate) fn check_bytes(self, argument: i32) -> &'a [u8] {
        self.bytes(argument).unwrap_or_else(|| {
            api!(self, luaL_typerror, argument, c"string".as_ptr());
            unreachable!("an error does not return")
        })
    }

    /// Raises an error about an argument, unless `holds`.
    pub(crate) fn require(self, holds: bool, argument: i32, problem: &CStr) {
        if !holds {
            api!(self, luaL_argerror, argument, problem.as_ptr());
        }
    }

    /// Raises the top value as an error.
    pub(crate) fn raise(self) -> ! {
        api!(self, lua_error)
    }

    /// Raises the parts as one message, after the position of the caller.
    pub(crate) fn fail(self, parts: &[&[u8]]) -> ! {
        api!(self, luaL_where, 1);
        self.push_joined(parts);
        api!(self, lua_concat, 2);
        self.raise()
    }

    pub(crate) fn call(self, arguments: i32, results: i32) {
        api!(self, lua_call, arguments, results)
    }

    /// Calls, and returns whether that succeeded. If not, the error is on the stack, as made by
    /// the function at `handler`.
    pub(crate) fn try_call(self, arguments: i32, results: i32, handler: Option<i32>) -> bool {
        charge(Ticks(32));
        api!(self, lua_pcall, arguments, results, handler.unwrap_or(0)) == 0
    }

    /// Pushes the function of `source`, or a message, and returns whether it compiled.
    pub(crate) fn compile(self, source: &[u8], name: &CStr) -> bool {
        api!(
            self,
            luaL_loadbuffer,
            source.as_ptr().cast(),
            source.len(),
            name.as_ptr()
        ) == 0
    }

    /// In an error handler, the chunk and line that raised the error, or called the library
    /// function that did.
    pub(crate) fn error_position(self) -> Option<(&'a [u8], i32)> {
        // SAFETY: zeroes are a valid record. Lua fills it with strings that the frame keeps alive.
        unsafe {
            let mut frame: ffi::lua_Debug = mem::zeroed();
            for level in 1..=2 {
                if ffi::lua_getstack(self.state, level, &raw mut frame) == 0 {
                    return None;
                }
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &raw mut frame);
                if CStr::from_ptr(frame.what) != c"C" {
                    break;
                }
            }
            Some((CStr::from_ptr(frame.source).to_bytes(), frame.currentline))
        }
    }

    /// Adds Lua's own base, coroutine, table and string libraries to the globals.
    pub(crate) fn open_standard_libraries(self) {
        for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string] {
            self.push_function(Function(open), 0);
            self.call(0, 0);
        }
    }

    pub(crate) fn stop_collecting(self) {
        api!(self, lua_gc, ffi::LUA_GCSTOP, 0);
    }

    pub(crate) fn collect_garbage(self) {
        api!(self, lua_gc, ffi::LUA_GCCOLLECT, 0);
    }
}
