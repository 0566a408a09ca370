//! A small host, and ways to run a script on it.

use std::collections::BTreeMap;
use std::iter;

use baton_script::{Call, Host, Limit, Protocol, Script, Work, digest, run};

pub const MAX_REPLY_BYTES: usize = 1 << 20;

/// Has GET, SET, INCR and DEL, and RAW, which replies with its argument as it is.
#[derive(Default)]
pub struct Store {
    pub values: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Host for Store {
    fn call(&mut self, call: Call<'_>, reply: &mut Vec<u8>) -> Work {
        let words: Vec<_> = call
            .spans
            .iter()
            .map(|span| &call.bytes[span.start as usize..span.end as usize])
            .collect();
        let line = |text: &str| format!("{text}\r\n").into_bytes();
        reply.extend(match (&words[0].to_ascii_lowercase()[..], &words[1..]) {
            (b"raw", [bytes]) => bytes.to_vec(),
            (b"get", [key]) => match self.values.get(*key) {
                Some(value) => [&line(&format!("${}", value.len())), &value[..], b"\r\n"].concat(),
                None if call.protocol == Protocol::Resp3 => line("_"),
                None => line("$-1"),
            },
            (b"set" | b"del" | b"incr", _) if !call.may_write => {
                line("-ERR Write commands are not allowed from read-only scripts.")
            }
            (b"set", [key, value]) => {
                self.values.insert(key.to_vec(), value.to_vec());
                line("+OK")
            }
            (b"del", [key]) => line(&format!(
                ":{}",
                u8::from(self.values.remove(*key).is_some())
            )),
            (b"incr", [key]) => {
                let value = self
                    .values
                    .entry(key.to_vec())
                    .or_insert_with(|| b"0".to_vec());
                match String::from_utf8_lossy(value).parse::<i64>() {
                    Ok(count) => {
                        *value = (count + 1).to_string().into_bytes();
                        line(&format!(":{}", count + 1))
                    }
                    Err(_) => line("-ERR value is not an integer or out of range"),
                }
            }
            _ => line("-ERR Unknown Redis command called from script"),
        });
        Work(20)
    }
}

pub fn script(source: &str) -> Script<'_> {
    Script {
        digest: digest(source.as_bytes()),
        source: source.as_bytes(),
    }
}

/// The reply or the limit, and the work used.
pub type Outcome = (Result<String, Limit>, u64);

pub fn run_on(host: &mut dyn Host, script: &Script<'_>, given: Work) -> Outcome {
    let (mut work, mut reply) = (given, b"earlier".to_vec());
    let verdict = run(
        script,
        iter::empty(),
        iter::empty(),
        Protocol::Resp2,
        MAX_REPLY_BYTES,
        &mut work,
        host,
        &mut reply,
    );
    let appended = reply
        .strip_prefix(b"earlier")
        .expect("earlier replies stay");
    assert_eq!(verdict.is_err(), appended.is_empty());
    (
        verdict.map(|()| String::from_utf8_lossy(appended).into_owned()),
        given.0 - work.0,
    )
}

pub fn outcome(source: &str) -> Outcome {
    run_on(
        &mut Store::default(),
        &script(source),
        baton_script::WORK_LIMIT,
    )
}

pub fn reply(source: &str) -> String {
    outcome(source).0.expect("the script is within the limits")
}
