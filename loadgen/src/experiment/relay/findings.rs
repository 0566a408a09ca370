//! The report of `relay`.

use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;

use super::Fault;
use super::catch_up::CatchUp;
use super::loads::VALUE_BYTES;
use super::release::{Release, Stretch};
use super::trial::Trial;
use crate::arguments::name_of;
use crate::measure::Gap;
use crate::report::{Hue, Report, Row, Timeline};
use crate::terminal::{grouped, millis, si};

const TARGET: Duration = Duration::from_millis(50);
/// A budget lets a short burst through.
const BUDGET_TOLERANCE: f64 = 1.1;
/// Two medians of a second each differ by about this much on a quiet machine.
const LATENCY_TOLERANCE: f64 = 1.2;

impl Trial {
    fn pause(&self) -> Duration {
        self.trace.pause(self.faulty.clone())
    }

    fn quiet_pause(&self) -> Duration {
        self.trace.pause_within(self.calm.clone())
    }

    fn on_light_clock(&self, window: &Range<Duration>) -> Range<Duration> {
        window.start + self.light_lead..window.end + self.light_lead
    }

    fn light_pause(&self) -> Duration {
        (self.light.measurements).longest_gap(self.on_light_clock(&self.faulty))
    }

    fn light_quiet_pause(&self) -> Duration {
        let calm = self.on_light_clock(&self.calm);
        let gaps = self.light.measurements.gaps(0, calm.clone());
        let gaps = gaps.filter(|gap| gap.end <= calm.end);
        gaps.map(Gap::length).max().unwrap_or_default()
    }

    fn throughput(&self, window: &Range<Duration>) -> f64 {
        self.trace.sample(window.clone()).per_second()
    }

    pub fn row(&self) -> Row {
        let values = self.throughput(&self.calm) * VALUE_BYTES as f64;
        (Row::default().text("fault", name_of(self.fault)))
            .count("trial", self.number.into())
            .count("node", self.victim.get().into())
            .text("relaying", if self.was_relaying { "yes" } else { "no" })
            .percent("its link use", self.victim_sent)
            .percent("values of link", values / self.link.bytes_per_second())
            .time("longest pause", self.pause())
            .time("pause without fault", self.quiet_pause())
            .time("pause afterward", self.trace.pause(self.afterward.clone()))
            .rate("before", self.throughput(&self.calm))
            .rate("during", self.throughput(&self.faulty))
            .time("light pause", self.light_pause())
            .time("light pause without fault", self.light_quiet_pause())
            .count("coordinator changes", self.rise.coordinator_changes)
            .count("relayed slots", self.rise.relayed_slots)
            .count("resent slots", self.rise.resent_slots)
            .count("errors", self.trace.errors() + self.light.counts().lost())
    }
}

impl CatchUp {
    fn row(&self) -> Row {
        (Row::default().time("time to catch up", self.is_complete.then_some(self.time)))
            .bytes("fetched", self.fetched_bytes)
            .count("snapshots", self.snapshots)
            .bytes("each second", self.bytes_per_second() as u64)
            .text("budget", self.budget)
            .percent("rate over budget", self.share_of_budget())
    }

    fn keeps_its_budget(&self) -> bool {
        self.is_complete
            && self
                .share_of_budget()
                .is_none_or(|it| it <= BUDGET_TOLERANCE)
    }

    fn words(&self) -> String {
        let outcome = if self.is_complete {
            "current"
        } else {
            "still behind"
        };
        let (time, rate) = (millis(self.time), si(self.bytes_per_second() as u64));
        format!("{outcome} after {time}, at {rate}/s of {}", self.budget)
    }
}

impl Release {
    fn latency(&self, stretch: &Stretch, percent: f64) -> Option<Duration> {
        (self.trace.sample(stretch.window.clone()).latencies).percentile(percent)
    }

    pub fn row(&self) -> Row {
        (Row::default().count("relayed before", self.before.relayed_slots))
            .count("relayed when full", self.full.relayed_slots)
            .count("relayed after", self.after.relayed_slots)
            .time("time to stop", self.time_to_stop)
            .time("p50 before", self.latency(&self.before, 50.0))
            .time("p50 when full", self.latency(&self.full, 50.0))
            .time("p50 after", self.latency(&self.after, 50.0))
            .time("p99 before", self.latency(&self.before, 99.0))
            .time("p99 after", self.latency(&self.after, 99.0))
            .count("errors", self.trace.errors())
    }
}

