//! The `math` library, on `libm`, because C libraries differ in their last digits.

use std::f64::consts::PI;

use super::add_functions;
use crate::vm::{Lua, Settings, Ticks, charge, function};

/// The state of `rand48` in a Redis that has just started.
pub(crate) const FIRST_RANDOM: u64 = 0x1234_ABCD_330E;

const RADIANS_PER_DEGREE: f64 = PI / 180.0;

pub(super) fn add(lua: Lua<'_>) {
    add_functions(
        lua,
        &[
            ("abs", function(|lua| push(lua, lua.check_number(1).abs()))),
            ("acos", function(|lua| series(lua, libm::acos))),
            ("asin", function(|lua| series(lua, libm::asin))),
            ("atan", function(|lua| series(lua, libm::atan))),
            (
                "atan2",
                function(|lua| series(lua, |y| libm::atan2(y, lua.check_number(2)))),
            ),
            (
                "ceil",
                function(|lua| push(lua, lua.check_number(1).ceil())),
            ),
            ("cos", function(|lua| periodic(lua, libm::cos))),
            ("cosh", function(|lua| series(lua, libm::cosh))),
            (
                "deg",
                function(|lua| push(lua, lua.check_number(1) / RADIANS_PER_DEGREE)),
            ),
            ("exp", function(|lua| series(lua, libm::exp))),
            (
                "floor",
                function(|lua| push(lua, lua.check_number(1).floor())),
            ),
            ("fmod", function(remainder)),
            ("frexp", function(frexp)),
            (
                "ldexp",
                function(|lua| series(lua, |x| libm::ldexp(x, lua.check_integer(2) as i32))),
            ),
            ("log", function(|lua| series(lua, libm::log))),
            ("log10", function(|lua| series(lua, libm::log10))),
            ("max", function(|lua| extreme(lua, f64::gt))),
            ("min", function(|lua| extreme(lua, f64::lt))),
            ("mod", function(remainder)),
            ("modf", function(modf)),
            (
                "pow",
                function(|lua| series(lua, |x| libm::pow(x, lua.check_number(2)))),
            ),
            (
                "rad",
                function(|lua| push(lua, lua.check_number(1) * RADIANS_PER_DEGREE)),
            ),
            ("random", function(random)),
            ("randomseed", function(random_seed)),
            ("sin", function(|lua| periodic(lua, libm::sin))),
            ("sinh", function(|lua| series(lua, libm::sinh))),
            (
                "sqrt",
                function(|lua| push(lua, lua.check_number(1).sqrt())),
            ),
            ("tan", function(|lua| periodic(lua, libm::tan))),
            ("tanh", function(|lua| series(lua, libm::tanh))),
        ],
    );
    for (name, value) in [("huge", f64::INFINITY), ("pi", PI)] {
        lua.push_number(value);
        lua.set_field(name);
    }
}

fn push(lua: Lua<'_>, value: f64) -> i32 {
    lua.push_number(value);
    1
}

fn series(lua: Lua<'_>, compute: impl Fn(f64) -> f64 + Copy) -> i32 {
    charge(Ticks(100));
    push(lua, compute(lua.check_number(1)))
}

fn periodic(lua: Lua<'_>, compute: fn(f64) -> f64) -> i32 {
    if lua.check_number(1).abs() > 1e6 {
        // A large angle is reduced with many digits of pi.
        charge(Ticks(400));
    }
    series(lua, compute)
}

fn remainder(lua: Lua<'_>) -> i32 {
    let (dividend, divisor) = (lua.check_number(1), lua.check_number(2));
    charge(Ticks(
        32 + libm::frexp(dividend).1.abs_diff(libm::frexp(divisor).1) as usize,
    ));
    push(lua, libm::fmod(dividend, divisor))
}

fn frexp(lua: Lua<'_>) -> i32 {
    let (fraction, exponent) = libm::frexp(lua.check_number(1));
    push(lua, fraction) + push(lua, exponent.into())
}

fn modf(lua: Lua<'_>) -> i32 {
    let (fraction, whole) = libm::modf(lua.check_number(1));
    push(lua, whole) + push(lua, fraction)
}

fn extreme(lua: Lua<'_>, beats: fn(&f64, &f64) -> bool) -> i32 {
    charge(Ticks(8 * lua.top() as usize));
    let first = lua.check_number(1);
    let others = (2..=lua.top()).map(|argument| lua.check_number(argument));
    push(
        lua,
        others.fold(
            first,
            |best, next| if beats(&next, &best) { next } else { best },
        ),
    )
}

fn random(lua: Lua<'_>) -> i32 {
    const RANGE: u64 = i32::MAX as u64;
    let settings = lua.settings();
    let random = settings.random.wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) % (1 << 48);
    lua.set_settings(Settings { random, ..settings });
    let fraction = ((random >> 17) % RANGE) as f64 / RANGE as f64;
    let bound = |argument| lua.check_integer(argument) as i32;
    let (low, high) = match lua.top() {
        0 => return push(lua, fraction),
        1 => (1, bound(1)),
        2 => (bound(1), bound(2)),
        _ => lua.fail(&[b"wrong number of arguments"]),
    };
    lua.require(low <= high, lua.top(), c"interval is empty");
    let (low, high) = (f64::from(low), f64::from(high));
    push(lua, (fraction * (high - low + 1.0)).floor() + low)
}

fn random_seed(lua: Lua<'_>) -> i32 {
    let random = u64::from(lua.check_integer(1) as u32) << 16 | FIRST_RANDOM & 0xFFFF;
    lua.set_settings(Settings {
        random,
        ..lua.settings()
    });
    0
}
