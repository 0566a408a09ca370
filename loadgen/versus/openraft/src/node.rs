//! One replica. It binds `LISTEN` or else a free loopback port, and prints that.
//!
//! Given the addresses of the others, it forms the cluster, and prints `leader` once it leads.
//! The environment tunes it: `THREADS`, `FLUSH_WAIT_US`, `EARLY`, `UNCACHE_MS` and `PAYLOAD_ENTRIES`.
//! `HEARTBEAT_MS`, `ELECTION_MIN_MS` and `ELECTION_MAX_MS` replace timings that no flood upsets.

use std::collections::BTreeMap;
use std::{io, sync::Arc, time::Duration};

use bytes::Buf;
use futures_util::{StreamExt, stream};
use openraft::async_runtime::WatchReceiver;
use openraft::base::BoxStream;
use openraft::{BasicNode, Raft};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::mpsc;

use crate::frames::{Abort, pump, send, split};
use crate::types::{C, Cmd};
use crate::{
    log::{Log, keep_uncached},
    machine::Sm,
    network::Net,
};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// `arguments` are `ID DIR [ADDRESS...]`.
pub fn main(arguments: &[String]) -> io::Result<()> {
    let threads = setting("THREADS", 1) as usize;
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = builder.worker_threads(threads).enable_all().build()?;
    runtime.block_on(run(arguments))
}

async fn run(arguments: &[String]) -> io::Result<()> {
    let id: u64 = arguments[0].parse().expect("an id");
    let flush_wait = Duration::from_micros(setting("FLUSH_WAIT_US", 20));
    let (log, sm) = (Log::open(&arguments[1], flush_wait)?, Sm::default());
    if let millis @ 1.. = setting("UNCACHE_MS", 0) {
        let (dir, period) = (arguments[1].clone(), Duration::from_millis(millis));
        std::thread::spawn(move || keep_uncached(&dir, period).expect("the log's files"));
    }
    let config = openraft::Config {
        heartbeat_interval: setting("HEARTBEAT_MS", 500),
        election_timeout_min: setting("ELECTION_MIN_MS", 3000),
        election_timeout_max: setting("ELECTION_MAX_MS", 4000),
        max_payload_entries: setting("PAYLOAD_ENTRIES", 4096),
        snapshot_policy: openraft::SnapshotPolicy::Never,
        broadcast_submitted_on_append: Some(setting("EARLY", 0) == 1),
        ..Default::default()
    };
    let config = Arc::new(config.validate().unwrap());
    let raft = Raft::new(id, config, Net, log, sm.clone()).await.unwrap();
    let address = std::env::var("LISTEN").unwrap_or_else(|_| "127.0.0.1:0".into());
    let listener = TcpListener::bind(address).await?;
    let me = listener.local_addr()?.to_string();
    println!("listening {me}");
    if let others @ [_, ..] = &arguments[2..] {
        let members: BTreeMap<u64, _> = (1..)
            .zip([&me].into_iter().chain(others).map(BasicNode::new))
            .collect();
        let raft = raft.clone();
        tokio::spawn(async move {
            raft.initialize(members).await.unwrap();
            raft.wait(None).current_leader(id, "leader").await.unwrap();
            raft.wait(None)
                .applied_index_at_least(Some(1), "committed")
                .await
                .unwrap();
            println!("leader");
        });
    }
    loop {
        tokio::spawn(serve(listener.accept().await?.0, raft.clone(), sm.clone()));
    }
}

async fn serve(mut s: TcpStream, raft: Raft<C, Sm>, sm: Sm) -> io::Result<()> {
    let kind = s.read_u8().await?;
    let (mut r, mut w) = split(s)?;
    match kind {
        b'V' => {
            send(
                &mut w,
                raft.vote(r.recv().await?).await.map_err(io::Error::other)?,
            )
            .await
        }
        b'A' => {
            let requests =
                stream::unfold(r, |mut r| async move { Some((r.recv().await.ok()?, r)) });
            pump(
                &mut w,
                raft.stream_append(requests)
                    .map(|a| a.expect("raft stopped")),
                || (),
            )
            .await
        }
        b'S' => send(&mut w, sm.summary()).await,
        // Whether it leads, its term, and the last index that it has applied.
        b'L' => {
            let metrics = raft.metrics().borrow_watched().clone();
            let applied = metrics.last_applied.map_or(0, |it| it.index);
            let leads = u64::from(metrics.state.is_leader());
            send(&mut w, [leads, metrics.current_term, applied]).await
        }
        // A client: each frame is one entry, and is answered with the number of writes applied, or 0 for a failure.
        b'C' => {
            let (tx, mut rx) = mpsc::unbounded_channel::<BoxStream<'static, u32>>();
            // Unconstrained, or tokio's budget would cut the answers into writes of 128.
            let _answers = Abort(tokio::spawn(tokio::task::unconstrained(async move {
                pump(
                    &mut w,
                    stream::poll_fn(move |cx| rx.poll_recv(cx)).flatten(),
                    || (),
                )
                .await
            })));
            loop {
                r.fill().await?;
                let mut cmds = vec![];
                while let Some(n) = r.whole() {
                    if n == 16 {
                        cmds.push(Cmd::One(r.1[4..20].try_into().unwrap()));
                        r.1.advance(20);
                    } else {
                        r.1.advance(4);
                        cmds.push(Cmd::Many(r.1.split_to(n).freeze()));
                    }
                }
                let results = raft
                    .client_write_many(cmds)
                    .await
                    .map_err(io::Error::other)?;
                _ = tx.send(Box::pin(
                    results.map(|r| if let Ok(Ok(r)) = r { r.response } else { 0 }),
                ));
            }
        }
        _ => Ok(()),
    }
}
