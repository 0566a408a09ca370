//! What is sent, and what callers are told.

use super::Outcome::{Applied, NotApplied, Unknown};
use super::*;

/// A rig in session 7, with these writes yet to be sent.
fn writing(mut rig: Rig, texts: &[&'static str]) -> Rig {
    texts.iter().for_each(|text| rig.write(text));
    rig.connect();
    rig.open(7);
    rig
}

fn windowed(bytes: usize, runs: usize) -> Rig {
    Rig::with(|options| options.window = Window { bytes, runs })
}

#[test]
fn unanswered_writes_go_again_in_order_on_a_new_connection() {
    let mut rig = writing(Rig::new(), &["a", "b", "c", "d"]);
    assert_eq!(rig.requests().len(), 4);
    rig.hear(written(7, 0, "A"));
    rig.hear(written(7, 2, "C"));
    rig.cut();
    rig.write("e");
    rig.connect();
    let expected = [(1, "b"), (3, "d"), (4, "e")].map(|(at, text)| write(7, at, 1, text));
    assert_eq!(rig.requests(), expected);
    assert_eq!(rig.done(), [("a", vec![ok("A")]), ("c", vec![ok("C")])]);
}

#[test]
fn the_window_starts_at_the_oldest_unanswered_write() {
    for rig in [windowed(1000, 2), windowed(5, 1000)] {
        let mut rig = writing(rig, &["a", "b", "c"]);
        assert_eq!(rig.requests().len(), 2);
        rig.hear(written(7, 1, "B"));
        assert_eq!(rig.requests(), []);
        rig.hear(written(7, 0, "A"));
        assert_eq!(rig.requests(), [write(7, 2, 2, "c")]);
    }
}

#[test]
fn a_run_larger_than_the_window_goes_alone() {
    let mut rig = writing(windowed(2, 9), &["large", "b"]);
    assert_eq!(rig.requests(), [write(7, 0, 0, "large")]);
}

#[test]
fn only_a_write_that_went_out_times_out_as_unknown() {
    let mut rig = writing(windowed(9, 1), &["a", "b"]);
    rig.requests();
    rig.wait_alive(TIMEOUT);
    let failed = |outcome| vec![Err((outcome, Cause::TimedOut))];
    let expected = [("a", failed(Unknown)), ("b", failed(NotApplied))];
    assert_eq!(rig.done(), expected);
    rig.write("c");
    assert_eq!(rig.requests(), [write(7, 1, 1, "c")]);
    rig.hear(written(7, 0, "late"));
    assert_eq!(rig.done(), []);
}

#[test]
fn writes_sent_once_move_to_a_new_session_in_order() {
    let mut rig = writing(Rig::new(), &["a", "b", "c"]);
    rig.requests();
    rig.hear(expired(7, 1));
    rig.write("d");
    assert_eq!(rig.requests(), [], "a has no verdict yet");
    rig.hear(expired(7, 0));
    rig.open(8);
    let expected = [(0, "a"), (1, "b"), (2, "c"), (3, "d")];
    let expected = expected.map(|(at, text)| write(8, at, 0, text));
    assert_eq!(rig.requests(), expected);
    rig.hear(expired(7, 2));
    assert_eq!((rig.requests(), rig.done()), (vec![], vec![]));
}

#[test]
fn a_write_sent_twice_is_unknown_when_its_session_expires() {
    let mut rig = writing(Rig::new(), &["a"]);
    rig.requests();
    rig.cut();
    rig.write("b");
    rig.connect();
    rig.requests();
    rig.hear(expired(7, 0));
    rig.hear(expired(7, 1));
    let unknown = Err((Unknown, Cause::SessionExpired));
    assert_eq!(rig.done(), [("a", vec![unknown])]);
    rig.open(8);
    assert_eq!(rig.requests(), [write(8, 0, 0, "b")]);
}

#[test]
fn a_short_answer_to_a_write_fails_only_the_commands_that_it_lacks() {
    let mut rig = writing(Rig::new(), &["a b"]);
    rig.requests();
    rig.hear(written(7, 0, "A"));
    let lost = Err((Applied, Cause::ReplyLost));
    assert_eq!(rig.done(), [("a b", vec![ok("A"), lost])]);
}

#[test]
fn reads_need_no_session_and_ask_for_the_rest_of_a_short_answer() {
    let mut rig = Rig::new();
    rig.read("a b c");
    rig.connect();
    for (asked, given) in [("a b c", "A"), ("b c", ""), ("c", "C")] {
        assert_eq!(rig.requests(), [read(0, asked)]);
        rig.hear(answered(0, given));
    }
    let oversized = Err((NotApplied, Cause::TooLarge));
    assert_eq!(rig.done(), [("a b c", vec![ok("A"), oversized, ok("C")])]);
}

#[test]
fn reads_keep_to_their_window_across_connections_and_timeouts() {
    let mut rig = windowed(1000, 1);
    rig.read("a");
    rig.wait(PATIENCE);
    rig.read("b");
    for _ in 0..2 {
        rig.cut();
        rig.connect();
        assert_eq!(rig.requests(), [read(0, "a")]);
    }
    rig.wait_alive(TIMEOUT - PATIENCE);
    let timed_out = Err((NotApplied, Cause::TimedOut));
    assert_eq!(rig.done(), [("a", vec![timed_out])]);
    assert_eq!(rig.requests(), [read(1, "b")]);
}

#[test]
fn empty_and_oversized_runs_end_without_a_connection() {
    let mut rig = Rig::new();
    rig.write("");
    let many = std::iter::repeat_n("", 4097).collect();
    rig.session.write(rig.now, many, 4097, "many");
    let refused = vec![Err((NotApplied, Cause::TooLarge))];
    assert_eq!(rig.done(), [("", vec![]), ("many", refused)]);
    assert_eq!(rig.links(), []);
}

#[test]
fn a_session_closes_only_when_idle() {
    let mut rig = writing(Rig::new(), &["a"]);
    rig.requests();
    assert_eq!(rig.session.close(), None);
    rig.hear(written(7, 0, "A"));
    let session = SessionId(7);
    assert_eq!(rig.session.close(), Some(Request::Close { session }));
}
