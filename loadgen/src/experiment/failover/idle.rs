//! Trials in which the first write to an idle cluster follows the fault.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use baton_engine::table::Reply;
use baton_engine::{Client, ShardId};

use super::connections::{self, MAX_ATTEMPTS};
use super::fault::{self, Fault};
use super::options::{Measure, Options, Place};
use super::{Run, Trial};
use crate::audit;
use crate::experiment::traffic::{self, FIRST};
use crate::interrupt::{self, block_on};
use crate::load::{Encoder, Keys, Kind, Workload};
use crate::measure::Latencies;
use crate::testbed::Testbed;

/// What a client writes, once it is connected, before it falls idle.
const EARLIER_WRITES: usize = 8;
const SHARD: ShardId = ShardId::new(0);

/// Writes one unique key at a time.
struct Writer {
    workload: Workload,
    acknowledged: u64,
}

pub(super) fn play(
    testbed: &mut Testbed,
    options: &Options,
    fault: Fault,
    measure: Measure,
) -> Result<Run> {
    let place = match measure {
        Measure::Busy(place) | Measure::Idle(place) => place,
        Measure::New => Place::Coordinator,
    };
    let mut writer = Writer::new();
    let (mut trials, mut latencies, mut attempts) = (Vec::new(), Latencies::new(3), 0);
    while trials.len() < options.faults as usize {
        traffic::settle(testbed)?;
        let client = connections::client(testbed, options, place)?;
        writer.write(&client)?;
        let mut quiet_pause = Duration::ZERO;
        for _ in 0..EARLIER_WRITES {
            quiet_pause = quiet_pause.max(writer.write(&client)?);
        }
        interrupt::sleep(options.calm + fault::within_a_heartbeat(testbed))?;
        let is_placed =
            place == Place::OtherNode || connections::connected_nodes(testbed)?.contains(&FIRST);
        if !is_placed || !fault::is_aimed_at_coordinator(testbed)? {
            attempts += 1;
            ensure!(
                attempts < MAX_ATTEMPTS,
                "node 1 lost its post or its client before the fault, {attempts} times in a row"
            );
            continue;
        }
        attempts = 0;
        let start = Instant::now();
        fault.begin(testbed)?;
        let injection = start.elapsed();
        let pause = match measure {
            Measure::New => writer.write(&connections::client(testbed, options, place)?)?,
            _ => writer.write(&client)?,
        };
        interrupt::sleep(fault::least_duration(testbed).saturating_sub(pause))?;
        fault.end(testbed)?;
        latencies.record(pause, 1);
        trials.push(Trial {
            pause,
            quiet_pause,
            injection,
        });
    }
    traffic::settle(testbed)?;
    audit::check_replicas(testbed)?;
    let client = traffic::client(testbed, &[]).build()?;
    audit::check_first_writes(&client, &writer.workload, writer.acknowledged)?;
    Ok(Run {
        fault,
        measure,
        timeout: testbed.cluster().settings.election.timeout,
        trials,
        latencies,
        traces: Vec::new(),
    })
}

impl Writer {
    fn new() -> Self {
        let workload = Workload {
            keys: Keys::Unique,
            ..Workload::default()
        };
        Self {
            workload,
            acknowledged: 0,
        }
    }

    /// Returns the write's latency.
    fn write(&mut self, client: &Client) -> Result<Duration> {
        let (mut encoder, index) = (Encoder::new(self.workload), self.acknowledged);
        let command = encoder.encode(index, Kind::Write, &self.workload.operation(index).1);
        let start = Instant::now();
        let reply = block_on(client.write(SHARD, command))?.context("a write failed")?;
        let (latency, reply) = (start.elapsed(), Reply::decode(&reply)?);
        ensure!(reply == Reply::Done, "a write got {reply:?}");
        self.acknowledged += 1;
        Ok(latency)
    }
}
