//! Lua's virtual machine, and all of the crate's `unsafe` code.
//!
//! Code that holds a [`Lua`] keeps two rules that the types cannot enforce:
//!
//! - Any call may leave by `longjmp`, for an error or a limit. So its frames own nothing with a
//!   destructor, and build their bytes in a [`Buffer`].
//! - It follows the stack discipline of Lua's C API: valid indexes, a table where one is expected,
//!   room for what it pushes, and a string on the stack while its bytes are in use.

mod arena;
mod buffer;
mod context;
mod exports;
mod machine;
mod meter;
mod stack;
mod table;

pub(crate) use arena::Image;
pub(crate) use buffer::Buffer;
pub(crate) use context::Settings;
pub(crate) use machine::Machine;
pub(crate) use meter::{Ticks, charge};
pub(crate) use stack::{Function, Kind, Lua, function};
