//! Where the session connects, and whom it blames.

use baton_core::Level;
use baton_tuning::Suspicion;

use super::Link::HangUp;
use super::*;

/// A harness with a read to make, that is connecting to node 1.
fn connecting(mut harness: Harness) -> Harness {
    harness.read("a");
    assert_eq!(harness.links(), [to(1)]);
    harness
}

#[test]
fn nothing_happens_without_work_or_before_the_greeting() {
    let mut harness = Harness::new();
    assert_eq!(
        (harness.links(), harness.session.poll_timeout()),
        (vec![], None)
    );
    assert_eq!(connecting(harness).requests(), []);
}

#[test]
fn a_hint_is_followed_for_one_hop() {
    let mut harness = connecting(Harness::new());
    harness.greet(Some(3));
    assert_eq!(
        (harness.requests(), harness.links()),
        (vec![], vec![HangUp, to(3)])
    );
    harness.greet(Some(1));
    assert_eq!(
        (harness.links(), harness.requests()),
        (vec![], vec![read(0, "a")])
    );
}

#[test]
fn a_hint_is_ignored_if_unwanted_forbidden_or_just_failed() {
    let unwanted = connecting(Harness::with(|options| options.follow_coordinator = false));
    let forbidden = connecting(Harness::with(|options| options.nodes.truncate(2)));
    let mut failed = connecting(Harness::new());
    failed.cut();
    failed.links();
    for (mut harness, hint) in [(unwanted, 2), (forbidden, 3), (failed, 1)] {
        harness.greet(Some(hint));
        assert_eq!(
            (harness.links(), harness.requests()),
            (vec![], vec![read(0, "a")])
        );
    }
}

#[test]
fn nodes_that_name_each_other_are_each_tried_once_before_a_pause() {
    let mut harness = connecting(Harness::new());
    harness.leave(LeaveReason::Lagging, Some(3));
    assert_eq!(harness.links(), [HangUp, to(3)]);
    harness.greet(None);
    harness.leave(LeaveReason::Lagging, Some(1));
    assert_eq!(harness.links(), [HangUp, to(2)]);
    harness.leave(LeaveReason::Lagging, Some(1));
    assert_eq!(harness.links(), [HangUp]);
    harness.wait(harness.session.poll_timeout().unwrap());
    assert!(harness.now < PATIENCE);
    assert_eq!(harness.links(), [to(1)]);
}

#[test]
fn a_silent_node_is_left_and_a_slow_or_idle_one_is_not() {
    let mut harness = connecting(Harness::new());
    harness.wait(PATIENCE);
    assert_eq!(harness.links(), [HangUp, to(2)]);
    harness.greet(None);
    harness.requests();
    harness.wait_alive(PATIENCE * 2);
    assert_eq!(harness.links(), []);
    harness.wait(PATIENCE);
    assert_eq!(harness.links(), [HangUp, to(3)]);
    harness.greet(None);
    harness.requests();
    harness.hear(answered(0, "A"));
    harness.wait(TIMEOUT);
    assert!(harness.session.is_ready());
}

#[test]
fn timeouts_shorter_than_the_patience_do_not_hide_a_silent_node() {
    let mut harness = connecting(Harness::with(|options| options.timeout = PATIENCE / 2));
    harness.greet(None);
    for _ in 0..2 {
        harness.requests();
        harness.wait(PATIENCE / 2);
        harness.read("a");
    }
    assert_eq!(harness.links(), [HangUp, to(2)]);
}

#[test]
fn a_timeout_names_its_cause() {
    let cut: fn(&mut Harness) = Harness::cut;
    let refuse = |harness: &mut Harness| {
        let failure = Failure::Refused("no".into());
        harness.session.handle_failure(harness.now, failure);
    };
    let no_quorum = |harness: &mut Harness| harness.leave(LeaveReason::NoQuorum, None);
    let lag = |harness: &mut Harness| harness.leave(LeaveReason::Lagging, None);
    for (nodes, cause) in [
        ([cut, cut, cut], Cause::Unreachable),
        ([cut, refuse, cut], Cause::Refused),
        ([cut, no_quorum, refuse], Cause::NoQuorum),
        ([cut, lag, refuse], Cause::TimedOut),
    ] {
        let mut harness = Harness::new();
        harness.write("a");
        for node in nodes {
            harness.links();
            node(&mut harness);
        }
        harness.wait(TIMEOUT);
        let failed = vec![Err((Outcome::NotApplied, cause))];
        assert_eq!(harness.done(), [("a", failed)]);
    }
}