fn judge_fault(report: &mut Report, fault: Fault, trials: &[&Trial]) {
    let longest = |pause: fn(&Trial) -> Duration| {
        let pauses = trials.iter().map(|it| pause(it));
        pauses.max().unwrap_or_default()
    };
    let (full, light) = (longest(Trial::pause), longest(Trial::light_pause));
    let changes: u64 = trials.iter().map(|it| it.rise.coordinator_changes).sum();
    let relaying = trials.iter().filter(|it| it.was_relaying).count();
    let measured = format!(
        "{} ({} without a fault); the light client {} ({}); {changes} coordinator changes; \
         relaying in {relaying} of {} trials",
        millis(full),
        millis(longest(Trial::quiet_pause)),
        millis(light),
        millis(longest(Trial::light_quiet_pause)),
        trials.len()
    );
    let is_met = full.max(light) < TARGET && changes == 0 && relaying == trials.len();
    let fault = name_of(fault);
    report.judge(
        format_args!("Under `{fault}` of a relay, clients pause for under {TARGET:?}, and the coordinator stays"),
        Some((is_met, measured)),
    );
}

fn judge_release(report: &mut Report, release: Option<&Release>) {
    report.judge(
        "Slots are relayed while the link is full, and neither before nor after",
        release.map(|it| {
            let slots = [&it.before, &it.full, &it.after].map(|it| it.relayed_slots);
            let [before, full, after] = slots.map(grouped);
            let measured = format!("{before} before, {full} when full, {after} after");
            (matches!(slots, [0, full, 0] if full > 0), measured)
        }),
    );
    report.judge(
        "Once the load has fallen, the median latency is what it was (within a fifth)",
        release.and_then(|it| {
            let (before, after) = (it.latency(&it.before, 50.0)?, it.latency(&it.after, 50.0)?);
            let measured = format!("{} before, {} after", millis(before), millis(after));
            Some((after <= before.mul_f64(LATENCY_TOLERANCE), measured))
        }),
    );
}

pub(super) fn describe(report: &mut Report, trials: &[Trial], release: Option<&Release>) {
    for &fault in Fault::value_variants() {
        let series = Vec::from_iter(trials.iter().filter(|it| it.fault == fault));
        if !series.is_empty() {
            judge_fault(report, fault, &series);
        }
    }
    let catch_ups = Vec::from_iter(trials.iter().flat_map(|it| &it.catch_up));
    // A small lag is made good by what the coordinator had queued, which no budget covers.
    let fetching = catch_ups
        .iter()
        .filter(|it| it.fetched_bytes > 0 || !it.is_complete);
    let fetching = Vec::from_iter(fetching);
    report.judge(
        "A follower catches up on a full link, within its budget (and a tenth)",
        (!fetching.is_empty()).then(|| {
            let measured = Vec::from_iter(fetching.iter().map(|it| it.words())).join("; ");
            (fetching.iter().all(|it| it.keeps_its_budget()), measured)
        }),
    );
    judge_release(report, release);

    let first = trials.iter().filter(|it| it.number == 1);
    let timelines = first.map(|it| Timeline::whole(name_of(it.fault), Hue::Teal, &it.trace));
    report.plot("through the first fault of each kind", timelines);
    if let Some(release) = release {
        let timeline = Timeline::whole("the light load", Hue::Violet, &release.trace);
        report.plot("around a full load", [timeline]);
    }
    let caption = "A pause is a time without an acknowledgement. Under `lag`, the fault counts from \
                   the follower's return until it has caught up. The pause afterward is that of \
                   the fault's end. The shares of the link are from before the fault.";
    report.table("Faults", caption, trials.iter().map(Trial::row));
    if !catch_ups.is_empty() {
        let caption = "From the start of the follower's process, with the link full throughout.";
        report.table("Catching up", caption, catch_ups.iter().map(|it| it.row()));
    }
    let caption = "The slots that were relayed, and the latency of the light load.";
    report.table("A lower load", caption, release.map(Release::row));
}
