//! The client on real sockets.

mod admin;
mod mock;

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use baton_transport::{ClusterId, Refusal};

use crate::inbox::Kind;
use crate::*;
use baton_core::protocol::{Request, Run};
use mock::{cluster, dead_node, echo_node, node, silent_node};

const SHARD: ShardId = ShardId::new(1);
/// For what must not happen, however loaded the machine.
const LONG: Duration = Duration::from_secs(120);
const SHORT: Duration = Duration::from_millis(50);

fn builder(addresses: &[String]) -> ClientBuilder {
    let builder = Client::builder(&cluster(addresses));
    builder.timeout(LONG).patience(LONG)
}

fn client(addresses: &[String]) -> Client {
    builder(addresses).build().unwrap()
}

/// A client of a node that echoes, and the commands that the node gets.
fn client_of_recording_node() -> (Client, mpsc::Receiver<Vec<u8>>) {
    let (sender, commands) = mpsc::channel();
    let client = client(&[node(move |peer| {
        peer.serve(|request| {
            if let Request::Write { commands, .. } = request {
                (commands.iter()).for_each(|command| sender.send(command.to_vec()).unwrap());
            }
            true
        });
    })]);
    (client, commands)
}

fn brief<T: fmt::Debug>(result: Result<T, ClientError>) -> (Outcome, Cause) {
    let error = result.unwrap_err();
    (error.outcome(), error.cause())
}

/// Writes until one fails in this way. The first may not get that far within a short timeout.
fn fail_with(client: &Client, outcome: Outcome, cause: Cause) -> ClientError {
    let mut errors = (0..2000).map(|_| client.write(SHARD, b"x").wait().unwrap_err());
    let found = errors.find(|error| (error.outcome(), error.cause()) == (outcome, cause));
    found.expect("no write failed in that way")
}

const _: fn() = || {
    fn shared<T: Send + Sync + Unpin + 'static>() {}
    shared::<(Client, Reply, BatchReply, ClientError, Admin)>();
};

#[test]
fn each_caller_gets_its_own_replies_and_keeps_its_order() {
    let (client, commands) = client_of_recording_node();
    let command = |caller: u8, number: u16| [&[caller][..], &number.to_be_bytes()].concat();
    let call = |caller| {
        let mut replies = Vec::new();
        for command in (0..5000).map(|number| command(caller, number)) {
            replies.push((client.write(SHARD, &command), command.clone()));
            replies.push((client.read(ShardId::new(0), &command), command));
        }
        for (reply, command) in replies {
            assert_eq!(reply.wait().unwrap(), command);
        }
    };
    thread::scope(|scope| (0..3).for_each(|caller| drop(scope.spawn(move || call(caller)))));
    let mut seen = Vec::from_iter(commands.try_iter());
    seen.sort_by_key(|command| command[0]);
    assert_eq!(seen.len(), 15_000);
    assert!(seen.is_sorted());
}

#[test]
fn no_lone_call_is_left_waiting() {
    let client = client(&[echo_node()]);
    let call = || {
        for command in (0..1000_u32).map(u32::to_le_bytes) {
            assert_eq!(client.write(SHARD, &command).wait().unwrap(), command);
        }
    };
    call();
    thread::scope(|scope| (0..2).for_each(|_| drop(scope.spawn(call))));
}

#[test]
fn writes_that_nobody_waits_for_leave_without_the_rest_of_their_group() {
    let (client, commands) = client_of_recording_node();
    let write = |client: &Client, count| {
        for _ in 0..30 {
            let replies = Vec::from_iter((0..8).map(|_| client.write(SHARD, b"many")));
            replies.into_iter().for_each(|it| drop(it.wait().unwrap()));
        }
        (0..count).for_each(|_| drop(client.write(SHARD, b"few")));
    };
    let await_few = |count| {
        let all = std::iter::repeat_with(|| commands.recv_timeout(LONG).unwrap());
        assert_eq!(all.filter(|it| it == b"few").take(count).count(), count);
    };
    for count in 1..4 {
        write(&client, count);
        await_few(count);
    }
    write(&client, 2);
    drop(client);
    await_few(2);
}

