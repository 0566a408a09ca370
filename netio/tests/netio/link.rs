//! Links that lose their connections.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::task::Poll;
use std::time::{Duration, Instant};

use baton_netio::{Dropped, HELLO_BYTES, Link, LinkEvent, Listener, Refusal, answer_to_bytes};
use glommio::timer::Timer;
use socket2::{Domain, Socket, Type};

use crate::support::*;

/// Passes only when a test moves the link's clock.
const HOUR: Duration = Duration::from_secs(3600);

macro_rules! expect {
    ($link:expr, $event:pat) => {
        let event = next_event(&mut $link).await;
        assert!(matches!(event, $event), "{event:?}");
    };
}

/// Polls on a clock that stands at `now`, until the link has dialled and sent its `Hello`.
async fn next_call(link: &mut Link, now: Instant, listener: &TcpListener) -> TcpStream {
    let mut call = None;
    loop {
        assert!(once(|cx| link.poll_event(cx, now)).await.is_pending());
        call = call.or_else(|| listener.accept().ok().map(|(stream, _)| stream));
        let greeted = |stream: &mut TcpStream| {
            stream.set_nonblocking(true).unwrap();
            stream.read(&mut [0; HELLO_BYTES]).is_ok()
        };
        if let Some(stream) = call.take_if(greeted) {
            return stream;
        }
        Timer::new(TICK).await;
    }
}

fn link_to_a_bare_port() -> (Link, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (
        Link::dialing(address, hello(), Default::default(), LIMITS, None),
        listener,
    )
}

/// Polls on a clock that stands at `now`, until the link has closed `call`.
async fn until_closed(link: &mut Link, now: Instant, mut call: TcpStream) {
    while call.read(&mut [0]).is_err() {
        assert!(once(|cx| link.poll_event(cx, now)).await.is_pending());
        Timer::new(TICK).await;
    }
}

/// With a long `silence`, so that a loaded machine times out no handshake.
fn link_to(address: &str) -> Link {
    Link::dialing(
        address.to_owned(),
        hello(),
        Default::default(),
        LIMITS,
        Some(HOUR),
    )
}

#[test]
fn a_link_with_a_pause_waits_before_each_attempt_and_drops_one_for_a_call() {
    on_executor(async {
        let (link, listener) = link_to_a_bare_port();
        let (mut link, start) = (link.with_pause(HOUR), Instant::now());
        assert!(once(|cx| link.poll_event(cx, start)).await.is_pending());
        assert_eq!(link.deadline(start), Some(start + HOUR));

        let now = start + HOUR;
        let mut attempt = next_call(&mut link, now, &listener).await;
        let (near, far) = stream_pair();
        near.set_nonblocking(true).unwrap();
        link.attach(near, hello().disk);
        expect!(link, LinkEvent::Up(_));
        attempt.set_nonblocking(false).unwrap();
        attempt.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(attempt.read(&mut [0]).unwrap(), 0);

        drop(far);
        expect!(link, LinkEvent::Down);
        assert!(once(|cx| link.poll_event(cx, now)).await.is_pending());
        assert_eq!(link.deadline(now), Some(now + HOUR));
    });
}

#[test]
fn a_link_comes_back_however_it_was_lost() {
    let node = Node::start();
    on_executor(async {
        let mut link = link_to(&node.address.replace("127.0.0.1", "localhost"));
        for round in 0..6 {
            assert_eq!(link.send(numbered(0, 0)), Err(Dropped));
            expect!(link, LinkEvent::Up(_));
            let (mut peer, frame) = (node.next_stream(), numbered(round, 9));
            link.send(frame.clone()).unwrap();
            once(|cx| link.flush(cx)).await;
            let mut echo = vec![0; frame.len()];
            peer.read_exact(&mut echo).unwrap();
            assert_eq!(echo, frame.as_bytes());
            peer.write_all(&echo).unwrap();
            expect!(link, LinkEvent::Frame(_));
            match round % 3 {
                0 => drop(peer),
                1 => peer.write_all(&[0; 8]).unwrap(),
                _ => link.hang_up(),
            }
            expect!(link, LinkEvent::Down);
        }
    });
}

