//! Replies, against those of Redis 7.0.15.

use baton_script::{Protocol, WORK_LIMIT, check, run};
use serde_json::Value;

use crate::host::{MAX_REPLY_BYTES, Store, reply, script};

fn words(list: &Value) -> impl Iterator<Item = &[u8]> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|word| word.as_str().unwrap().as_bytes())
}

/// Each case has the real server's replies, from an empty database.
#[test]
fn replies_equal_the_recorded_ones() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../redis_cases.json")).unwrap();
    let mut differences = Vec::new();
    for case in &cases {
        let source = case["script"].as_str().unwrap();
        for (protocol, field) in [(Protocol::Resp2, "resp2"), (Protocol::Resp3, "resp3")] {
            let (mut work, mut reply) = (WORK_LIMIT, Vec::new());
            let (keys, args) = (words(&case["keys"]), words(&case["args"]));
            run(
                &script(source),
                keys,
                args,
                protocol,
                MAX_REPLY_BYTES,
                &mut work,
                &mut Store::default(),
                &mut reply,
            )
            .unwrap();
            let expected = case[field].as_str().unwrap();
            if reply != expected.as_bytes() {
                differences.push(format!(
                    "{source}\n  {:?}\n  {expected:?}",
                    String::from_utf8_lossy(&reply)
                ));
                break;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn check_gives_the_error_without_running() {
    assert_eq!(check(&script("while true do end")).0, Ok(()));
    let error =
        "ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'";
    assert_eq!(check(&script("return +")).0, Err(error.into()));
    assert_eq!(
        check(&script("#!lua")).0,
        Err("ERR Invalid script shebang".into())
    );
}

#[test]
fn each_type_of_reply_becomes_its_lua_value() {
    for (resp, json) in [
        (
            r"*3\r\n:1\r\n*-1\r\n*1\r\n+a\r\n",
            r#"[1,false,[{"ok":"a"}]]"#,
        ),
        (r"%1\r\n$1\r\nk\r\n#t\r\n", r#"{"map":{"k":true}}"#),
        (r"~1\r\n$1\r\nk\r\n", r#"{"set":{"k":true}}"#),
        (r",1.5\r\n", r#"{"double":1.5}"#),
        (r"(123\r\n", r#"{"big_number":"123"}"#),
        (r"_\r\n", "null"),
    ] {
        let got = reply(&format!(
            "return {{ok = cjson.encode(redis.call('raw', '{resp}'))}}"
        ));
        assert_eq!(got, format!("+{json}\r\n"));
    }
    let verbatim = r"local v = redis.call('raw', '=6\r\ntxt:hi\r\n').verbatim_string return v.format .. v.string";
    assert_eq!(reply(verbatim), "$5\r\ntxthi\r\n");
    assert!(reply(r"return redis.call('raw', '$5\r\na\r\n')").contains("not one RESP value"));
}