#[test]
fn a_write_waits_for_its_group_only_until_a_caller_waits_for_it() {
    let mut inbox = inbox::Inbox::new(2, usize::MAX, Weak::<crate::thread::Shared>::new());
    let (mut now, mut runs) = (Duration::ZERO, Vec::new());
    let mut send = |inbox: &mut inbox::Inbox, calls, now| {
        (0..calls).for_each(|_| drop(inbox.push_run(SHARD, Kind::Write, Run::default(), 1, None)));
        inbox.release_writes(SHARD, now);
        inbox.take_runs(&mut runs);
        std::mem::take(&mut runs)
    };
    for _ in 0..2 {
        let sent = send(&mut inbox, 4, now);
        assert_eq!(sent.len(), 4);
        now += Duration::from_millis(1);
        (sent.iter()).for_each(|run| inbox.on_completed(now, &run.pending));
    }
    assert!(inbox.watch_groups(now).is_some_and(|due| due > now));
    drop(inbox.push(SHARD, Kind::Write, b"x"));
    assert!(!inbox.has_new && send(&mut inbox, 1, now).is_empty());
    inbox.hurry(SHARD);
    assert!(inbox.has_new);
    assert_eq!(send(&mut inbox, 0, now).len(), 2);
}

#[test]
fn a_caller_that_only_asks_whether_it_is_ready_has_the_thread_resume() {
    #[derive(Default)]
    struct Resumes(AtomicUsize);
    impl reply::Sockets for Resumes {
        fn read_until(&self, _: &dyn Fn() -> bool, _: Option<Instant>) {}
        fn hurry(&self, _: ShardId) {}
        fn resume(&self) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let resumes = Arc::<Resumes>::default();
    let mut inbox = inbox::Inbox::new(2, usize::MAX, Arc::<Resumes>::downgrade(&resumes));
    let reply = inbox
        .push_run(SHARD, Kind::Write, Run::default(), 1, None)
        .unwrap();
    let ask = || (reply.is_ready(), resumes.0.load(Relaxed));
    assert_eq!([ask(), ask()], [(false, 0), (false, 1)]);
}

#[test]
fn calls_share_a_run_and_a_batch_keeps_its_place_among_them() {
    let mut inbox = inbox::Inbox::new(2, usize::MAX, Weak::<crate::thread::Shared>::new());
    let push = |inbox: &mut inbox::Inbox, count, bytes| {
        (0..count).for_each(|_| drop(inbox.push(SHARD, Kind::Write, &vec![0; bytes]).unwrap()));
    };
    push(&mut inbox, 4098, 1);
    drop(inbox.push_run(SHARD, Kind::Write, ["a"].iter().collect(), 1, None));
    push(&mut inbox, 5, 10_000);
    let counts = inbox.stop().into_iter().map(|run| run.count);
    assert_eq!(Vec::from_iter(counts), [4096, 2, 1, 3, 2]);
}

#[test]
fn batches_and_the_largest_commands_make_the_round_trip() {
    let client = client(&[echo_node().replace("127.0.0.1", "localhost")]);
    let largest = vec![7; MAX_COMMAND_BYTES];
    let large = Vec::from_iter((0..4).map(|_| client.write(SHARD, &largest)));
    let mut batch = Batch::new();
    for submit in [Client::write_batch, Client::read_batch] {
        let items = [&b"one"[..], b"", b"three"];
        items.iter().for_each(|item| batch.push(item));
        let replies = submit(&client, SHARD, &mut batch).wait().unwrap();
        assert_eq!((replies.len(), replies.iter().eq(items)), (3, true));
        let replies = submit(&client, SHARD, &mut batch).wait().unwrap();
        assert!(replies.is_empty());
    }
    assert!(large.into_iter().all(|it| it.wait().unwrap() == largest));
}

#[test]
fn bad_calls_and_settings_are_refused_at_once() {
    let nodes = [silent_node()];
    let client = builder(&nodes).queue_bytes(1).build().unwrap();
    let refused = |cause| (Outcome::NotApplied, cause);
    let result = client.write(ShardId::new(2), b"x").wait();
    assert_eq!(brief(result), refused(Cause::NoSuchShard));
    let result = client.read(SHARD, &vec![0; MAX_COMMAND_BYTES + 1]).wait();
    assert_eq!(brief(result), refused(Cause::TooLarge));
    let _waiting = client.write(SHARD, b"x");
    let result = client.write(SHARD, b"y").wait();
    assert_eq!(brief(result), refused(Cause::Overloaded));
    for builder in [
        builder(&nodes).nodes([]),
        builder(&nodes).nodes([NodeId::new(9)]),
        builder(&nodes).patience(Duration::ZERO),
    ] {
        assert_eq!(brief(builder.build()), refused(Cause::Setup));
    }
}

#[test]
fn a_reply_makes_room_in_the_queue() {
    let client = builder(&[echo_node()]).queue_bytes(1).build().unwrap();
    (0..100).for_each(|_| assert_eq!(client.write(SHARD, b"x").wait().unwrap(), b"x"));
}

#[test]
fn the_client_gets_past_dead_dying_garbled_and_silent_nodes() {
    let (_port, dead) = dead_node();
    let dying = node(|mut peer| {
        peer.greet();
        while let Some(Request::Open) = peer.next() {
            peer.echo(Request::Open);
        }
    });
    let garbled = node(|mut peer| {
        peer.greet();
        peer.send_bytes(&[0xff; 64]);
    });
    let nodes = [dead, dying, garbled, silent_node(), echo_node()];
    let client = builder(&nodes).patience(SHORT * 10).build().unwrap();
    assert_eq!(client.write(SHARD, b"x").wait().unwrap(), b"x");
}

#[test]
fn errors_say_what_happened_and_where() {
    let hasty = |address| builder(&[address]).timeout(SHORT).build().unwrap();
    let (_port, dead) = dead_node();
    let error = fail_with(
        &hasty(dead.clone()),
        Outcome::NotApplied,
        Cause::Unreachable,
    );
    assert!(error.to_string().contains(&dead), "{error}");

    let unfounded = node(|mut peer| peer.answer(Err(Refusal::NotFounded)));
    let error = fail_with(&hasty(unfounded), Outcome::NotApplied, Cause::Refused);
    assert!(error.to_string().contains("not founded"), "{error}");

    let stuck = hasty(node(|peer| peer.serve(|it| *it == Request::Open)));
    (0..3).for_each(|_| drop(fail_with(&stuck, Outcome::Unknown, Cause::TimedOut)));
}

#[test]
fn the_first_welcome_pins_the_cluster() {
    let (sender, hellos) = mpsc::channel();
    let client = client(&[node(move |mut peer| {
        if peer.hello.shard == 0 {
            return peer.serve(|_| true);
        }
        peer.answer(Ok(ClusterId(7)));
        peer.send(baton_core::protocol::Response::Greeting { coordinator: None });
        let _ = sender.send((peer.hello.cluster_id, peer.next()));
    })]);
    client.read(ShardId::new(0), b"x").wait().unwrap();
    let _refused = client.read(SHARD, b"x");
    let expected = (Some(mock::CLUSTER_ID), None);
    assert_eq!(hellos.recv_timeout(LONG).unwrap(), expected);
}

#[test]
fn dropping_the_client_finishes_its_requests_and_closes_its_session() {
    let (sender, endings) = mpsc::channel();
    let gate = Arc::new(Barrier::new(2));
    let dropped = Arc::clone(&gate);
    let client = client(&[node(move |peer| {
        dropped.wait();
        let mut last = None;
        peer.serve(|request| {
            last = Some(request.clone());
            true
        });
        sender.send(last).unwrap();
    })]);
    let reply = client.write(SHARD, b"x");
    drop(client);
    gate.wait();
    assert_eq!(reply.wait().unwrap(), b"x");
    let last = endings.recv_timeout(LONG).unwrap();
    assert!(matches!(last, Some(Request::Close { .. })), "{last:?}");
}

#[test]
fn blocking_awaiting_and_forgetting_callers_take_turns_at_the_sockets() {
    let client = client(&[echo_node()]);
    let call = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for number in 0..2000_u16 {
            let reply = client.write(SHARD, &number.to_le_bytes());
            let reply = match random.u8(..8) {
                0 => continue,
                1 => futures_lite::future::block_on(reply),
                _ => reply.wait(),
            };
            assert_eq!(reply.unwrap(), number.to_le_bytes());
        }
    };
    call(0);
    thread::scope(|scope| (1..3).for_each(|seed| drop(scope.spawn(move || call(seed)))));
}

#[test]
fn a_wait_that_runs_out_leaves_its_request_under_way() {
    let gate = Arc::new(Barrier::new(2));
    let opened = gate.clone();
    let client = client(&[node(move |peer| {
        peer.serve(|request| {
            if matches!(request, Request::Write { sequence, .. } if sequence.0 == 3) {
                opened.wait();
            }
            true
        });
    })]);
    (0..3).for_each(|_| drop(client.write(SHARD, b"first").wait().unwrap()));
    let mut batch = Batch::new();
    batch.push(b"late");
    let mut reply = client.write_batch(SHARD, &mut batch);
    assert!(reply.wait_for(SHORT).is_none() && !reply.is_ready());
    gate.wait();
    assert!(reply.wait_for(LONG).unwrap().unwrap().iter().eq([b"late"]));
    assert!(reply.is_ready());
}
