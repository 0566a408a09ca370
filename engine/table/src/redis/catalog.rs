//! The commands that there are.

use super::args::Args;
use super::errors::integer;
use super::output::ErrorReply;

/// What a command touches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// It loads or runs scripts.
    Script,
    /// The connection or the server, and no key.
    Local,
}

/// Which arguments are keys: the first, the last and the step, as `COMMAND` gives them.
pub type KeyRange = [i64; 3];

const NO_KEY: KeyRange = [0, 0, 0];
const ONE_KEY: KeyRange = [1, 1, 1];
const TWO_KEYS: KeyRange = [1, 2, 1];
const ALL_KEYS: KeyRange = [1, -1, 1];
const PAIRS: KeyRange = [1, -1, 2];

pub struct Spec {
    pub name: &'static [u8],
    /// How many words it has, its name included. If negative, at least that many.
    pub arity: i64,
    pub access: Access,
    pub keys: KeyRange,
}

macro_rules! commands {
    ($($variant:ident $name:literal $arity:literal $access:ident $keys:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Command { $($variant,)* }

        impl Command {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            #[inline]
            pub fn spec(self) -> &'static Spec {
                const SPECS: &[Spec] = &[$(
                    Spec { name: $name, arity: $arity, access: Access::$access, keys: $keys },
                )*];
                &SPECS[self as usize]
            }

            #[inline]
            fn from_lowercase(name: &[u8]) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

commands! {
    Append b"append" 3 Write ONE_KEY,
    Auth b"auth" -2 Local NO_KEY,
    Catalog b"command" -1 Local NO_KEY,
    Client b"client" -2 Local NO_KEY,
    Config b"config" -2 Local NO_KEY,
    Copy b"copy" -3 Write TWO_KEYS,
    Dbsize b"dbsize" 1 Read NO_KEY,
    Decr b"decr" 2 Write ONE_KEY,
    Decrby b"decrby" 3 Write ONE_KEY,
    Del b"del" -2 Write ALL_KEYS,
    Delex b"delex" -2 Write ONE_KEY,
    Discard b"discard" 1 Local NO_KEY,
    Echo b"echo" 2 Local NO_KEY,
    Eval b"eval" -3 Script NO_KEY,
    EvalRo b"eval_ro" -3 Script NO_KEY,
    Evalsha b"evalsha" -3 Script NO_KEY,
    EvalshaRo b"evalsha_ro" -3 Script NO_KEY,
    Exec b"exec" 1 Local NO_KEY,
    Exists b"exists" -2 Read ALL_KEYS,
    Expire b"expire" -3 Write ONE_KEY,
    Expireat b"expireat" -3 Write ONE_KEY,
    Expiretime b"expiretime" 2 Read ONE_KEY,
    Flushall b"flushall" -1 Write NO_KEY,
    Flushdb b"flushdb" -1 Write NO_KEY,
    Get b"get" 2 Read ONE_KEY,
    Getdel b"getdel" 2 Write ONE_KEY,
    Getex b"getex" -2 Write ONE_KEY,
    Getrange b"getrange" 4 Read ONE_KEY,
    Getset b"getset" 3 Write ONE_KEY,
    Hello b"hello" -1 Local NO_KEY,
    Incr b"incr" 2 Write ONE_KEY,
    Incrby b"incrby" 3 Write ONE_KEY,
    Incrbyfloat b"incrbyfloat" 3 Write ONE_KEY,
    Info b"info" -1 Local NO_KEY,
    Keys b"keys" 2 Read NO_KEY,
    Lcs b"lcs" -3 Read TWO_KEYS,
    Mget b"mget" -2 Read ALL_KEYS,
    Mset b"mset" -3 Write PAIRS,
    Msetnx b"msetnx" -3 Write PAIRS,
    Multi b"multi" 1 Local NO_KEY,
    Persist b"persist" 2 Write ONE_KEY,
    Pexpire b"pexpire" -3 Write ONE_KEY,
    Pexpireat b"pexpireat" -3 Write ONE_KEY,
    Pexpiretime b"pexpiretime" 2 Read ONE_KEY,
    Ping b"ping" -1 Local NO_KEY,
    Psetex b"psetex" 4 Write ONE_KEY,
    Psubscribe b"psubscribe" -2 Local NO_KEY,
    Pttl b"pttl" 2 Read ONE_KEY,
    Publish b"publish" 3 Write NO_KEY,
    Pubsub b"pubsub" -2 Local NO_KEY,
    Punsubscribe b"punsubscribe" -1 Local NO_KEY,
    Quit b"quit" -1 Local NO_KEY,
    Randomkey b"randomkey" 1 Read NO_KEY,
    Rename b"rename" 3 Write TWO_KEYS,
    Renamenx b"renamenx" 3 Write TWO_KEYS,
    Reset b"reset" 1 Local NO_KEY,
    Role b"role" 1 Local NO_KEY,
    Scan b"scan" -2 Read NO_KEY,
    Script b"script" -2 Script NO_KEY,
    Select b"select" 2 Local NO_KEY,
    Sentinel b"sentinel" -2 Local NO_KEY,
    Set b"set" -3 Write ONE_KEY,
    Setex b"setex" 4 Write ONE_KEY,
    Setnx b"setnx" 3 Write ONE_KEY,
    Setrange b"setrange" 4 Write ONE_KEY,
    Spublish b"spublish" 3 Write NO_KEY,
    Ssubscribe b"ssubscribe" -2 Local NO_KEY,
    Strlen b"strlen" 2 Read ONE_KEY,
    Subscribe b"subscribe" -2 Local NO_KEY,
    Substr b"substr" 4 Read ONE_KEY,
    Sunsubscribe b"sunsubscribe" -1 Local NO_KEY,
    Time b"time" 1 Read NO_KEY,
    Touch b"touch" -2 Read ALL_KEYS,
    Ttl b"ttl" 2 Read ONE_KEY,
    Type b"type" 2 Read ONE_KEY,
    Unlink b"unlink" -2 Write ALL_KEYS,
    Unsubscribe b"unsubscribe" -1 Local NO_KEY,
    Unwatch b"unwatch" 1 Local NO_KEY,
    Watch b"watch" -2 Read ALL_KEYS,
}

impl Command {
    #[inline]
    pub fn find(name: &[u8]) -> Option<Self> {
        match name {
            b"SET" | b"set" => Some(Self::Set),
            b"GET" | b"get" => Some(Self::Get),
            _ => Self::from_lowercase(Word::of(name).as_bytes()),
        }
    }

    pub fn name(self) -> &'static str {
        str::from_utf8(self.spec().name).expect("names are ASCII")
    }

    #[inline]
    pub fn takes(self, words: usize) -> bool {
        fits_arity(self.spec().arity, words)
    }

    #[inline]
    pub fn has_one_key(self) -> bool {
        self.spec().keys == ONE_KEY
    }

    /// Whether it runs a script, and says how many of its arguments are keys.
    pub fn is_eval(self) -> bool {
        self.spec().access == Access::Script && self != Self::Script
    }

    pub fn needs_all_shards(self) -> bool {
        use Command::*;
        matches!(self, Dbsize | Flushall | Flushdb | Keys | Randomkey | Scan)
    }

    /// The keys among `args`, which are as many words as it takes.
    #[inline]
    pub fn keys(self, args: Args<'_>) -> Result<impl Iterator<Item = &[u8]> + Clone, ErrorReply> {
        let (keys, step) = match self.spec().keys {
            _ if self.is_eval() => (script_keys(args)?, 1),
            NO_KEY => (args.before(0), 1),
            [first, -1, step] => (args.from(first as usize), step),
            [first, last, step] => (args.before(last as usize + 1).from(first as usize), step),
        };
        Ok(keys.step_by(step as usize))
    }
}

/// A negative `arity` is the least number of words.
#[inline]
pub fn fits_arity(arity: i64, words: usize) -> bool {
    let words = words as i64;
    words == arity || (arity < 0 && words >= -arity)
}

/// The keys of an `EVAL` or its kin.
#[inline]
pub fn script_keys(args: Args<'_>) -> Result<Args<'_>, ErrorReply> {
    let rest = args.from(3);
    match usize::try_from(integer(args.at(2))?) {
        Ok(count) if count <= rest.len() => Ok(rest.before(count)),
        Ok(_) => Err("ERR Number of keys can't be greater than number of args".into()),
        Err(_) => Err("ERR Number of keys can't be negative".into()),
    }
}

/// Whether a line that starts with `word` is HTTP. A web page can make a browser send that, with
/// commands as its body, so the connection must close.
pub fn is_http(word: &[u8]) -> bool {
    matches!(Word::of(word).as_bytes(), b"post" | b"host:")
}

/// A name or an option in lower case, to match on. One that is too long to be either is empty.
pub struct Word {
    bytes: [u8; 24],
    len: usize,
}

impl Word {
    #[inline]
    pub fn of(text: &[u8]) -> Self {
        let mut bytes = [0; 24];
        let fits = text.len() <= bytes.len();
        let len = if fits { text.len() } else { 0 };
        (bytes.iter_mut().zip(text)).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        Self { bytes, len }
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
