//! A typed state machine in memory, on rkyv, with its node and its client in one process.

use std::io::{self, Read};
use std::net::TcpListener;

use baton_engine::{
    Cluster, Context, Counter, Cx, Frozen, Machine, MachineError, Node, NodeId, Rkyv, Schema,
    TypedClient,
};

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
enum Command {
    Add(u64),
}

struct Total {
    sum: u64,
    additions: Counter,
}

impl Schema for Total {
    const NAME: &str = "total";
    type Codec = Rkyv;
    type Command = Command;
    type Reply = u64;
    type Query = ();
    type Answer = u64;
    type Event = u64;
}

impl Machine for Total {
    fn apply(&mut self, cx: &mut Cx<Self>, command: &ArchivedCommand) -> Result<u64, MachineError> {
        let ArchivedCommand::Add(amount) = command;
        self.sum = self.sum.saturating_add(amount.to_native());
        self.additions.add(1);
        cx.emit(&self.sum)?;
        Ok(self.sum)
    }

    fn query(&self, _: &Context, (): &()) -> Result<u64, MachineError> {
        Ok(self.sum)
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(self.sum.to_string().into_bytes().into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.sum = io::read_to_string(input)?.parse()?;
        Ok(())
    }
}

fn main() -> Result<(), MachineError> {
    let dir = tempfile::tempdir()?;
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;

    let (id, data) = (NodeId::new(1), dir.path().join("node-1"));
    let cluster = Cluster::builder("totals").node(id, address, data).build()?;
    Node::format(&cluster, id)?;
    let builder = Node::builder(&cluster, id).machine(|shard| {
        let metrics = shard.metrics();
        let additions = metrics.counter("additions_total", "Additions applied.")?;
        Ok(Total { sum: 0, additions })
    });
    let node = builder.start()?;

    let client = TypedClient::<Total>::connect([address])?;
    let shard = client.shard_of(b"visits");
    let reply = client.write(shard, &Command::Add(2));
    let (sum, written) = reply.with_position().wait()?;
    println!("The sum is {sum} at position {written}.");

    let local = client.read_at_least(shard, written, &()).wait()?;
    println!("A local read that is no older gives {local}.");

    let (seen, position) = client.read(shard, &()).with_position().wait()?;
    let mut events = client.watch(shard, position)?;
    client.write(shard, &Command::Add(3)).wait()?;
    let (_, next) = events.wait()?;
    println!("A watcher has read {seen}, and is then told of {next}.");

    Ok(node.stop()?)
}