#[test]
fn a_link_waits_for_a_node_that_starts_late() {
    // Bound but not listening: calls are refused, and no other test can be given the port.
    let held = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    held.set_reuse_address(true).unwrap();
    held.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = held.local_addr().unwrap().as_socket().unwrap().to_string();
    on_executor(async {
        let mut link = link_to(&address);
        for _ in 0..20 {
            assert!(
                once(|cx| link.poll_event(cx, Instant::now()))
                    .await
                    .is_pending()
            );
            Timer::new(TICK).await;
        }
        let _node = Node::on(Listener::bind(&address).unwrap());
        expect!(link, LinkEvent::Up(_));
    });
}

#[test]
fn a_silent_connection_is_closed_and_dialled_again() {
    let node = Node::start();
    on_executor(async {
        let mut link = link_to(&node.address);
        expect!(link, LinkEvent::Up(_));
        let mut peer = node.next_stream();
        let now = Instant::now();
        assert!(
            once(|cx| link.poll_event(cx, now + HOUR / 2))
                .await
                .is_pending()
        );
        let event = once(|cx| link.poll_event(cx, now + HOUR)).await;
        assert!(matches!(event, Poll::Ready(LinkEvent::Down)));
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
        expect!(link, LinkEvent::Up(_));
    });
}

#[test]
fn a_pause_of_this_process_is_not_the_peers_silence() {
    let (near, mut far) = stream_pair();
    let probe = near.try_clone().unwrap();
    on_executor(async {
        let mut link = Link::accepting(LIMITS, Some(HOUR));
        link.attach(near, Default::default());
        expect!(link, LinkEvent::Up(_));
        assert!(
            once(|cx| link.poll_event(cx, Instant::now()))
                .await
                .is_pending()
        );
        // One byte arrives, and the reactor gets no turn to report it.
        far.write_all(&[1]).unwrap();
        while probe.peek(&mut [0]).is_err() {}
        let later = Instant::now() + HOUR;
        for _ in 0..2 {
            assert!(once(|cx| link.poll_event(cx, later)).await.is_pending());
        }
        assert!(link.is_up());
    });
}

#[test]
fn a_stalled_handshake_is_given_up_and_tried_again() {
    let (mut link, listener) = link_to_a_bare_port();
    on_executor(async {
        let now = Instant::now();
        let call = next_call(&mut link, now, &listener).await;
        until_closed(&mut link, now + HOUR, call).await;
        next_call(&mut link, now + 2 * HOUR, &listener).await;
    });
}

#[test]
fn a_refusal_is_retried_slowly_unless_the_cluster_is_still_being_founded() {
    let (mut link, listener) = link_to_a_bare_port();
    on_executor(async {
        let mut now = Instant::now();
        for refusal in [Refusal::NotFounded, Refusal::UnknownPeer] {
            let mut call = next_call(&mut link, now, &listener).await;
            call.write_all(&answer_to_bytes(&Err(refusal))).unwrap();
            until_closed(&mut link, now, call).await;
            now += Duration::from_millis(50);
        }
        for _ in 0..10 {
            assert!(once(|cx| link.poll_event(cx, now)).await.is_pending());
            Timer::new(TICK).await;
        }
        assert!(listener.accept().is_err());
        next_call(&mut link, now + Duration::from_secs(1), &listener).await;
    });
}

#[test]
fn attaching_replaces_the_connection_and_says_so_before_taking_frames() {
    let ((first, mut old), (second, mut new)) = (stream_pair(), stream_pair());
    on_executor(async {
        let mut link = Link::accepting(LIMITS, None);
        link.attach(first, Default::default());
        expect!(link, LinkEvent::Up(_));
        link.send(numbered(1, 0)).unwrap();
        link.attach(second, Default::default());
        assert_eq!(old.read(&mut [0]).unwrap(), 0);
        assert_eq!(link.send(numbered(2, 0)), Err(Dropped));
        expect!(link, LinkEvent::Down);
        expect!(link, LinkEvent::Up(_));
        assert_eq!(link.queued_bytes(), 0);
        new.write_all(numbered(3, 0).as_bytes()).unwrap();
        expect!(link, LinkEvent::Frame(_));
    });
}

#[test]
fn a_failed_flush_is_the_next_event() {
    let (near, _) = stream_pair();
    on_executor(async {
        let mut link = Link::accepting(LIMITS, None);
        link.attach(near, Default::default());
        expect!(link, LinkEvent::Up(_));
        while link.send(numbered(0, 0)).is_ok() {
            once(|cx| link.flush(cx)).await;
        }
        assert!(!link.is_up());
        expect!(link, LinkEvent::Down);
    });
}
