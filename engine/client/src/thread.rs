//! The client's thread, and how callers hand it their requests.
//!
//! A caller that makes one request at a time, and blocks for each, would wake this thread for
//! every reply, only to be woken by it. So after such a request the thread stands by, and the
//! caller reads the sockets itself. Anything else has the thread resume.
//!
//! The poller's lock is taken first, and is the only one that is held in sleep.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::Waker;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use baton_tuning::{Cluster, ShardId};
use mio::{Events, Poll};

use crate::driver::{Driver, Plan};
use crate::error::{Cause, ClientError};
use crate::inbox::{Inbox, Pending, Phase, Submission};
use crate::network::Network;
use crate::reply::Sockets;
use crate::security::Caller;
use crate::session::{Completion, Options};
use crate::sync::lock;

/// The thread resumes when no caller has read the sockets for this long.
const STANDBY_TIME: Duration = Duration::from_millis(20);

/// What the thread and the callers share.
pub(crate) struct Shared {
    poller: Mutex<Poller>,
    driver: Mutex<Driver>,
    inbox: Mutex<Inbox>,
    /// Wakes whoever has the poller.
    waker: Waker,
    thread: OnceLock<Thread>,
    is_standing_by: AtomicBool,
    /// Whether a caller has read the sockets since the thread last looked.
    was_relieved: AtomicBool,
}

struct Poller {
    poll: Poll,
    events: Events,
}

impl Shared {
    pub fn start(
        cluster: &Cluster,
        caller: Caller,
        options: &Options,
        queue_bytes: usize,
    ) -> io::Result<Arc<Self>> {
        let (poll, network) = Network::new(cluster, caller)?;
        let poller = Poller {
            poll,
            events: Events::with_capacity(256),
        };
        let shared = Arc::new_cyclic(|shared: &Weak<Self>| Self {
            poller: Mutex::new(poller),
            inbox: Mutex::new(Inbox::new(cluster.shards, queue_bytes, shared.clone())),
            waker: network.waker.clone(),
            driver: Mutex::new(Driver::new(network, cluster.shards, options)),
            thread: OnceLock::new(),
            is_standing_by: AtomicBool::new(false),
            was_relieved: AtomicBool::new(false),
        });
        let running = Running(Arc::clone(&shared));
        let builder = thread::Builder::new().name("baton-client".into());
        builder.spawn(move || {
            if let Err(error) = running.0.run() {
                tracing::error!(%error, "the client cannot wait on its sockets, and stops");
            }
        })?;
        Ok(shared)
    }

    /// Lets `push` add to the inbox, and sees to it that the request goes out. A lone one is sent
    /// on the caller's thread, which saves it a wake-up.
    pub fn submit<R>(&self, push: impl FnOnce(&mut Inbox) -> R) -> R {
        let mut inbox = lock(&self.inbox);
        let reply = push(&mut inbox);
        let asleep = inbox.has_new && std::mem::take(&mut inbox.asleep);
        drop(inbox);
        if asleep && !(self.driver.try_lock()).is_ok_and(|mut it| it.send_alone(&self.inbox)) {
            self.wake();
        }
        reply
    }

    /// Lets the thread end, once every request has.
    pub fn close(&self) {
        let mut inbox = lock(&self.inbox);
        if inbox.phase == Phase::Running {
            inbox.phase = Phase::Closing;
        }
        drop(inbox);
        self.wake();
    }

    fn wake(&self) {
        self.waker.wake_by_ref();
        self.resume();
    }

