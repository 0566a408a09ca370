//! How soon many watchers get each event of a steady stream.

use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::{StreamPosition, Watch};
use hdrhistogram::Histogram;

use super::Row;
use crate::DEADLINE;
use crate::load::{Write, open_loop};
use crate::machines::{Kind, Tally, Tick, Ticker};
use crate::options::Options;
use crate::report::{Unit, figure, milliseconds};
use crate::testbed::{NODES, SHARD, Testbed};

/// In microseconds, over all deliveries of one run.
struct Delays {
    from_acknowledgement: Histogram<u64>,
    /// An overloaded machine notes acknowledgements late too, which this one shows.
    from_due: Histogram<u64>,
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(
        options.clients.iter().all(|&it| it <= options.watchers),
        "no number of --clients may pass --watchers"
    );
    let mut runs = Vec::from_iter(options.clients.iter().map(|_| Vec::new()));
    for _ in 0..options.rounds.get() {
        for (clients, runs) in options.clients.iter().zip(&mut runs) {
            runs.push(measure(options, clients.get())?);
        }
    }
    for (clients, runs) in options.clients.iter().zip(&runs) {
        let print = |percentile, start, of: fn(&Delays) -> &Histogram<u64>| {
            let watchers = options.watchers;
            let what = format!("{watchers} on {clients} clients, p{percentile} from {start}");
            let delays = runs.iter().map(|it| of(it).value_at_percentile(percentile));
            let delays = delays.map(Duration::from_micros).map(milliseconds);
            figure(Row::Watchers, what, Unit::Milliseconds, delays);
        };
        print(50.0, "the acknowledgement", |it| &it.from_acknowledgement);
        print(99.0, "the acknowledgement", |it| &it.from_acknowledgement);
        print(99.0, "when the write was due", |it| &it.from_due);
    }
    Ok(())
}

fn measure(options: &Options, clients: usize) -> Result<Delays> {
    let testbed = Testbed::start(options, Kind::Ticker)?;
    let timed = (options.time.as_secs_f64() * f64::from(options.rate.get())).ceil() as u64;
    // The events before these show that every watcher is connected, and warm the paths up.
    let timed = 1 + timed / 10..1 + timed / 10 + timed;

    let runtime = tokio::runtime::Builder::new_multi_thread().build()?;
    let clients = (NODES.iter().cycle().take(clients)).map(|&node| testbed.client_at(node));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let (connected, connections) = mpsc::channel();
    let (finished, results) = mpsc::channel();
    for client in clients.iter().cycle().take(options.watchers.get()) {
        let watch = client.watch(SHARD, StreamPosition::START)?;
        let (follow, finished) = (
            follow(watch, timed.end, connected.clone()),
            finished.clone(),
        );
        runtime.spawn(async move { finished.send(follow.await).is_ok() });
    }
    drop(connected);

    let (writer, mut sent) = (testbed.builder().build_for::<Ticker>()?, Tally::default());
    writer.write(SHARD, &Tick::next(&mut sent)).wait()?;
    // Each watcher drops its sender when it has the first event, or has failed.
    ensure!(
        connections.recv_timeout(DEADLINE) == Err(mpsc::RecvTimeoutError::Disconnected),
        "a watcher has not got the first event"
    );
    let send = || (sent.writes < timed.end).then(|| writer.write(SHARD, &Tick::next(&mut sent)));
    let writes = open_loop(options.rate, send)?;

    // Nothing is worked out until the last watcher is done, which would have to wait for the CPU.
    let result = |_| (results.recv_timeout(DEADLINE)).context("a watcher has missed an event")?;
    let deliveries = (0..options.watchers.get()).map(result);
    let deliveries = deliveries.collect::<Result<Vec<_>>>()?;
    drop((runtime, clients));
    testbed.check::<Ticker>(&(), sent)?;
    testbed.finish()?;

    let skipped = timed.start as usize;
    let deliveries = deliveries.iter().map(|it| &it[skipped..]);
    delays(&writes[skipped - 1..], deliveries)
}

/// When each of the first `events` arrived. They must be the numbers from 0 on.
async fn follow(
    mut watch: Watch<Ticker>,
    events: u64,
    connecting: Sender<()>,
) -> Result<Vec<Instant>> {
    let (mut times, mut connecting) = (Vec::with_capacity(events as usize), Some(connecting));
    for expected in 0..events {
        let (_, event) = watch.recv().await?;
        times.push(Instant::now());
        ensure!(
            event == expected,
            "a watcher has got event {event} in place of {expected}"
        );
        drop(connecting.take());
    }
    Ok(times)
}

fn delays<'a>(writes: &[Write], watchers: impl Iterator<Item = &'a [Instant]>) -> Result<Delays> {
    let mut delays = Delays {
        from_acknowledgement: Histogram::new(3)?,
        from_due: Histogram::new(3)?,
    };
    for (delivered, write) in watchers.flat_map(|it| it.iter().zip(writes)) {
        let since = |start| delivered.saturating_duration_since(start).as_micros() as u64;
        (delays.from_acknowledgement).record(since(write.acknowledged))?;
        delays.from_due.record(since(write.due))?;
    }
    Ok(delays)
}
