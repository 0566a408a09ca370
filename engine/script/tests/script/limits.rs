//! The bounds on work, memory and replies.

use baton_script::{Limit, Work, check};

use crate::host::{MAX_REPLY_BYTES, Store, outcome, reply, run_on, script};

#[test]
fn a_script_needs_exactly_the_work_that_it_is_charged() {
    let source = "redis.call('set', 'k', (('ab'):rep(50):gsub('a', 'c'))) return 1";
    let (result, used) = outcome(source);
    assert_eq!(
        run_on(&mut Store::default(), &script(source), Work(used)),
        (result, used)
    );
    for given in 0..used {
        assert_eq!(
            run_on(&mut Store::default(), &script(source), Work(given)),
            (Err(Limit::Work), given)
        );
    }
}

#[test]
fn nothing_runs_after_a_limit() {
    for (body, limit) in [
        ("while true do end", Limit::Work),
        ("string.rep('x', 2^40)", Limit::Memory),
    ] {
        for catch in [
            "pcall(f)",
            "xpcall(f, write)",
            "coroutine.resume(coroutine.create(f))",
            "load(f)",
        ] {
            let source = format!(
                "local function write() redis.call('set', 'k', 1) end local function f() {body} end {catch} write()"
            );
            let mut store = Store::default();
            assert_eq!(
                run_on(&mut store, &script(&source), Work(100_000)).0,
                Err(limit)
            );
            assert!(store.values.is_empty());
        }
    }
}

#[test]
fn garbage_does_not_fill_the_memory() {
    let source = "for i = 1, 300 do local s = ('x'):rep(1e6) .. i end return 1";
    assert_eq!(
        run_on(&mut Store::default(), &script(source), Work(u64::MAX)).0,
        Ok(":1\r\n".into())
    );
}

#[test]
fn a_reply_may_fill_its_limit_but_not_pass_it() {
    let longest = MAX_REPLY_BYTES - "$1048564\r\n\r\n".len();
    assert_eq!(
        reply(&format!("return ('x'):rep({longest})")).len(),
        MAX_REPLY_BYTES
    );
    let refusal = "-ERR the script's reply is longer than the limit of 1048576 bytes\r\n";
    assert_eq!(reply(&format!("return ('x'):rep({longest} + 1)")), refusal);
    assert_eq!(reply("error(('x'):rep(2^20))"), refusal);
}

#[test]
fn compilation_is_bounded_but_admits_a_mebibyte_of_plain_code() {
    let plain =
        "if ARGV[1] == 'name' then redis.call('set', KEYS[1], ARGV[2]) end\n".repeat(15_800);
    assert_eq!(reply(&plain), "$-1\r\n");
    let quadratic = format!("return a{}", " and a".repeat(100_000));
    assert!(
        check(&script(&quadratic))
            .0
            .unwrap_err()
            .ends_with("the script is too complex")
    );
}

#[test]
fn a_weak_table_in_a_reply_has_as_many_entries_as_its_header_says() {
    let source = "local m, k = setmetatable({}, {__mode = 'v'}), {{}, {}} local d = {} \
        for i = 1, 150 do d = {d} end m[1] = d m[2] = k[1] m[3] = k[2] local r = {map = m} \
        collectgarbage('setstepmul', 0) collectgarbage('setpause', 105) collectgarbage() return r";
    let reply = reply(source);
    assert!(
        reply.starts_with("*6\r\n") && reply.ends_with(":2\r\n*0\r\n:3\r\n*0\r\n"),
        "{reply}"
    );
}
