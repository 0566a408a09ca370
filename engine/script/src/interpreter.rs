//! A thread's machine, and the images of the scripts that it has compiled.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::vm::{Image, Kind, Lua, Machine, Settings, Ticks, charge, function};
use crate::{Host, Limit, Protocol, Script, WORK_LIMIT, Work, library, number, reply, shebang};

/// The most that a thread keeps of images and their sources.
const CACHE_BYTES: usize = 16 << 20;
/// The stack of a script's image holds the error handler here, and the script above it.
const HANDLER: i32 = 1;
const COMPILE_ERROR: &str = "ERR Error compiling script (new function): ";

thread_local! {
    static INTERPRETER: RefCell<Interpreter> = RefCell::new(Interpreter::new());
}

pub(crate) fn with<T>(body: impl FnOnce(&mut Interpreter) -> T) -> T {
    INTERPRETER.with_borrow_mut(body)
}

pub(crate) struct Request<'a> {
    pub(crate) script: &'a Script<'a>,
    pub(crate) keys: &'a [&'a [u8]],
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) protocol: Protocol,
    pub(crate) max_reply_bytes: usize,
}

struct Compiled {
    /// Compared at each use: SHA-1 has collisions, and a hit must equal a miss.
    source: Box<[u8]>,
    /// What compilation took, which every run is charged.
    cost: Work,
    program: Result<Program, String>,
}

struct Program {
    image: Image,
    may_write: bool,
}

impl Compiled {
    fn size(&self) -> usize {
        let program = self
            .program
            .as_ref()
            .map_or_else(String::len, |program| program.image.size());
        size_of::<Self>() + self.source.len() + program
    }
}

pub(crate) struct Interpreter {
    machine: Machine,
    libraries: Image,
    cache: BTreeMap<[u8; 20], Compiled>,
    cached_bytes: usize,
}

impl Interpreter {
    fn new() -> Self {
        let (machine, libraries) = Machine::new(|lua| {
            library::open(lua);
            lua.push_function(function(describe_error), 0);
            lua.collect_garbage();
        });
        Self {
            machine,
            libraries,
            cache: BTreeMap::new(),
            cached_bytes: 0,
        }
    }

    pub(crate) fn check(&mut self, script: &Script<'_>) -> (Result<(), String>, Work) {
        self.load(script);
        let Compiled { program, cost, .. } = &self.cache[&script.digest];
        (program.as_ref().map(|_| ()).map_err(String::clone), *cost)
    }

    pub(crate) fn run(
        &mut self,
        request: &Request<'_>,
        work: &mut Work,
        host: &mut dyn Host,
        reply: &mut Vec<u8>,
    ) -> Result<(), Limit> {
        // Compilation is charged only once it is done, so do not start one that cannot be paid for.
        if work.0 == 0 {
            return Err(Limit::Work);
        }
        self.load(request.script);
        let compiled = &self.cache[&request.script.digest];
        let left = work.0.checked_sub(compiled.cost.0);
        *work = Work(left.unwrap_or(0));
        left.ok_or(Limit::Work)?;
        let program = match &compiled.program {
            Ok(program) => program,
            Err(message) => {
                reply::error(message.as_bytes(), request.max_reply_bytes, reply);
                return Ok(());
            }
        };
        let settings = Settings {
            protocol: Protocol::Resp2,
            may_write: program.may_write,
            random: library::FIRST_RANDOM,
        };
        self.machine
            .run(&program.image, settings, host, work, |lua| {
                execute(lua, request, reply)
            })
    }

