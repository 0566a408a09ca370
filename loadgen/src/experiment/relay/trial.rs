//! One fault of one follower.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use baton_engine::NodeId;

use super::catch_up::{self, CatchUp};
use super::{Fault, Options, loads};
use crate::arguments::name_of;
use crate::audit;
use crate::experiment::counters::{Counters, Rise, Sent};
use crate::experiment::traffic::{self, FIRST};
use crate::interrupt;
use crate::load::{Load, Outcome};
use crate::recorder::{Recorder, Trace};
use crate::testbed::{LinkRate, Testbed};

pub(super) struct Trial {
    pub fault: Fault,
    pub number: u32,
    pub victim: NodeId,
    /// The share of its link that the victim filled before the fault.
    pub victim_sent: f64,
    /// Whether the coordinator said so, just before the fault.
    pub was_relaying: bool,
    pub link: LinkRate,
    /// Of the full load, as are the windows.
    pub trace: Trace,
    pub calm: Range<Duration>,
    /// Under `lag`, from the return until the follower has caught up.
    pub faulty: Range<Duration>,
    pub afterward: Range<Duration>,
    pub light: Outcome,
    /// How much earlier the light load began.
    pub light_lead: Duration,
    pub rise: Rise,
    pub catch_up: Option<CatchUp>,
}

impl Trial {
    pub fn play(
        testbed: &mut Testbed,
        options: &Options,
        fault: Fault,
        number: u32,
    ) -> Result<Self> {
        traffic::settle(testbed)?;
        let (link, peer) = (testbed.bridge()?.link(), NodeId::new(options.nodes.into()));
        let client = traffic::client(testbed, &[]);
        let light = Load::start(
            client.clone().nodes([peer]).build()?,
            loads::light(number.into()),
        )?;
        let counters = Counters::read(testbed)?;
        let mut recorder =
            Recorder::start(testbed, client.clone().build()?, loads::full(link), peer)?;
        let light_lead = light.now().saturating_sub(recorder.now());

        recorder.play_for(options.duration)?;
        let (calm, sent) = (recorder.now(), Sent::read(recorder.testbed)?);
        recorder.play_for(options.duration)?;
        let chain = recorder.testbed.await_status(FIRST)?.relay_chain;
        let followers = sent.rates(recorder.testbed)?.into_iter();
        let followers = followers.filter(|it| ![FIRST, peer].contains(&it.0));
        let is_before = |one, other| chain.windows(2).any(|hop| hop == [one, other]);
        let nearest = followers.max_by_key(|it| (is_before(it.0, peer), is_before(peer, it.0)));
        let (victim, victim_sent) = nearest.context("there is no follower to spare")?;

        let what = format!("{} node {victim}", name_of(fault));
        let down = recorder.inject(what, |testbed| fault.begin(testbed, victim, peer))?;
        match fault {
            Fault::Lag => catch_up::fall_behind(&mut recorder, options.lag)?,
            _ => recorder.play_for(options.duration)?,
        }
        let up = recorder.inject("returns", |testbed| fault.end(testbed, victim, peer))?;
        let (faulty, catch_up) = match fault {
            Fault::Lag => {
                let catch_up = CatchUp::watch(&mut recorder, victim, options.lag)?;
                (up..recorder.now(), Some(catch_up))
            }
            _ => (down..up, None),
        };
        recorder.play_for(options.duration / 2)?;
        let afterward = faulty.end..recorder.now();

        light.stop();
        let (trace, light) = (recorder.finish()?, light.finish());
        interrupt::check()?;
        traffic::settle(testbed)?;
        audit::check_writes(&client.build()?, &light)?;
        Ok(Self {
            fault,
            number,
            victim,
            victim_sent: victim_sent / link.bytes_per_second(),
            was_relaying: !chain.is_empty(),
            link,
            trace,
            calm: calm..down,
            faulty,
            afterward,
            light,
            light_lead,
            rise: counters.rise(testbed)?,
            catch_up,
        })
    }
}

impl Fault {
    fn begin(self, testbed: &mut Testbed, victim: NodeId, peer: NodeId) -> Result<()> {
        match self {
            Self::Crash | Self::Lag => testbed.kill(victim),
            Self::Freeze => testbed.pause(victim),
            Self::Unplug => testbed.silence(victim),
            Self::Slow => (testbed.bridge()).and_then(|it| it.reshape(victim, it.link().tenth())),
            Self::Cut => testbed.bridge()?.cut(victim, peer),
        }
    }

    fn end(self, testbed: &mut Testbed, victim: NodeId, peer: NodeId) -> Result<()> {
        match self {
            Self::Crash | Self::Lag => testbed.start(victim),
            Self::Freeze => testbed.resume(victim),
            Self::Unplug => testbed.restore(victim),
            Self::Slow => (testbed.bridge()).and_then(|it| it.reshape(victim, it.link())),
            Self::Cut => testbed.bridge()?.heal(victim, peer),
        }
    }
}
