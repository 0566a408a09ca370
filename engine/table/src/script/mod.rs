//! Lua scripts, which every replica runs when it applies them.

mod host;
mod ops;

pub(crate) use self::ops::run;
