//! A light load before and after a full one, which shows whether relaying ends by itself.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use baton_engine::NodeId;

use super::loads;
use crate::audit;
use crate::experiment::counters::Counters;
use crate::experiment::traffic::{self, FIRST};
use crate::load::Load;
use crate::recorder::{Recorder, Trace};
use crate::testbed::Testbed;

/// How long relaying may outlast the full load before the light one is measured regardless.
const STOP_LIMIT: Duration = Duration::from_secs(10);

pub(super) struct Release {
    /// Of the light load.
    pub trace: Trace,
    pub before: Stretch,
    pub full: Stretch,
    pub after: Stretch,
    /// From the end of the full load until the coordinator no longer relayed, if it came to that.
    pub time_to_stop: Option<Duration>,
}

pub(super) struct Stretch {
    pub window: Range<Duration>,
    pub relayed_slots: u64,
}

impl Release {
    pub fn play(testbed: &mut Testbed, time: Duration) -> Result<Self> {
        traffic::settle(testbed)?;
        let (link, client) = (testbed.bridge()?.link(), traffic::client(testbed, &[]));
        let light = client.clone().build()?;
        let mut recorder = Recorder::start(testbed, light, loads::light(0), NodeId::new(2))?;
        recorder.play_for(time / 2)?;
        let before = Stretch::play(&mut recorder, time)?;

        let load = Load::start(client.clone().build()?, loads::full(link))?;
        recorder.inject("the link fills", |_| Ok(()))?;
        let full = Stretch::play(&mut recorder, 2 * time)?;
        load.stop();
        load.finish();
        let lowered = recorder.inject("the load falls", |_| Ok(()))?;
        let time_to_stop = loop {
            let is_relaying = !recorder.testbed.await_status(FIRST)?.relay_chain.is_empty();
            let elapsed = recorder.now() - lowered;
            if !is_relaying || elapsed >= STOP_LIMIT {
                break (!is_relaying).then_some(elapsed);
            }
            recorder.play_for(Duration::from_millis(50))?;
        };
        // Snapshots of the full load must not count against the light one.
        recorder.play_for(time / 2)?;
        let after = Stretch::play(&mut recorder, time)?;

        let trace = recorder.finish()?;
        audit::check_replicas(testbed)?;
        audit::check_writes(&client.build()?, &trace.outcome)?;
        Ok(Self {
            time_to_stop: time_to_stop.filter(|_| full.relayed_slots > 0),
            trace,
            before,
            full,
            after,
        })
    }
}

impl Stretch {
    fn play(recorder: &mut Recorder<'_>, time: Duration) -> Result<Self> {
        let (counters, start) = (Counters::read(recorder.testbed)?, recorder.now());
        // Samples are widened to whole intervals, which must not reach into the next load.
        let interval = loads::light(0).interval;
        recorder.play_for(time + interval)?;
        Ok(Self {
            window: start..start + time,
            relayed_slots: counters.rise(recorder.testbed)?.relayed_slots,
        })
    }
}
