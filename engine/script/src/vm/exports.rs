//! The functions on numbers that `c/baton_lua.h` gives Lua in place of the C library's.

use std::ffi::{CStr, c_char};
use std::ptr;

use super::{Ticks, charge};
use crate::number;

#[unsafe(no_mangle)]
unsafe extern "C" fn baton_number_to_text(text: *mut u8, value: f64) {
    let digits = number::general(value, number::LUA_DIGITS);
    // SAFETY: Lua passes 32 bytes, and 14 digits with a sign and an exponent take at most 21.
    unsafe {
        ptr::copy_nonoverlapping(digits.as_ptr(), text, digits.len());
        *text.add(digits.len()) = 0;
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn baton_text_to_number(text: *const c_char, end: *mut *const c_char) -> f64 {
    // SAFETY: Lua passes a terminated string.
    let bytes = unsafe { CStr::from_ptr(text) }.to_bytes();
    // This also pays for Lua's own scan of what follows the number.
    charge(Ticks(2 * bytes.len()));
    let (value, length) = number::parse_prefix(bytes).unwrap_or((0.0, 0));
    // SAFETY: `length` is within the string, and Lua passes a place for the end.
    unsafe { *end = text.add(length) };
    value
}

#[unsafe(no_mangle)]
extern "C" fn baton_pow(base: f64, exponent: f64) -> f64 {
    charge(Ticks(120));
    libm::pow(base, exponent)
}
