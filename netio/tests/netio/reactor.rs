//! Connections and timers on a thread's own reactor.

use std::future::poll_fn;
use std::io::Write;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use baton_netio::{Connection, Credentials, Error, Reactor, Timer, dial};

use crate::support::{LIMITS, PATIENCE, TICK, hello, number_of, numbered, stream_pair};

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Polls `test` only when it was woken, so that a lost wake fails it.
fn on_reactor<T>(test: impl Future<Output = T>) -> T {
    let (mut reactor, mut test) = (Reactor::new().unwrap(), pin!(test));
    let (woken, began) = (Arc::new(Woken(AtomicBool::new(true))), Instant::now());
    let waker = Waker::from(woken.clone());
    loop {
        if woken.0.swap(false, Relaxed)
            && let Poll::Ready(result) = test.as_mut().poll(&mut Context::from_waker(&waker))
        {
            return result;
        }
        reactor.wait(PATIENCE).unwrap();
        reactor.wake(Instant::now());
        assert!(began.elapsed() < PATIENCE, "nothing woke the task");
    }
}

#[test]
fn a_flood_is_read_to_its_end_and_so_is_a_close_that_came_with_the_last_bytes() {
    for (count, bytes) in [(1, 10), (200, 100_000)] {
        let (near, mut far) = stream_pair();
        let mut send =
            move || (0..count).try_for_each(|n| far.write_all(numbered(n, bytes).as_bytes()));
        let sender = std::thread::spawn(move || send().unwrap());
        if count == 1 {
            sender.join().unwrap();
        }
        on_reactor(async {
            let mut connection = Connection::adopt(near, LIMITS);
            for n in 0..count {
                assert_eq!(
                    number_of(&poll_fn(|cx| connection.poll_recv(cx)).await.unwrap()),
                    n
                );
            }
            let end = poll_fn(|cx| connection.poll_recv(cx)).await;
            assert!(matches!(end, Err(Error::Closed)));
        });
    }
}

#[test]
fn a_full_socket_is_written_once_it_has_room() {
    let (near, mut far) = stream_pair();
    let frame = numbered(7, 30 << 20);
    let len = frame.len() as u64;
    let reader = std::thread::spawn(move || std::io::copy(&mut far, &mut std::io::sink()).unwrap());
    on_reactor(async {
        let mut connection = Connection::adopt(near, LIMITS);
        connection.send(frame).unwrap();
        poll_fn(|cx| connection.poll_flush(cx)).await.unwrap();
    });
    assert_eq!(reader.join().unwrap(), len);
}

#[test]
fn a_timer_keeps_the_earlier_of_two_times() {
    let soon = Instant::now() + 5 * TICK;
    on_reactor(async {
        let mut timer = Timer::new().unwrap();
        poll_fn(|cx| {
            for deadline in [soon + 2 * PATIENCE, soon, soon + 2 * PATIENCE] {
                timer.wake_by(deadline, cx);
            }
            if Instant::now() < soon {
                Poll::Pending
            } else {
                Poll::Ready(())
            }
        })
        .await;
    });
}

#[test]
fn dialling_a_silent_address_times_out() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, credentials) = (
        silent.local_addr().unwrap().to_string(),
        Credentials::default(),
    );
    let dialled = on_reactor(dial(
        &address,
        &hello(),
        &credentials,
        LIMITS,
        Duration::from_millis(20),
    ));
    assert!(matches!(dialled, Err(Error::TimedOut(_))));
}

#[test]
fn a_full_socket_whose_reader_has_half_closed_wakes_nobody() {
    let (near, far) = stream_pair();
    far.shutdown(std::net::Shutdown::Write).unwrap();
    let mut polls = 0;
    on_reactor(async {
        let (mut connection, mut timer) = (Connection::adopt(near, LIMITS), Timer::new().unwrap());
        connection.send(numbered(7, 30 << 20)).unwrap();
        let until = Instant::now() + 50 * TICK;
        poll_fn(|cx| {
            polls += 1;
            assert!(connection.poll_flush(cx).is_pending());
            timer.wake_by(until, cx);
            if Instant::now() < until {
                Poll::Pending
            } else {
                Poll::Ready(())
            }
        })
        .await;
    });
    assert!(polls < 50, "{polls}");
}
