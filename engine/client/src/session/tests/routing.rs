//! Where the session connects, and whom it blames.

use super::Link::HangUp;
use super::*;

/// A rig with a read to make, that is connecting to node 1.
fn connecting(mut rig: Rig) -> Rig {
    rig.read("a");
    assert_eq!(rig.links(), [to(1)]);
    rig
}

#[test]
fn nothing_happens_without_work_or_before_the_greeting() {
    let mut rig = Rig::new();
    assert_eq!((rig.links(), rig.session.poll_timeout()), (vec![], None));
    assert_eq!(connecting(rig).requests(), []);
}

#[test]
fn a_hint_is_followed_for_one_hop() {
    let mut rig = connecting(Rig::new());
    rig.greet(Some(3));
    assert_eq!((rig.requests(), rig.links()), (vec![], vec![HangUp, to(3)]));
    rig.greet(Some(1));
    assert_eq!((rig.links(), rig.requests()), (vec![], vec![read(0, "a")]));
}

#[test]
fn a_hint_is_ignored_if_unwanted_forbidden_or_just_failed() {
    let unwanted = connecting(Rig::with(|options| options.follow_coordinator = false));
    let forbidden = connecting(Rig::with(|options| options.nodes.truncate(2)));
    let mut failed = connecting(Rig::new());
    failed.cut();
    failed.links();
    for (mut rig, hint) in [(unwanted, 2), (forbidden, 3), (failed, 1)] {
        rig.greet(Some(hint));
        assert_eq!((rig.links(), rig.requests()), (vec![], vec![read(0, "a")]));
    }
}

#[test]
fn nodes_that_name_each_other_are_each_tried_once_before_a_pause() {
    let mut rig = connecting(Rig::new());
    rig.leave(LeaveReason::Lagging, Some(3));
    assert_eq!(rig.links(), [HangUp, to(3)]);
    rig.greet(None);
    rig.leave(LeaveReason::Lagging, Some(1));
    assert_eq!(rig.links(), [HangUp, to(2)]);
    rig.leave(LeaveReason::Lagging, Some(1));
    assert_eq!(rig.links(), [HangUp]);
    rig.wait(rig.session.poll_timeout().unwrap());
    assert!(rig.now < PATIENCE);
    assert_eq!(rig.links(), [to(1)]);
}

#[test]
fn a_silent_node_is_left_and_a_slow_or_idle_one_is_not() {
    let mut rig = connecting(Rig::new());
    rig.wait(PATIENCE);
    assert_eq!(rig.links(), [HangUp, to(2)]);
    rig.greet(None);
    rig.requests();
    rig.wait_alive(PATIENCE * 2);
    assert_eq!(rig.links(), []);
    rig.wait(PATIENCE);
    assert_eq!(rig.links(), [HangUp, to(3)]);
    rig.greet(None);
    rig.requests();
    rig.hear(answered(0, "A"));
    rig.wait(TIMEOUT);
    assert!(rig.session.is_ready());
}

#[test]
fn timeouts_shorter_than_the_patience_do_not_hide_a_silent_node() {
    let mut rig = connecting(Rig::with(|options| options.timeout = PATIENCE / 2));
    rig.greet(None);
    for _ in 0..2 {
        rig.requests();
        rig.wait(PATIENCE / 2);
        rig.read("a");
    }
    assert_eq!(rig.links(), [HangUp, to(2)]);
}

#[test]
fn a_timeout_names_its_cause() {
    let cut: fn(&mut Rig) = Rig::cut;
    let refuse = |rig: &mut Rig| {
        let failure = Failure::Refused("no".into());
        rig.session.handle_failure(rig.now, failure);
    };
    let no_quorum = |rig: &mut Rig| rig.leave(LeaveReason::NoQuorum, None);
    let lag = |rig: &mut Rig| rig.leave(LeaveReason::Lagging, None);
    for (nodes, cause) in [
        ([cut, cut, cut], Cause::Unreachable),
        ([cut, refuse, cut], Cause::Refused),
        ([cut, no_quorum, refuse], Cause::NoQuorum),
        ([cut, lag, refuse], Cause::TimedOut),
    ] {
        let mut rig = Rig::new();
        rig.write("a");
        for node in nodes {
            rig.links();
            node(&mut rig);
        }
        rig.wait(TIMEOUT);
        let failed = vec![Err((Outcome::NotApplied, cause))];
        assert_eq!(rig.done(), [("a", failed)]);
    }
}
