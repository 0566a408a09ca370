//! Submitting jobs all along.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use baton_engine::TypedClient;

use super::receiver::Receiver;
use super::wait_until;
use crate::app::{Command, Queue, Result, SHARD};

const PAUSE: Duration = Duration::from_millis(8);
/// A slow machine gets fewer jobs, and not a backlog.
const MOST_UNFINISHED: usize = 50;
const JOBS_PER_STEP: usize = 100;

pub struct Load {
    shared: Arc<Shared>,
    receiver: Receiver,
    thread: Option<JoinHandle<Result>>,
}

#[derive(Default)]
struct Shared {
    named: AtomicUsize,
    is_over: AtomicBool,
}

fn name(number: usize) -> String {
    format!("job-{number}")
}

impl Load {
    pub fn start(client: TypedClient<Queue>, receiver: Receiver) -> Self {
        let shared = Arc::<Shared>::default();
        let (load, posted) = (shared.clone(), receiver.clone());
        let thread = Some(thread::spawn(move || {
            while !load.is_over.load(SeqCst) {
                if load.named.load(SeqCst) < posted.jobs() + MOST_UNFINISHED {
                    let submit = Command::Submit(name(load.named.fetch_add(1, SeqCst)));
                    client.write(SHARD, &submit).wait()?;
                }
                thread::sleep(PAUSE);
            }
            Ok(())
        }));
        Self {
            shared,
            receiver,
            thread,
        }
    }

    /// The caller must submit a job of this name.
    pub fn next_name(&self) -> String {
        name(self.shared.named.fetch_add(1, SeqCst))
    }

    /// Returns when some more jobs have gone all the way to the webhook.
    pub fn let_jobs_through(&mut self) -> Result {
        let goal = self.receiver.jobs() + JOBS_PER_STEP;
        let has_failed = || self.thread.as_ref().is_none_or(JoinHandle::is_finished);
        wait_until("jobs to reach the webhook", || {
            has_failed() || self.receiver.jobs() >= goal
        })?;
        match has_failed() {
            true => self.finish().map(drop),
            false => Ok(()),
        }
    }

    /// Stops, and gives the names of all jobs. Each has been acknowledged.
    pub fn finish(&mut self) -> Result<Vec<String>> {
        self.shared.is_over.store(true, SeqCst);
        let thread = self.thread.take().ok_or("the load has ended")?;
        thread.join().map_err(|_| "the load has panicked")??;
        Ok((0..self.shared.named.load(SeqCst)).map(name).collect())
    }
}
