//! Baton's side: a hash map on the first release's trait, driven through the public client.
//!
//!     versus-map node CLUSTER_FILE ID
//!     versus-map client CLUSTER_FILE SECONDS WRITES_PER_BATCH WRITES_IN_FLIGHT

use std::collections::VecDeque;
use std::error::Error;
use std::io::{self, Read};
use std::time::Instant;

use baton_engine::{
    Batch, Client, Cluster, Context, Node, NodeId, ShardId, Snapshot, StateMachine,
};
use versus_load::{Load, Map, Writes};

#[cfg(not(feature = "system-allocator"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SHARD: ShardId = ShardId::new(0);

#[derive(Clone, Default)]
struct Machine(Map);

impl StateMachine for Machine {
    type Snapshot = Self;

    fn apply(&mut self, _: &Context, command: &[u8], reply: &mut Vec<u8>) {
        match command.try_into() {
            Ok(write) => self.0.apply(write),
            Err(_) => reply.extend(b"malformed"),
        }
    }

    fn query(&self, _: &Context, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.0.summary());
    }

    fn snapshot(&self) -> Self {
        self.clone()
    }

    fn restore(input: &mut dyn Read) -> io::Result<Self> {
        let (mut map, mut writes, mut entries) = (Map::default(), [0; 8], Vec::new());
        input.read_exact(&mut writes)?;
        input.read_to_end(&mut entries)?;
        entries.as_chunks().0.iter().for_each(|it| map.apply(it));
        map.writes = u64::from_le_bytes(writes);
        Ok(Self(map))
    }
}

impl Snapshot for Machine {
    fn write_to(self, output: &mut dyn io::Write) -> io::Result<()> {
        output.write_all(&self.0.writes.to_le_bytes())?;
        self.0.entries.iter().try_for_each(|(&key, &value)| {
            output.write_all(&(u128::from(value) << 64 | u128::from(key)).to_le_bytes())
        })
    }
}

fn drive(cluster: &Cluster, arguments: &[String]) -> Result<(), Box<dyn Error>> {
    let client = Client::new(cluster)?;
    client.read(SHARD, b"").wait()?;
    let (mut load, mut writes) = (Load::start(arguments), Writes::default());
    let (mut batch, mut in_flight) = (Batch::new(), VecDeque::new());
    loop {
        while in_flight.len() < load.window && !load.is_over() {
            let sent = Instant::now();
            (0..load.batch).for_each(|_| batch.push(&writes.draw()));
            in_flight.push_back((sent, client.write_batch(SHARD, &mut batch)));
        }
        let Some((sent, replies)) = in_flight.pop_front() else {
            break;
        };
        assert_eq!(replies.wait()?.len(), load.batch);
        load.record(sent);
    }
    let summary = |node: NodeId| {
        let client = Client::builder(cluster).nodes([node]).build();
        let reply = client.and_then(|client| client.read(SHARD, b"").wait());
        reply.expect("a summary").try_into().expect("its length")
    };
    load.finish(|| cluster.nodes.iter().map(|it| summary(it.id)).collect());
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().collect();
    let cluster = Cluster::load(&arguments[2])?;
    if arguments[1] == "client" {
        return drive(&cluster, &arguments[3..]);
    }
    let id = NodeId::new(arguments[3].parse()?);
    Node::format(&cluster, id)?;
    Ok(Node::start::<Machine>(&cluster, id)?.wait()?)
}
