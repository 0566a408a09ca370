//! A node's threads: they start together, and the first to fail ends them all.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam::channel::{Receiver, Sender, unbounded};

use crate::env::NodeEnv;
use crate::error::Failure;
use crate::role::Role;

/// Each thread sends at most one of each.
enum Event {
    Ready,
    Ended(ThreadKind, Result<(), Failure>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ThreadKind {
    /// The node halts when the last of these has handed its shards over.
    Shards,
    Support,
}

pub(super) struct Supervisor {
    env: Arc<NodeEnv>,
    threads: Vec<JoinHandle<()>>,
    events: (Sender<Event>, Receiver<Event>),
    unready: usize,
    running: Vec<ThreadKind>,
    failure: Option<Failure>,
}

impl Supervisor {
    pub fn new(env: Arc<NodeEnv>) -> Self {
        Self {
            env,
            threads: Vec::new(),
            events: unbounded(),
            unready: 0,
            running: Vec::new(),
            failure: None,
        }
    }

    /// `work` calls its second argument once, when it has set itself up.
    pub fn spawn(
        &mut self,
        name: &str,
        kind: ThreadKind,
        work: impl FnOnce(&NodeEnv, &dyn Fn()) -> Result<(), Failure> + Send + 'static,
    ) -> Result<(), Failure> {
        let name = format!("baton-{name}");
        let (env, events) = (self.env.clone(), self.events.0.clone());
        let thread = std::thread::Builder::new()
            .name(name.clone())
            .spawn(move || {
                env.move_to_spare_cores();
                let ready = || _ = events.send(Event::Ready);
                let result = catch_unwind(AssertUnwindSafe(|| work(&env, &ready)));
                let result =
                    result.unwrap_or_else(|payload| Err(Failure::panicked(name, &*payload)));
                if result.is_err() {
                    halt(&env);
                }
                _ = events.send(Event::Ended(kind, result));
            })?;
        self.threads.push(thread);
        self.running.push(kind);
        self.unready += 1;
        Ok(())
    }

    /// Waits until every thread so far is ready, or one has failed.
    pub fn await_ready(&mut self) -> Result<(), Failure> {
        while self.unready > 0 && self.failure.is_none() {
            self.await_event();
        }
        self.failure.take().map_or(Ok(()), Err)
    }

    /// The same, but it returns `false` if `deadline` comes first.
    pub fn await_ready_until(&mut self, deadline: Instant) -> Result<bool, Failure> {
        while self.unready > 0 && self.failure.is_none() {
            match self.events.1.recv_deadline(deadline) {
                Ok(event) => self.handle(event),
                Err(_) => return Ok(false),
            }
        }
        self.failure.take().map_or(Ok(true), Err)
    }

    /// Waits for all threads to end, and returns the first failure.
    pub fn join(&mut self) -> Result<(), Failure> {
        while self.running.contains(&ThreadKind::Shards) {
            self.await_event();
        }
        halt(&self.env);
        (self.env.roles.iter()).for_each(|role| role.set(Role::Stopped));
        while !self.running.is_empty() {
            self.await_event();
        }
        self.threads.drain(..).for_each(|thread| _ = thread.join());
        self.failure.take().map_or(Ok(()), Err)
    }

    fn await_event(&mut self) {
        self.handle(self.events.1.recv().expect("the supervisor holds a sender"));
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Ready => self.unready -= 1,
            Event::Ended(kind, result) => {
                if let Some(index) = self.running.iter().position(|&other| other == kind) {
                    self.running.swap_remove(index);
                }
                self.failure = self.failure.take().or(result.err());
            }
        }
    }

    /// Ends the threads of a node that has not finished starting.
    pub fn abort(mut self) {
        halt(&self.env);
        _ = self.join();
    }
}

fn halt(env: &NodeEnv) {
    env.shutdown.halt();
    _ = env.founded.set(None);
}