    fn run(&self) -> io::Result<()> {
        self.thread.get_or_init(thread::current);
        let (mut poller, mut completions) = (lock(&self.poller), Vec::new());
        let mut sleep = Duration::ZERO;
        loop {
            let plan = self.turn(&mut poller, sleep, &mut completions)?;
            let is_lone = matches!(&completions[..], [(it, _)] if it.completer.blocks_a_thread());
            if is_lone && matches!(plan, Plan::Rest(_)) {
                // Before the caller is woken, so that its next request finds the poller free.
                drop(poller);
                self.is_standing_by.store(true, SeqCst);
                // What was submitted before that has not had the thread resume.
                let may_rest = lock(&self.driver).is_idle() && lock(&self.inbox).is_at_rest();
                deliver(&mut completions);
                self.stand_by(may_rest);
                (poller, sleep) = (lock(&self.poller), Duration::ZERO);
                continue;
            }
            deliver(&mut completions);
            match plan {
                Plan::Sleep(next) | Plan::Rest(next) => sleep = next,
                Plan::End => return Ok(()),
            }
        }
    }

    /// Sleeps until an event, for at most `sleep`, and then does all that is due.
    fn turn(
        &self,
        Poller { poll, events }: &mut Poller,
        sleep: Duration,
        completions: &mut Vec<Completion<Pending>>,
    ) -> io::Result<Plan> {
        match poll.poll(events, (sleep < Duration::MAX).then_some(sleep)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        lock(&self.inbox).asleep = false;
        let mut driver = lock(&self.driver);
        driver.turn(events, &self.inbox, completions);
        // Planned before any delivery, so that a caller woken by its reply finds the driver free.
        Ok(driver.plan(!events.is_empty(), &self.inbox))
    }

    fn stand_by(&self, mut may_rest: bool) {
        while may_rest && self.is_standing_by.load(SeqCst) {
            let until = Instant::now() + STANDBY_TIME;
            thread::park_timeout(STANDBY_TIME);
            may_rest = Instant::now() < until || self.was_relieved.swap(false, SeqCst);
        }
        self.is_standing_by.store(false, SeqCst);
    }
}

/// Wakers are foreign code, so they run under no lock that a call takes.
fn deliver(completions: &mut Vec<Completion<Pending>>) {
    for (pending, result) in completions.drain(..) {
        pending.completer.settle(result);
    }
}

impl Sockets for Shared {
    fn read_until(&self, is_done: &dyn Fn() -> bool, deadline: Option<Instant>) {
        let poller = self
            .is_standing_by
            .load(SeqCst)
            .then(|| self.poller.try_lock().ok());
        // With nothing in flight, the result is on its way from the thread, and no event will come.
        let Some(mut poller) = poller.flatten().filter(|_| !lock(&self.driver).is_idle()) else {
            return self.resume();
        };
        self.was_relieved.store(true, SeqCst);
        // It takes no longer than a standby, so the thread sees to every timer in time.
        let end = deadline
            .into_iter()
            .fold(Instant::now() + STANDBY_TIME, Instant::min);
        let mut sleep = lock(&self.driver).shortest_timer;
        let (mut completions, mut is_at_rest) = (Vec::new(), false);
        while !is_done()
            && let Some(left) = end.checked_duration_since(Instant::now())
            && let Ok(plan) = self.turn(&mut poller, sleep.min(left), &mut completions)
        {
            deliver(&mut completions);
            (sleep, is_at_rest) = match plan {
                Plan::Sleep(next) => (next, false),
                Plan::Rest(next) => (next, true),
                Plan::End => (Duration::ZERO, false),
            };
        }
        drop(poller);
        if !is_at_rest {
            self.resume();
        }
    }

    fn hurry(&self, shard: ShardId) {
        self.submit(|inbox| inbox.hurry(shard));
    }

    fn resume(&self) {
        if self.is_standing_by.load(SeqCst) && self.is_standing_by.swap(false, SeqCst) {
            self.thread.get().inspect(|thread| thread.unpark());
        }
    }
}

/// Fails what is left when the thread ends, even by a panic in a waker.
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        let unsent = lock(&self.0.inbox).stop();
        let clients = std::mem::take(&mut lock(&self.0.driver).clients);
        drop(clients);
        for Submission { pending, .. } in unsent {
            let error = ClientError::not_applied(Cause::Closed);
            pending.completer.settle(Err(error));
        }
    }
}
