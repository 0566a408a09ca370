//! The `bit` library, on 32-bit integers.

use super::add_functions;
use crate::number::Text;
use crate::vm::{Kind, Lua, Ticks, charge, function};

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            (
                "arshift",
                function(|lua| shift(lua, |bits, by| (bits as i32 >> by) as u32)),
            ),
            ("band", function(|lua| fold(lua, |a, b| a & b))),
            ("bnot", function(|lua| push(lua, !bits(lua, 1)))),
            ("bor", function(|lua| fold(lua, |a, b| a | b))),
            (
                "bswap",
                function(|lua| push(lua, bits(lua, 1).swap_bytes())),
            ),
            ("bxor", function(|lua| fold(lua, |a, b| a ^ b))),
            ("lshift", function(|lua| shift(lua, |bits, by| bits << by))),
            ("rol", function(|lua| shift(lua, u32::rotate_left))),
            ("ror", function(|lua| shift(lua, u32::rotate_right))),
            ("rshift", function(|lua| shift(lua, |bits, by| bits >> by))),
            ("tobit", function(|lua| push(lua, bits(lua, 1)))),
            ("tohex", function(to_hex)),
        ],
    );
}

fn bits(lua: Lua<'_>, argument: i32) -> u32 {
    /// Adding this leaves the rounded integer in the low bits of the mantissa.
    const BIAS: f64 = (3u64 << 51) as f64;
    let value = lua.check_number(argument);
    if value.is_nan() {
        0
    } else {
        (value + BIAS).to_bits() as u32
    }
}

fn push(lua: Lua<'_>, bits: u32) -> i32 {
    lua.push_number(f64::from(bits as i32));
    1
}

fn fold(lua: Lua<'_>, combine: fn(u32, u32) -> u32) -> i32 {
    charge(Ticks(8 * lua.top() as usize));
    push(
        lua,
        (2..=lua.top()).fold(bits(lua, 1), |sum, argument| {
            combine(sum, bits(lua, argument))
        }),
    )
}

fn shift(lua: Lua<'_>, by: fn(u32, u32) -> u32) -> i32 {
    push(lua, by(bits(lua, 1), bits(lua, 2) % 32))
}

fn to_hex(lua: Lua<'_>) -> i32 {
    let value = bits(lua, 1);
    let digits = if lua.kind(2) == Kind::Absent {
        8
    } else {
        bits(lua, 2) as i32
    };
    let text = if digits < 0 {
        Text::<8>::of(format_args!("{value:08X}"))
    } else {
        Text::of(format_args!("{value:08x}"))
    };
    lua.push_bytes(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    1
}
