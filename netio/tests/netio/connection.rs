//! TCP connections on an executor.

use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use baton_netio::{Connection, Error, Frame, Hello, Refusal, Yielder, dial};
use futures_lite::future::zip;
use glommio::timer::Timer;

use crate::support::*;

pub async fn recv(connection: &mut Connection) -> Result<Frame, Error> {
    poll_fn(|cx| connection.poll_recv(cx)).await
}

/// Sends numbered frames of many sizes, as fast as the other side takes them, and hangs up.
pub async fn send_many(mut connection: Connection, count: u64) {
    for number in 0..count {
        let size = if number % 5000 == 1 {
            3 << 20
        } else {
            number as usize % 300
        };
        let frame = numbered(number, size);
        while connection.send(frame.clone()).is_err() {
            poll_fn(|cx| connection.poll_flush(cx)).await.unwrap();
        }
    }
    poll_fn(|cx| connection.poll_flush(cx)).await.unwrap();
}

pub async fn expect_many(mut connection: Connection, count: u64) {
    for number in 0..count {
        assert_eq!(number_of(&recv(&mut connection).await.unwrap()), number);
    }
    assert!(matches!(recv(&mut connection).await, Err(Error::Closed)));
}

/// Sends until neither the queue nor the transport takes more. Returns how many frames went.
pub async fn fill_up(connection: &mut Connection) -> u64 {
    for number in 0..100_000 {
        let _ = once(|cx| connection.poll_flush(cx)).await;
        if connection.send(numbered(number, 10_000)).is_err() {
            return number;
        }
        assert!(connection.queued_bytes() <= LIMITS.queue_bytes);
    }
    panic!("a gigabyte was taken for a peer that does not read");
}

#[test]
fn frames_arrive_in_order_after_dialling_a_host_name() {
    let node = Node::start();
    let address = node.address.replace("127.0.0.1", "localhost");
    on_executor(async {
        let (near, welcome) = dial(&address, &hello(), &Default::default(), LIMITS, PATIENCE)
            .await
            .unwrap();
        assert_eq!(welcome.cluster_id, local().cluster_id);
        let far = Connection::adopt(node.next_stream(), LIMITS);
        zip(send_many(near, 20_000), expect_many(far, 20_000)).await;
    });
}

#[test]
fn dialling_reports_refusal_silence_and_a_bad_address() {
    let (node, silent) = (Node::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let silent = silent.local_addr().unwrap().to_string();
    on_executor(async {
        let error = dial(
            &node.address,
            &Hello { to: 2, ..hello() },
            &Default::default(),
            LIMITS,
            PATIENCE,
        )
        .await
        .err();
        assert!(matches!(
            error,
            Some(Error::Refused(Refusal::WrongNode { .. }))
        ));
        let error = dial(&silent, &hello(), &Default::default(), LIMITS, TICK)
            .await
            .err();
        assert!(matches!(error, Some(Error::TimedOut(_))));
        let error = dial("no port", &hello(), &Default::default(), LIMITS, PATIENCE)
            .await
            .err();
        assert!(matches!(error, Some(Error::Connect { .. })));
    });
}

#[test]
fn a_peer_that_does_not_read_fills_a_bounded_queue_and_loses_nothing() {
    let (near, far) = stream_pair();
    on_executor(async {
        let mut near = Connection::adopt(near, LIMITS);
        let count = fill_up(&mut near).await;
        let far = Connection::adopt(far, LIMITS);
        zip(send_many(near, 0), expect_many(far, count)).await;
    });
}

#[test]
fn a_bad_frame_ends_its_connection_after_the_good_ones() {
    on_executor(async {
        let failure = async |bad: &[u8]| {
            let (near, mut far) = stream_pair();
            far.write_all(&[numbered(1, 9).as_bytes(), bad].concat())
                .unwrap();
            drop(far);
            let mut near = Connection::adopt(near, LIMITS);
            assert_eq!(number_of(&recv(&mut near).await.unwrap()), 1);
            recv(&mut near).await.unwrap_err()
        };
        assert!(matches!(failure(&[0; 64]).await, Error::Damaged(_)));
        assert!(matches!(
            failure(&[0xff; 8]).await,
            Error::FrameTooLarge { .. }
        ));
        assert!(matches!(
            failure(&numbered(2, 99).as_bytes()[..50]).await,
            Error::Closed
        ));
    });
}

#[test]
fn writing_to_a_departed_peer_is_an_error() {
    let (near, _) = stream_pair();
    on_executor(async {
        let mut near = Connection::adopt(near, LIMITS);
        let error = loop {
            (0..2).for_each(|number| near.send(numbered(number, 9)).unwrap());
            if let Err(error) = poll_fn(|cx| near.poll_flush(cx)).await {
                break error;
            }
        };
        assert!(matches!(error, Error::Closed), "{error}");
    });
}

#[test]
fn dropping_closes_the_socket_even_with_a_poll_in_the_ring() {
    let (near, mut far) = stream_pair();
    on_executor(async {
        let mut near = Connection::adopt(near, LIMITS);
        assert!(once(|cx| near.poll_recv(cx)).await.is_pending());
        Timer::new(TICK).await;
        drop(near);
        // This blocks the executor, so the reactor has no chance to cancel the poll.
        assert_eq!(far.read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn polling_an_idle_connection_stores_one_waker() {
    struct Task;
    impl Wake for Task {
        fn wake(self: Arc<Self>) {}
    }
    let ((near, _far), task) = (stream_pair(), Arc::new(Task));
    on_executor(async {
        let (mut near, waker) = (Connection::adopt(near, LIMITS), Waker::from(task.clone()));
        for _ in 0..1000 {
            assert!(
                near.poll_recv(&mut Context::from_waker(&waker))
                    .is_pending()
            );
        }
        assert_eq!(Arc::strong_count(&task), 3);
        drop(near);
        assert_eq!(Arc::strong_count(&task), 2);
    });
}

#[test]
fn each_breath_is_a_turn_of_the_reactor() {
    let (near, mut far) = stream_pair();
    far.set_nodelay(true).unwrap();
    let probe = near.try_clone().unwrap();
    on_executor(async {
        let (mut near, mut yielder) = (Connection::adopt(near, LIMITS), Yielder::new().unwrap());
        for number in 0..100 {
            // From here on, only the reactor can tell the connection that there is more.
            assert!(once(|cx| near.poll_recv(cx)).await.is_pending());
            far.write_all(numbered(number, 0).as_bytes()).unwrap();
            while probe.peek(&mut [0]).is_err() {}
            breathe(&mut yielder).await;
            let Poll::Ready(frame) = once(|cx| near.poll_recv(cx)).await else {
                panic!("the task ran again before the reactor did");
            };
            assert_eq!(number_of(&frame.unwrap()), number);
        }
        // With no other event, only the yielder can wake the task.
        for _ in 0..100 {
            breathe(&mut yielder).await;
        }
    });
}

async fn breathe(yielder: &mut Yielder) {
    let mut breathed = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut breathed, true) {
            return Poll::Ready(());
        }
        yielder.poll_yield(cx);
        Poll::Pending
    })
    .await;
}
