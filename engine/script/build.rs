//! Compiles Lua 5.1 with `c/baton_lua.h` ahead of each of its files.

use std::env;

/// Wrapping integers, signed `char` and unfused arithmetic make x86 and Arm agree.
const FLAGS: &str =
    "-fwrapv -fsigned-char -ffp-contract=off -fno-fast-math -Ic -include baton_lua.h";

fn main() {
    println!("cargo:rerun-if-changed=c");
    let inherited = env::var("CFLAGS").unwrap_or_default();
    // SAFETY: no other thread has started. `lua-src` takes flags in no other way.
    #[allow(unsafe_code)]
    unsafe {
        env::set_var("CFLAGS", format!("{inherited} {FLAGS}"));
    }
    // Lua's debug assertions would be metered, so every profile gets the same build.
    let lua = lua_src::Build::new()
        .debug(false)
        .opt_level("2")
        .build(lua_src::Lua51);
    // SAFETY: the compiler's threads have ended.
    #[allow(unsafe_code)]
    unsafe {
        env::set_var("CFLAGS", inherited);
    }
    cc::Build::new()
        .file("c/meter.c")
        .opt_level(2)
        .compile("baton_meter");
    lua.print_cargo_metadata();
}