/// A harness on node 1 with a read in flight and one to make, that has been told of coordinator 3.
fn moving() -> Harness {
    let mut harness = connecting(Harness::new());
    harness.greet(None);
    assert_eq!(harness.requests(), [read(0, "a")]);
    harness.greet(Some(3));
    harness.read("b");
    assert_eq!((harness.links(), harness.requests()), (vec![], vec![]));
    harness.hear(answered(0, "A"));
    assert_eq!(harness.links(), [HangUp, to(3)]);
    harness
}

#[test]
fn a_later_hint_is_followed_once_nothing_is_in_flight() {
    let mut harness = moving();
    harness.greet(None);
    assert_eq!(harness.requests(), [read(1, "b")]);
}

#[test]
fn a_coordinator_out_of_the_clients_reach_is_soon_left_for_the_node_before() {
    let mut harness = moving();
    harness.wait(PATIENCE / 4);
    assert_eq!(harness.links(), [HangUp, to(1)]);
    harness.greet(Some(3));
    assert_eq!(
        (harness.links(), harness.requests()),
        (vec![], vec![read(1, "b")])
    );
}

#[test]
fn a_later_greeting_starts_no_wait_for_an_answer() {
    let mut harness = connecting(Harness::new());
    harness.greet(None);
    harness.requests();
    harness.hear(answered(0, "A"));
    harness.session.handle_activity(harness.now);
    harness.greet(Some(3));
    harness.hear(Response::Alive);
    assert_eq!(harness.session.poll_timeout(), None);
}

/// An adaptive session that waits for node 1, which has said that it will speak.
fn kept_informed() -> Harness {
    let mut harness = connecting(Harness::with(|options| {
        options.suspicion = Suspicion::Adaptive
    }));
    harness.session.handle_welcome(Level::SECOND);
    harness.greet(None);
    assert_eq!(harness.requests(), [Request::KeepAlive, read(0, "a")]);
    harness.hear(Response::AliveFor { micros: 4000 });
    harness
}

/// How long it stays with a node that says nothing, if it is woken whenever it asks.
fn time_to_leave(harness: &mut Harness) -> u128 {
    let began = harness.now;
    while harness.links().is_empty() {
        harness.wait(harness.session.poll_timeout().unwrap() - harness.now);
    }
    (harness.now - began).as_millis()
}

#[test]
fn a_node_is_left_early_only_if_it_has_promised_to_speak() {
    assert_eq!(time_to_leave(&mut kept_informed()), 26);

    let mut busy = kept_informed();
    busy.hear(Response::AliveFor { micros: 100_000 });
    assert!((100..130).contains(&time_to_leave(&mut busy)));

    for (level, asked) in [(Level::FIRST, 1), (Level::SECOND, 2)] {
        let mut harness = connecting(Harness::with(|options| {
            options.suspicion = Suspicion::Adaptive
        }));
        harness.session.handle_welcome(level);
        harness.greet(None);
        assert_eq!(harness.requests().len(), asked);
        assert_eq!(time_to_leave(&mut harness), PATIENCE.as_millis());
    }
}

#[test]
fn the_clients_own_pause_is_not_held_against_its_node() {
    let mut harness = kept_informed();
    harness.wait(PATIENCE / 2);
    assert_eq!(harness.links(), []);
}

#[test]
fn it_returns_to_a_coordinator_that_was_only_slow_and_not_to_one_that_is_replaced() {
    for (latest, links) in [(Some(1), vec![HangUp, to(1)]), (None, vec![])] {
        let mut harness = kept_informed();
        time_to_leave(&mut harness);
        harness.greet(Some(1));
        assert_eq!(harness.requests(), [read(0, "a")]);
        if latest.is_none() {
            harness.greet(latest);
        }
        harness.now += 2 * PATIENCE;
        harness.hear(answered(0, "x"));
        harness.read("b");
        assert_eq!(harness.links(), links);
        if latest.is_some() {
            assert_eq!(time_to_leave(&mut harness), 250);
        }
    }
}
