//! What the scenario does to the queue, step by step.

mod audit;
mod load;
mod processes;
mod receiver;

use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};

use baton_engine::{Cause, ClientBuilder, NodeId, Outcome, TypedBatch, TypedClient};

use self::load::Load;
use self::processes::Nodes;
use self::receiver::Receiver;
use crate::app::{self, Command, Job, Queue, Result, SHARD, Stage};

/// In the environment, it makes the process a worker of the nodes at these addresses.
pub const STUCK_WORKER: &str = "QUEUE_STUCK_WORKER";
/// In the environment, it chooses a node's version.
pub const VERSION: &str = "QUEUE_VERSION";

/// Only a scenario that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn exit_code(result: Result) -> ExitCode {
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    eprintln!("queue: {error}");
    ExitCode::FAILURE
}

/// Takes a job, prints its name, and never finishes it.
pub fn be_a_stuck_worker(addresses: &str) -> Result {
    let builder = ClientBuilder::at(addresses.split(',')).timeout(PATIENCE);
    let client = builder.build_for()?;
    let get_stuck = |name: &str| {
        println!("{name}");
        loop {
            thread::park();
        }
    };
    app::follow(&client, Stage::Waiting, |_| app::work(&client, get_stuck));
    Ok(())
}

/// Asks `probe` until it has an answer.
fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(answer) = probe()? {
            return Ok(answer);
        }
        thread::sleep(Duration::from_millis(10));
    }
    Err(format!("gave up waiting for {what}").into())
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result {
    wait_for(what, || Ok(holds().then_some(())))
}

pub fn run() -> Result {
    let receiver = Receiver::start()?;
    let nodes = Nodes::found(&env::current_exe()?, receiver.address)?;
    let client = nodes.client(nodes.ids())?;
    let mut scenario = Scenario {
        load: Load::start(client.clone(), receiver.clone()),
        expired: Vec::new(),
        nodes,
        client,
        receiver,
    };
    scenario.play().inspect_err(|_| scenario.nodes.show_logs())
}

struct Scenario {
    nodes: Nodes,
    client: TypedClient<Queue>,
    receiver: Receiver,
    load: Load,
    /// The jobs whose leases must have expired.
    expired: Vec<String>,
}

impl Scenario {
    fn play(&mut self) -> Result {
        println!("Three nodes run version 1 of the queue, each with a worker. Jobs keep arriving.");
        self.load.let_jobs_through()?;
        self.kill_the_coordinator()?;
        self.lose_workers()?;
        self.hold_a_node_back()?;
        self.kill_all()?;
        self.upgrade()?;
        let submitted = self.load.finish()?;
        audit::check(&self.nodes, &self.receiver, &submitted, &self.expired)
    }

    fn kill_the_coordinator(&mut self) -> Result {
        let late = self.receiver.delay_a_request()?;
        let node = self.nodes.coordinator()?;
        self.nodes.kill(node)?;
        println!("Killed node {node}, the coordinator, with a webhook on its way.");
        let token = wait_for("a higher fencing token", || {
            Ok(Some(self.receiver.highest_token()).filter(|&it| it > late.token))
        })?;
        let stale = late.token;
        if self.receiver.accept(late) {
            return Err("the receiver has accepted a stale token".into());
        }
        println!(
            "  Its successor posts with token {token}, so the late one with {stale} is refused."
        );
        self.load.let_jobs_through()?;
        self.nodes.start(node, 1)
    }

    fn lose_workers(&mut self) -> Result {
        let slow = self.lease()?;
        self.expired.push(slow.1.clone());
        for _ in 0..2 {
            let name = self.nodes.kill_a_worker_with_a_lease()?;
            println!("Killed a worker that held the lease on {name}.");
            self.expired.push(name);
        }
        wait_until("the leases to expire", || {
            self.expired.iter().all(|it| self.receiver.has(it))
        })?;
        println!("  The leases have expired, and other workers have done the jobs.");
        let name = slow.1.clone();
        if (self.client.write(SHARD, &Command::Complete(slow)).wait()?).is_some() {
            return Err(format!("{name} was completed on a lease that had expired").into());
        }
        println!("  A slow worker reports {name} after its lease has ended, and is refused.");
        Ok(())
    }

    fn hold_a_node_back(&mut self) -> Result {
        let coordinator = self.nodes.coordinator()?;
        let mut others = self.nodes.ids();
        let node = others.remove(usize::from(others[0] == coordinator));
        self.nodes.kill(node)?;
        println!("Killed node {node}, and kept it down until the log that it needs is gone.");
        self.load.let_jobs_through()?;
        let missed = self.client.position(SHARD).wait()?.slot();
        for other in others {
            (self.nodes).wait_until(other, "to compact its log", |it| it.compacted > missed)?;
        }
        self.nodes.start(node, 1)?;
        (self.nodes).wait_until(node, "to install a snapshot", |it| {
            it.snapshots_installed > 0
        })?;
        println!("  It has installed a peer's snapshot.");
        self.load.let_jobs_through()
    }

    fn kill_all(&mut self) -> Result {
        let ids = self.nodes.ids();
        ids.iter().try_for_each(|&node| self.nodes.kill(node))?;
        ids.iter().try_for_each(|&node| self.nodes.start(node, 1))?;
        self.load.let_jobs_through()?;
        println!("Killed all three nodes. They have gone on from their stores and their logs.");
        Ok(())
    }

    fn upgrade(&mut self) -> Result {
        for node in self.nodes.ids() {
            self.check_that_renew_is_refused(node)?;
            self.nodes.stop(node)?;
            self.nodes.start(node, 2)?;
            let position = self.client.position(SHARD).wait()?.slot();
            (self.nodes).wait_until(node, "to catch up", |it| it.applied >= position)?;
            self.load.let_jobs_through()?;
        }
        let job = wait_for("`Renew` to apply", || {
            let renew = Command::Renew(self.lease()?);
            match self.client.write(SHARD, &renew).wait() {
                Err(error) if error.cause() == Cause::VersionNotReached => Ok(None),
                renewed => Ok(renewed?),
            }
        })?;
        println!(
            "All nodes run version 2, and `Renew` extends the lease on {}.",
            job.1
        );
        self.client.write(SHARD, &Command::Complete(job)).wait()?;
        Ok(())
    }

    fn check_that_renew_is_refused(&self, next: NodeId) -> Result {
        let job = self.lease()?;
        let renewed = self.client.write(SHARD, &Command::Renew(job.clone()));
        match renewed.wait().map_err(|it| (it.outcome(), it.cause())) {
            Err((Outcome::NotApplied, Cause::VersionNotReached)) => {}
            other => return Err(format!("`Renew` gave {other:?} before the upgrade").into()),
        }
        println!("The new command `Renew` is refused as not applied. Upgrading node {next}.");
        self.client.write(SHARD, &Command::Complete(job)).wait()?;
        Ok(())
    }

    /// In a batch, no worker can take the new job first.
    fn lease(&self) -> Result<Job> {
        let mut batch = TypedBatch::new();
        batch.push(&Command::Submit(self.load.next_name()))?;
        batch.push(&Command::Take)?;
        let replies = self.client.write_batch(SHARD, &mut batch).wait()?;
        let taken = replies.iter().last().transpose()?.flatten();
        Ok(taken.ok_or("no job was waiting")?)
    }
}
