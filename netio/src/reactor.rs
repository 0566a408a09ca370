//! A reactor that its thread turns by itself.
//!
//! Each time that glommio parks and wakes, it sets timers, links its rings and calls
//! `membarrier`, which takes a lock of the whole machine. A turn of this one is one system call.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Token};
use slab::Slab;

const UNPARK: Token = Token(usize::MAX);
const EVENTS_PER_TURN: usize = 1024;

thread_local! {
    static CURRENT: RefCell<Weak<RefCell<State>>> = const { RefCell::new(Weak::new()) };
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// While it lives, the connections, links and [`Timer`]s that its thread makes wait on it, and
/// not on glommio's reactor. The thread calls [`wait`](Self::wait) and [`wake`](Self::wake) in turn.
pub struct Reactor {
    state: Rc<RefCell<State>>,
    events: Events,
    unparker: Waker,
    woken: Vec<Waker>,
}

struct State {
    poll: mio::Poll,
    sources: Slab<Interests>,
    /// What the next turn reports, whatever the kernel says.
    repeats: Vec<(usize, Direction)>,
    timers: BTreeMap<TimerKey, Waker>,
    timers_made: u64,
}

type TimerKey = (Instant, u64);

#[derive(Default)]
struct Interests {
    /// By direction: whether it was reported since it was last polled, and who waits for that.
    directions: [(bool, Option<Waker>); 2],
    /// The kernel tells of a hang-up once, perhaps along with the last data.
    has_ended: bool,
}

impl Interests {
    fn report(&mut self, direction: Direction) -> Option<Waker> {
        let (is_reported, waker) = &mut self.directions[direction as usize];
        *is_reported = true;
        waker.take()
    }
}

struct Unparker(mio::Waker);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        // This adds to an eventfd that lives as long as `self`, which cannot fail.
        let _ = self.0.wake();
    }
}

impl Reactor {
    /// Makes the calling thread's reactor.
    pub fn new() -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        let unparker = Arc::new(Unparker(mio::Waker::new(poll.registry(), UNPARK)?)).into();
        let state = Rc::new(RefCell::new(State {
            poll,
            sources: Slab::new(),
            repeats: Vec::new(),
            timers: BTreeMap::new(),
            timers_made: 0,
        }));
        CURRENT.set(Rc::downgrade(&state));
        Ok(Self {
            state,
            events: Events::with_capacity(EVENTS_PER_TURN),
            unparker,
            woken: Vec::new(),
        })
    }

    /// Ends the current or the next wait, from any thread.
    pub fn unparker(&self) -> Waker {
        self.unparker.clone()
    }

    /// Sleeps until an event or a timer, for at most `limit`. A signal ends it too, as does a
    /// completion on one of the thread's rings. Times are rounded up to a millisecond.
    pub fn wait(&mut self, limit: Duration) -> io::Result<()> {
        let state = &mut *self.state.borrow_mut();
        let timeout = match state.timers.first_key_value() {
            _ if limit.is_zero() || !state.repeats.is_empty() => Duration::ZERO,
            Some(((at, _), _)) => limit.min(at.saturating_duration_since(Instant::now())),
            None => limit,
        };
        let timeout = (timeout < Duration::MAX).then_some(timeout);
        match state.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            result => result,
        }
    }

    /// Wakes whoever waits for what the last wait found, or for a time up to `now`.
    pub fn wake(&mut self, now: Instant) {
        let (mut borrowed, woken) = (self.state.borrow_mut(), &mut self.woken);
        let state = &mut *borrowed;
        for event in &self.events {
            let Some(source) = state.sources.get_mut(event.token().0) else {
                continue;
            };
            source.has_ended |= event.is_read_closed() || event.is_error();
            if event.is_readable() || source.has_ended {
                woken.extend(source.report(Direction::Read));
            }
            if event.is_writable() || source.has_ended {
                woken.extend(source.report(Direction::Write));
            }
        }
        self.events.clear();
        for (key, direction) in state.repeats.drain(..) {
            woken.extend(state.sources[key].report(direction));
        }
        while let Some(timer) = state.timers.first_entry().filter(|it| it.key().0 <= now) {
            woken.push(timer.remove());
        }
        drop(borrowed);
        woken.drain(..).for_each(Waker::wake);
    }
}

