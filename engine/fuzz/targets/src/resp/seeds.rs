//! Conversations, inline and as client libraries send them.

use baton_engine::fuzz::redis_commands;

use super::{LIMITS, encode};
use crate::input::join;

const CONVERSATIONS: [&str; 17] = [
    "SETRANGE {a} 2 xy\nGETRANGE {a} 0 -1\nCOPY {a} {a}2 DB 0 REPLACE\nLCS {a} {a}2 IDX\nRENAME {a} b",
    "INCRBYFLOAT k 1.5e3\nGETEX k PX 5\nGETEX k PERSIST\nCOMMAND GETKEYS EVAL x 1 k",
    "EVAL return{redis.call(ARGV[1],KEYS[1]),cjson.encode(ARGV)} 1 k incr\nSCRIPT LOAD return\nSCRIPT FLUSH",
    "CONFIG SET notify-keyspace-events KEA\nSUBSCRIBE a b\nPING\nUNSUBSCRIBE\nPUBLISH a 1\nPUBSUB CHANNELS",
    "SENTINEL MASTERS\nSENTINEL SENTINELS mymaster\nHELLO 3\nPSUBSCRIBE a*\nPUBLISH a 1\nRESET",
    "SET k 1 NX GET EX 10\nSET k 2 XX KEEPTTL\nSET k 3 IFEQ 2 PXAT 1099511627777\nGET k",
    "SETEX k 5 v\nEXPIRE k 9 GT\nPEXPIREAT k 1 LT XX\nTTL k\nDELEX k IFEQ v",
    "INCRBY k 9223372036854775807\nINCR k\nDECRBY k -1\nAPPEND k x\nSTRLEN k",
    "MSET {a}1 1 {a}2 2\nMGET {a}1 b c\nEXISTS {a}2 b\nDEL {a}1 b c\nDBSIZE\nFLUSHALL ASYNC",
    "SET a 1\nSET b 2\nSCAN 0 MATCH [^x-z]* COUNT 1 TYPE string\nKEYS ?",
    "WATCH k\nMULTI\nSET k 1\nPING\nMGET k k\nEXEC\nMULTI\nSET a 1\nSET b 1\nEXEC",
    "WATCH k\nSET k 1\nMULTI\nHELLO 3\nGET k\nEXEC\nMULTI\nDISCARD\nUNWATCH",
    "HELLO 3 AUTH default secret SETNAME me\nCLIENT GETNAME\nCLIENT ID\nGET k",
    "AUTH secret\nCLIENT SETNAME me\nCLIENT SETINFO LIB-NAME x\nSELECT 0\nQUIT",
    "CONFIG GET save app*\nCOMMAND COUNT\nCOMMAND INFO get\nCOMMAND DOCS\nINFO server",
    "ECHO \"a\\x41\\n\\\"\"\nECHO 'b\\''\n\nPING",
    "POST / HTTP/1.1\nHost: db1",
];

pub fn seeds() -> Vec<Vec<u8>> {
    let with_arguments = |name| ["", " k", " k 1", " k 1 2"].map(|rest| format!("{name}{rest}"));
    let each_command = redis_commands().map(|name| with_arguments(name).join("\n"));
    let mut seeds = Vec::from_iter(each_command.map(|text| join(&[0, 3], &[text + "\n"])));
    for text in CONVERSATIONS {
        let choices = [text.contains("secret").into(), 2];
        let request = |line: &str| encode(&Vec::from_iter(line.split(' ')));
        seeds.push(join(&choices, &[text.replace('\n', "\r\n") + "\r\n"]));
        seeds.push(join(
            &choices,
            &[Vec::from_iter(text.lines().flat_map(request))],
        ));
    }
    for (flags, limit) in (0..6).zip(LIMITS.into_iter().flat_map(|it| [it, it])) {
        let start = format!("*2\r\n$4\r\nKEYS\r\n${limit}\r\n");
        seeds.push(join(&[flags, 9], &[&*start, "12345678\r\n"]));
        seeds.push(join(&[flags, 9], &["SET k ", "1\r\nGET k\r\n"]));
    }
    seeds
}
