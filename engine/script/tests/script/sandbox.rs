//! What a script cannot reach or break.

use std::{panic, thread};

use baton_script::{Call, Host, WORK_LIMIT, Work};

use crate::host::{reply, run_on, script};

#[test]
fn nothing_leads_outside() {
    for name in "os io debug package require module dofile loadfile print newproxy getfenv setfenv"
        .split(' ')
    {
        assert!(
            reply(&format!("return {name}")).contains("nonexistent global variable"),
            "{name}"
        );
    }
    assert_eq!(reply("return string.dump"), "$-1\r\n");
}

#[test]
fn bytecode_is_read_as_source() {
    for source in [
        "\x1bLuaQ",
        r"return select(2, loadstring('\27LuaQ'))",
        r"local s = '\27LuaQ' return select(2, load(function() local r = s s = nil return r end))",
    ] {
        assert!(
            reply(source).contains("unexpected symbol near 'char(27)'"),
            "{source}"
        );
    }
}

/// Lua's own `load` asks an empty reader again, at a point where the chunk's name is not anchored.
#[test]
fn a_reader_is_not_called_from_within_the_parser() {
    let source =
        "local calls = 0 load(function() calls = calls + 1 collectgarbage() end) return calls";
    assert_eq!(reply(source), ":1\r\n");
}

#[test]
fn libraries_stay_read_only_through_collections() {
    assert!(reply("collectgarbage() collectgarbage() string.len = nil").contains("readonly table"));
}

#[test]
fn an_error_is_one_line() {
    for source in [
        r"error('a\r\n+OK')",
        r"loadstring('error(1)', 'a\r\n+OK')()",
        "return 1 [[\n+OK]]",
        "#!a\rb\n",
        "error({})",
    ] {
        let reply = reply(source);
        assert!(
            reply.starts_with('-') && !reply.trim_end().contains(['\r', '\n']),
            "{reply}"
        );
    }
}

/// Each kind of recursion runs at the bottom of the deepest nesting of calls through C.
#[test]
fn recursion_fits_in_half_of_a_threads_stack() {
    let deepest = "
        local cycle = {} cycle[1] = cycle
        local errors = {}
        local function leaves()
            errors[1] = select(2, pcall(cjson.encode, cycle))
            errors[2] = select(2, pcall(cjson.decode, ('{\"a\":'):rep(1e4)))
            errors[3] = select(2, pcall(string.find, ('a'):rep(1e4), ('a?'):rep(1e4)))
            errors[4] = select(2, pcall(cmsgpack.unpack, ('\\145'):rep(1e4)))
        end
        local function nest(depth)
            if depth == 0 then leaves() else ('a'):gsub('a', function() nest(depth - 1) end) end
        end
        nest(190)
        return table.concat(errors, ' ')";
    let cases = [
        (deepest, "excessive nesting"),
        (deepest, "too many nested"),
        (deepest, "Too many nested tables"),
        (deepest, "pattern too complex"),
        (
            "local t = {} t[1] = t return t",
            "-ERR reached lua stack limit",
        ),
        (
            "local t = {} t.map = {[t] = t} return t",
            "-ERR reached lua stack limit",
        ),
        (
            "return select(2, loadstring(('('):rep(1e5)))",
            "too many syntax levels",
        ),
        (
            "return select(2, loadstring(('function f() '):rep(1e4)))",
            "too many syntax levels",
        ),
        (
            "local function f() coroutine.wrap(f)() end f()",
            "C stack overflow",
        ),
        (
            "local function f() table.sort({1, 2}, f) end f()",
            "C stack overflow",
        ),
        (
            "local function f() assert(pcall(f)) end f()",
            "C stack overflow",
        ),
        (
            "local function f() error(select(2, load(f))) end f()",
            "C stack overflow",
        ),
        (
            "return select(2, xpcall(error, error))",
            "error in error handling",
        ),
    ];
    let run = move || {
        for (source, message) in cases {
            let reply = reply(source);
            assert!(reply.contains(message), "{source}: {reply}");
        }
    };
    thread::Builder::new()
        .stack_size(1 << 20)
        .spawn(run)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn a_hosts_panic_comes_out_of_the_run() {
    struct Broken;
    impl Host for Broken {
        fn call(&mut self, _: Call<'_>, _: &mut Vec<u8>) -> Work {
            panic!("broken host")
        }
    }
    let result = panic::catch_unwind(|| {
        run_on(&mut Broken, &script("pcall(redis.call, 'get')"), WORK_LIMIT)
    });
    assert_eq!(result.unwrap_err().downcast_ref(), Some(&"broken host"));
    assert_eq!(reply("return 1"), ":1\r\n");
}
