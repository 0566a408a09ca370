//! The operations that load and run scripts.

use std::cell::RefCell;
use std::sync::Arc;

use baton_script::{Limit, MEMORY_LIMIT, Work};

use super::host::{Buffers, TableHost, lua_protocol};
use crate::error::MAX_ANSWER_BYTES;
use crate::op::{Eval, Op, Script};
use crate::redis::errors::NO_SCRIPT;
use crate::redis::output::Protocol;
use crate::reply::{Reply, put_redis_error, put_resp, tag};
use crate::store::Store;
use crate::store::scripts::{CACHE_BYTES, Digest, Retention};
use crate::work::{Allowance, Stop};
use crate::write::Keyspace;

/// The longest reply of one script.
const REPLY_BYTES: usize = MAX_ANSWER_BYTES / 2;

thread_local! {
    static BUFFERS: RefCell<Buffers> = RefCell::default();
}

impl Digest {
    pub fn of(source: &[u8]) -> Self {
        Self(baton_script::digest(source))
    }
}

/// Appends the answer to `op`. After a stop, what it has written must be taken back.
pub(crate) fn run(
    keys: &mut Keyspace<'_>,
    op: Op<'_>,
    allowance: &mut Allowance,
    out: &mut Vec<u8>,
) -> Result<(), Stop> {
    match op {
        Op::Eval(eval) => return evaluate(keys, eval, allowance, out),
        Op::LoadScript { source, retention } => {
            match load(keys.store, source, retention, allowance)? {
                Ok(digest) => put_resp(Protocol::default(), out, |it| it.bulk(digest.to_string())),
                Err(text) => put_redis_error(&text, out),
            }
        }
        Op::FlushScripts => {
            keys.store.scripts = Arc::new(keys.store.scripts.flushed());
            Reply::Done.encode(out);
        }
        _ => unreachable!("{op:?} has nothing to do with scripts"),
    }
    Ok(())
}

/// The inner error is the client's reply.
fn load(
    store: &mut Store,
    source: &[u8],
    retention: Retention,
    allowance: &mut Allowance,
) -> Result<Result<Digest, String>, Stop> {
    let digest = Digest::of(source);
    if store.scripts.keeps(digest, retention) {
        return Ok(Ok(digest));
    } else if allowance.is_short() {
        // What compiling takes is known only afterwards.
        return Err(Stop::SlotIsFull);
    }
    let (checked, Work(work)) = baton_script::check(&baton_script::Script {
        digest: digest.0,
        source,
    });
    allowance.spend(work)?;
    let full = |_| {
        format!(
            "OOM the loaded scripts would pass the limit of {CACHE_BYTES} bytes: use SCRIPT FLUSH"
        )
    };
    let add = |()| (Arc::make_mut(&mut store.scripts).add(digest, source, retention)).map_err(full);
    Ok(checked.and_then(add).map(|()| digest))
}

fn evaluate(
    keys: &mut Keyspace<'_>,
    eval: Eval<'_>,
    allowance: &mut Allowance,
    out: &mut Vec<u8>,
) -> Result<(), Stop> {
    let digest = match eval.script {
        Script::Source(source) => load(keys.store, source, Retention::WhileRecent, allowance)?,
        Script::Cached(digest) => Ok(digest),
    };
    let source = |digest| Some((digest, keys.store.scripts.source(digest)?.clone()));
    let (Digest(digest), source) =
        match digest.and_then(|it| source(it).ok_or_else(|| NO_SCRIPT.into())) {
            Ok(found) => found,
            Err(text) => {
                put_redis_error(&text, out);
                return Ok(());
            }
        };
    if !eval.may_write && baton_script::declares_writes(&source) {
        put_redis_error(
            "ERR Can not execute a script with write flag using *_ro command.",
            out,
        );
        return Ok(());
    }
    if out.len() > MAX_ANSWER_BYTES {
        // The answer is refused as a whole, and must not grow without bound until then.
        return Ok(());
    }
    out.push(tag::RESP);
    let mut work = Work(allowance.left);
    let result = BUFFERS.with_borrow_mut(|buffers| {
        baton_script::run(
            &baton_script::Script {
                digest,
                source: &source,
            },
            eval.keys,
            eval.args,
            lua_protocol(eval.protocol),
            REPLY_BYTES,
            &mut work,
            &mut TableHost::new(keys, eval.placement, eval.may_write, buffers),
            out,
        )
    });
    allowance.left = work.0;
    result.map_err(|limit| match limit {
        Limit::Work => allowance.exhausted(),
        Limit::Memory => Stop::PastLimit(format!("{MEMORY_LIMIT} bytes of memory")),
    })
}
