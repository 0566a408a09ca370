//! Loads on a clock of microseconds, against a shard that takes a fixed time for any group.

use std::collections::BTreeMap;

use super::*;

const COMMIT: u64 = 400;
const END: u64 = 4_000_000;

enum Event {
    Call,
    Answer(usize),
    Timer,
}

#[derive(Default)]
struct Outcome {
    /// For each call, and each group, of the second half of the run.
    waits: Vec<u64>,
    groups: Vec<usize>,
}

impl Outcome {
    fn mean_wait(&self) -> u64 {
        self.waits.iter().sum::<u64>() / self.waits.len() as u64
    }

    fn share_waiting_over(&self, time: u64) -> f64 {
        self.waits.iter().filter(|&&it| it > time).count() as f64 / self.waits.len() as f64
    }
}

/// Calls come at `times`. In a closed loop, answered callers come back one in each `pace`.
fn run(
    groups: Groups,
    bytes: usize,
    times: impl IntoIterator<Item = u64>,
    pace: Option<u64>,
) -> Outcome {
    let (mut events, mut made) = (BTreeMap::new(), 0);
    let mut schedule = |events: &mut BTreeMap<_, _>, time: u64, event| {
        made += 1;
        events.insert((time, made), event);
    };
    (times.into_iter()).for_each(|time| schedule(&mut events, time, Event::Call));
    let (mut group, mut outcome) = (GroupCommit::new(groups), Outcome::default());
    let (mut waiting, mut last_return) = (Vec::new(), 0);
    while let Some(((time, _), event)) = events.pop_first() {
        let now = Duration::from_micros(time);
        match event {
            Event::Call => {
                group.add(bytes);
                waiting.push(time);
            }
            Event::Answer(calls) => {
                group.on_ended(now, calls);
                for pace in std::iter::repeat_n(pace.filter(|_| time < END), calls).flatten() {
                    last_return = time.max(last_return) + pace;
                    schedule(&mut events, last_return, Event::Call);
                }
            }
            Event::Timer => {}
        }
        if !group.release(now) {
            let deadline = group.deadline(now).expect("calls wait");
            assert!(now < deadline && deadline <= now + LONGEST_WAIT);
            // Timers are rounded up to a millisecond.
            let sleep = (deadline - now).as_micros().max(1).next_multiple_of(1000);
            if waiting.len() == 1 {
                schedule(&mut events, time + sleep as u64, Event::Timer);
            }
        } else if !waiting.is_empty() {
            schedule(&mut events, time + COMMIT, Event::Answer(waiting.len()));
            if (END / 2..END).contains(&time) {
                outcome.groups.push(waiting.len());
                outcome.waits.extend(waiting.iter().map(|it| time - it));
            }
            waiting.clear();
        }
    }
    assert_eq!((waiting.len(), group.in_flight), (0, 0));
    outcome
}

/// Calls at random, `gap` apart on average.
fn open_load(gap: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(gap);
    let next = move |time: &u64| Some(time + (-random.f64().ln() * gap as f64) as u64);
    std::iter::successors(Some(0), next).take_while(|&time| time < END)
}

#[test]
fn a_lone_caller_never_waits_and_soon_does_not_after_a_burst() {
    for groups in [Groups::One, Groups::Two] {
        let alone = (0..END).step_by(COMMIT as usize + 10);
        assert_eq!(run(groups, 10, alone, None).share_waiting_over(0), 0.0);

        let bursts = (0..END / 2).step_by(COMMIT as usize + 10);
        let bursts = Vec::from_iter(bursts.flat_map(|time| [time; 20]));
        let alone = (bursts[bursts.len() - 1]..END).step_by(COMMIT as usize + 10);
        let outcome = run(
            groups,
            10,
            bursts.iter().copied().chain(alone.skip(1)),
            None,
        );
        assert!(outcome.waits.len() > 1000);
        assert!(outcome.waits.iter().filter(|&&it| it > 0).count() <= 20);
    }
}

#[test]
fn quick_callers_come_to_form_one_group() {
    for callers in [2, 3, 12, 50] {
        let outcome = run(Groups::One, 10, (0..callers).map(|it| it * 7), Some(1));
        let least = outcome.groups.iter().min().unwrap();
        assert_eq!(*least as u64, callers);
    }
}

#[test]
fn slow_callers_form_a_few_even_groups() {
    let outcome = run(Groups::Two, 10, 0..50, Some(10));
    let mean = outcome.waits.len() / outcome.groups.len();
    assert!((15..=25).contains(&mean), "{mean}");
}

#[test]
fn a_full_group_waits_for_nobody() {
    let outcome = run(Groups::One, FULL_BYTES, 0..12, Some(1));
    assert_eq!(outcome.share_waiting_over(0), 0.0);
}

#[test]
fn bursts_of_many_sizes_seldom_wait_in_vain() {
    for groups in [Groups::One, Groups::Two] {
        let mut random = fastrand::Rng::with_seed(1);
        let bursts = (0..END).step_by(COMMIT as usize + 10);
        let bursts = bursts.flat_map(|time| vec![time; random.usize(1..30)]);
        let long = run(groups, 10, bursts, None).share_waiting_over(3 * COMMIT);
        assert!(long < 0.01, "{groups:?}: {long}");
    }
}

#[test]
fn an_open_load_waits_little() {
    for groups in [Groups::One, Groups::Two] {
        for gap in [20, 100, 400, 2000] {
            let outcome = run(groups, 10, open_load(gap), None);
            let (mean, long) = (outcome.mean_wait(), outcome.share_waiting_over(3 * COMMIT));
            assert!(
                mean < COMMIT / 2 && long < 0.01,
                "{groups:?}, {gap}: {mean}, {long}"
            );
        }
        let ticks = run(groups, 10, (0..END).step_by(300), None);
        assert!(ticks.share_waiting_over(0) < 0.01, "{groups:?}");
    }
}
