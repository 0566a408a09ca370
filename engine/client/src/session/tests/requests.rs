//! What is sent, and what callers are told.

use super::Outcome::{Applied, NotApplied, Unknown};
use super::*;

/// A harness in session 7, with these writes yet to be sent.
fn writing(mut harness: Harness, texts: &[&'static str]) -> Harness {
    texts.iter().for_each(|text| harness.write(text));
    harness.connect();
    harness.open(7);
    harness
}

fn windowed(bytes: usize, runs: usize) -> Harness {
    Harness::with(|options| options.window = Window { bytes, runs })
}

#[test]
fn unanswered_writes_go_again_in_order_on_a_new_connection() {
    let mut harness = writing(Harness::new(), &["a", "b", "c", "d"]);
    assert_eq!(harness.requests().len(), 4);
    harness.hear(written(7, 0, "A"));
    harness.hear(written(7, 2, "C"));
    harness.cut();
    harness.write("e");
    harness.connect();
    let expected = [(1, "b"), (3, "d"), (4, "e")].map(|(at, text)| write(7, at, 1, text));
    assert_eq!(harness.requests(), expected);
    assert_eq!(harness.done(), [("a", vec![ok("A")]), ("c", vec![ok("C")])]);
}

#[test]
fn the_window_starts_at_the_oldest_unanswered_write() {
    for harness in [windowed(1000, 2), windowed(5, 1000)] {
        let mut harness = writing(harness, &["a", "b", "c"]);
        assert_eq!(harness.requests().len(), 2);
        harness.hear(written(7, 1, "B"));
        assert_eq!(harness.requests(), []);
        harness.hear(written(7, 0, "A"));
        assert_eq!(harness.requests(), [write(7, 2, 2, "c")]);
    }
}

#[test]
fn a_run_larger_than_the_window_goes_alone() {
    let mut harness = writing(windowed(2, 9), &["large", "b"]);
    assert_eq!(harness.requests(), [write(7, 0, 0, "large")]);
}

#[test]
fn only_a_write_that_went_out_times_out_as_unknown() {
    let mut harness = writing(windowed(9, 1), &["a", "b"]);
    harness.requests();
    harness.wait_alive(TIMEOUT);
    let failed = |outcome| vec![Err((outcome, Cause::TimedOut))];
    let expected = [("a", failed(Unknown)), ("b", failed(NotApplied))];
    assert_eq!(harness.done(), expected);
    harness.write("c");
    assert_eq!(harness.requests(), [write(7, 1, 1, "c")]);
    harness.hear(written(7, 0, "late"));
    assert_eq!(harness.done(), []);
}

#[test]
fn writes_sent_once_move_to_a_new_session_in_order() {
    let mut harness = writing(Harness::new(), &["a", "b", "c"]);
    harness.requests();
    harness.hear(expired(7, 1));
    harness.write("d");
    assert_eq!(harness.requests(), [], "a has no verdict yet");
    harness.hear(expired(7, 0));
    harness.open(8);
    let expected = [(0, "a"), (1, "b"), (2, "c"), (3, "d")];
    let expected = expected.map(|(at, text)| write(8, at, 0, text));
    assert_eq!(harness.requests(), expected);
    harness.hear(expired(7, 2));
    assert_eq!((harness.requests(), harness.done()), (vec![], vec![]));
}

#[test]
fn a_write_sent_twice_is_unknown_when_its_session_expires() {
    let mut harness = writing(Harness::new(), &["a"]);
    harness.requests();
    harness.cut();
    harness.write("b");
    harness.connect();
    harness.requests();
    harness.hear(expired(7, 0));
    harness.hear(expired(7, 1));
    let unknown = Err((Unknown, Cause::SessionExpired));
    assert_eq!(harness.done(), [("a", vec![unknown])]);
    harness.open(8);
    assert_eq!(harness.requests(), [write(8, 0, 0, "b")]);
}

#[test]
fn a_short_answer_to_a_write_fails_only_the_commands_that_it_lacks() {
    let mut harness = writing(Harness::new(), &["a b"]);
    harness.requests();
    harness.hear(written(7, 0, "A"));
    let lost = Err((Applied, Cause::ReplyLost));
    assert_eq!(harness.done(), [("a b", vec![ok("A"), lost])]);
}

#[test]
fn reads_need_no_session_and_ask_for_the_rest_of_a_short_answer() {
    let mut harness = Harness::new();
    harness.read("a b c");
    harness.connect();
    for (asked, given) in [("a b c", "A"), ("b c", ""), ("c", "C")] {
        assert_eq!(harness.requests(), [read(0, asked)]);
        harness.hear(answered(0, given));
    }
    let oversized = Err((NotApplied, Cause::TooLarge));
    assert_eq!(
        harness.done(),
        [("a b c", vec![ok("A"), oversized, ok("C")])]
    );
}

#[test]
fn reads_keep_to_their_window_across_connections_and_timeouts() {
    let mut harness = windowed(1000, 1);
    harness.read("a");
    harness.wait(PATIENCE);
    harness.read("b");
    for _ in 0..2 {
        harness.cut();
        harness.connect();
        assert_eq!(harness.requests(), [read(0, "a")]);
    }
    harness.wait_alive(TIMEOUT - PATIENCE);
    let timed_out = Err((NotApplied, Cause::TimedOut));
    assert_eq!(harness.done(), [("a", vec![timed_out])]);
    assert_eq!(harness.requests(), [read(1, "b")]);
}

#[test]
fn empty_and_oversized_runs_end_without_a_connection() {
    let mut harness = Harness::new();
    harness.write("");
    let many = std::iter::repeat_n("", 4097).collect();
    harness.session.write(harness.now, many, 4097, "many");
    let refused = vec![Err((NotApplied, Cause::TooLarge))];
    assert_eq!(harness.done(), [("", vec![]), ("many", refused)]);
    assert_eq!(harness.links(), []);
}

#[test]
fn a_session_closes_only_when_idle() {
    let mut harness = writing(Harness::new(), &["a"]);
    harness.requests();
    assert_eq!(harness.session.close(), None);
    harness.hear(written(7, 0, "A"));
    let session = SessionId(7);
    assert_eq!(harness.session.close(), Some(Request::Close { session }));
}

#[test]
fn the_window_widens_only_while_replies_are_far_smaller_than_commands() {
    let mut harness = Harness::with(|options| options.window.bytes = 16);
    (0..20).for_each(|_| harness.write("sixteen-in-all."));
    harness.connect();
    harness.open(1);
    assert_eq!(harness.requests().len(), 1);
    harness.hear(written(1, 0, "ok"));
    assert_eq!(harness.requests().len(), 2);
    (1..3).for_each(|sequence| harness.hear(written(1, sequence, "at-length")));
    assert_eq!(harness.requests().len(), 1);
}