    fn load(&mut self, script: &Script<'_>) {
        if self
            .cache
            .get(&script.digest)
            .is_some_and(|known| *known.source == *script.source)
        {
            return;
        }
        let mut left = WORK_LIMIT;
        let program = self.compile(script.source, &mut left);
        // The second term pays for copies of the source, and for a `#!` line.
        let cost = Work(WORK_LIMIT.0 - left.0 + script.source.len() as u64 / 8);
        let compiled = Compiled {
            source: script.source.into(),
            cost: cost.min(WORK_LIMIT),
            program,
        };
        self.cached_bytes += compiled.size();
        if let Some(replaced) = self.cache.remove(&script.digest) {
            self.cached_bytes -= replaced.size();
        }
        while self.cached_bytes > CACHE_BYTES && !self.cache.is_empty() {
            // The next digest is as good as a random choice, and needs no record of use.
            let next = self
                .cache
                .range(script.digest..)
                .next()
                .or(self.cache.first_key_value());
            let digest = *next.expect("the cache is not empty").0;
            self.cached_bytes -= self
                .cache
                .remove(&digest)
                .map_or(0, |evicted| evicted.size());
        }
        self.cache.insert(script.digest, compiled);
    }

    fn compile(&mut self, source: &[u8], work: &mut Work) -> Result<Program, String> {
        let body = shebang::parse(source)?;
        let mut problem = None;
        let image = self.machine.derive(&self.libraries, work, |lua| {
            // This pays for the copy of the libraries.
            charge(Ticks(1024));
            if !lua.compile(body.code, c"@user_script") {
                let message = lua.bytes(-1).unwrap_or_default();
                problem = Some(String::from_utf8_lossy(message).replace(['\r', '\n'], " "));
            }
        });
        match (image, problem) {
            (Ok(image), None) => Ok(Program {
                image,
                may_write: body.may_write,
            }),
            (_, Some(problem)) => Err(format!("{COMPILE_ERROR}{problem}")),
            (Err(_), None) => Err(format!("{COMPILE_ERROR}the script is too complex")),
        }
    }
}

/// Runs the script on the stack. Appending to `reply` is the last step, after every charge.
fn execute(lua: Lua<'_>, request: &Request<'_>, reply: &mut Vec<u8>) {
    lua.unprotect(Lua::GLOBALS);
    for (name, words) in [(b"KEYS", request.keys), (b"ARGV", request.args)] {
        lua.push_bytes(name);
        lua.push_table(words.len(), 0);
        for (position, word) in (1..).zip(words) {
            lua.push_bytes(word);
            lua.set_item(-2, position);
        }
        lua.set(Lua::GLOBALS);
    }
    lua.protect(Lua::GLOBALS);

    if lua.try_call(0, 1, Some(HANDLER)) {
        return reply::value(lua, request.protocol, request.max_reply_bytes, reply);
    }
    let name = number::hex(&request.script.digest);
    let error = lua.top();
    let field = |name| {
        lua.get_field(error, name);
        lua.bytes(-1)
    };
    if lua.kind(error) != Kind::Table {
        // The handler itself failed.
        lua.push_joined(&[
            b"ERR Error running script ",
            &name,
            b", ",
            lua.bytes(error).unwrap_or_default(),
        ]);
    } else if let (Some(message), Some(chunk), Some(line)) =
        (field("err"), field("source"), field("line"))
    {
        lua.push_joined(&[
            reply::before_nul(message),
            b" script: ",
            &name,
            b", on ",
            chunk,
            b":",
            line,
            b".",
        ]);
    } else {
        field("err");
    }
    reply::error(
        lua.bytes(-1).unwrap_or_default(),
        request.max_reply_bytes,
        reply,
    );
}

/// Turns an uncaught error into Redis's table of `err` and, if known, `source` and `line`.
fn describe_error(lua: Lua<'_>) -> i32 {
    if lua.kind(1) != Kind::Table {
        library::to_string(lua);
        lua.push_joined(&[b"ERR ", lua.bytes(-1).unwrap_or_default()]);
    } else if !matches!(lua.get_field(1, "err"), Kind::String | Kind::Number) {
        lua.push_bytes(b"ERR unknown error");
    }
    lua.push_table(0, 3);
    lua.insert(-2);
    lua.set_field("err");
    if let Some((chunk, line)) = lua.error_position() {
        lua.push_bytes(chunk);
        lua.set_field("source");
        lua.push_number(line.into());
        lua.set_field("line");
    }
    1
}