fn current() -> Option<Rc<RefCell<State>>> {
    CURRENT.with_borrow(Weak::upgrade)
}

/// A descriptor that the thread's [`Reactor`] watches. It must be dropped before that is closed.
///
/// It is reported when it *becomes* ready, so whoever polls it must drain it, or else ask for a
/// [`repeat`](Self::repeat).
pub struct Registration {
    state: Rc<RefCell<State>>,
    key: usize,
    fd: RawFd,
}

impl Registration {
    /// Watches `fd` for input.
    ///
    /// # Panics
    ///
    /// If the thread has no reactor.
    pub fn new(fd: RawFd) -> io::Result<Self> {
        Self::if_reactor(fd, Interest::READABLE).expect("the thread has a reactor")
    }

    pub(crate) fn if_reactor(fd: RawFd, interest: Interest) -> Option<io::Result<Self>> {
        let state = current()?;
        let key = state.borrow_mut().sources.insert(Interests::default());
        let registration = Self { state, key, fd };
        let registered = {
            let state = registration.state.borrow();
            (state.poll.registry()).register(&mut SourceFd(&fd), Token(key), interest)
        };
        Some(registered.map(|()| registration))
    }

    /// Whether it has become readable since the last call. The task is woken when it next does.
    pub fn take_readable(&self, cx: &mut Context<'_>) -> bool {
        let was_reported = self.poll(Direction::Read, cx).is_ready();
        if was_reported {
            _ = self.poll(Direction::Read, cx);
        }
        was_reported
    }

    /// Has the next turn report it as readable.
    pub fn repeat(&self) {
        let repeats = &mut self.state.borrow_mut().repeats;
        repeats.push((self.key, Direction::Read));
    }

    pub(crate) fn poll(&self, direction: Direction, cx: &mut Context<'_>) -> Poll<()> {
        let state = &mut *self.state.borrow_mut();
        let source = &mut state.sources[self.key];
        let (is_reported, waker) = &mut source.directions[direction as usize];
        if std::mem::take(is_reported) {
            return Poll::Ready(());
        }
        match waker {
            Some(waker) => waker.clone_from(cx.waker()),
            None => *waker = Some(cx.waker().clone()),
        }
        if source.has_ended && matches!(direction, Direction::Read) {
            state.repeats.push((self.key, direction));
        }
        Poll::Pending
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let state = &mut *self.state.borrow_mut();
        // This fails only if registering it did.
        let _ = state.poll.registry().deregister(&mut SourceFd(&self.fd));
        state.repeats.retain(|&(key, _)| key != self.key);
        state.sources.remove(self.key);
    }
}

/// Wakes a task at a time, by the thread's [`Reactor`].
pub struct Timer {
    state: Rc<RefCell<State>>,
    key: Option<TimerKey>,
}

impl Timer {
    /// `None` if the thread has no reactor.
    pub fn new() -> Option<Self> {
        current().map(|state| Self { state, key: None })
    }

    /// Has the task woken no later than `deadline`. An earlier time that is set already stays,
    /// so a deadline that keeps moving away costs one needless wake, and no upkeep.
    pub fn wake_by(&mut self, deadline: Instant, cx: &mut Context<'_>) {
        let state = &mut *self.state.borrow_mut();
        if let Some(key) = self.key {
            if key.0 <= deadline && state.timers.contains_key(&key) {
                return;
            }
            state.timers.remove(&key);
        }
        state.timers_made += 1;
        let key = *self.key.insert((deadline, state.timers_made));
        state.timers.insert(key, cx.waker().clone());
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.state.borrow_mut().timers.remove(&key);
        }
    }
}
