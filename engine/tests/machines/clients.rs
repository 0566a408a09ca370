//! Finding a cluster, and the codecs.

use std::io::Read;
use std::time::Duration;

use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Ledger, Place};

#[test]
fn a_client_needs_only_an_address_and_outlives_that_node() {
    let bed = Bed::new(LocalCluster::new(3).shards(2), Place::Memory);
    let [_first, second, _third] = bed.start_three();
    let client = ClientBuilder::at([second.local_addr()])
        .timeout(DEADLINE)
        .build_for()
        .unwrap();
    assert_eq!(client.shards(), 2);
    add(&client, 0..1);
    let refused = Client::connect([second.local_addr()]).unwrap_err();
    assert!(
        refused.cause() == Cause::Refused && refused.to_string().contains("ledger"),
        "{refused}"
    );
    let address = second.local_addr();
    second.stop().unwrap();
    assert_eq!(all(&client), texts(0..1));

    let nobody = ClientBuilder::at([address]).timeout(Duration::from_millis(1));
    assert!(nobody.build_for::<Ledger>().is_err());
    assert_eq!(
        Client::connect(["no port"]).unwrap_err().cause(),
        Cause::Setup
    );
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
enum Tally {
    Add { amount: u64, note: String },
}

struct Sum(u64);

impl Schema for Sum {
    const NAME: &str = "sum";
    type Codec = Rkyv;
    type Command = Tally;
    type Reply = ();
    type Query = ();
    type Answer = u64;
    type Event = String;
}

impl Machine for Sum {
    fn apply(&mut self, cx: &mut Cx<Self>, command: &ArchivedTally) -> Result<(), MachineError> {
        let ArchivedTally::Add { amount, note } = command;
        self.0 += amount.to_native();
        Ok(cx.emit(&note.to_string())?)
    }

    fn query(&self, _: &Context, (): &()) -> Result<u64, MachineError> {
        Ok(self.0)
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(self.0.to_string().into_bytes().into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.0 = std::io::read_to_string(input)?.parse()?;
        Ok(())
    }
}

/// A client that takes the same machine for one on bytes.
struct Garbage;

impl Schema for Garbage {
    const NAME: &str = "sum";
    type Codec = Raw;
    type Command = Vec<u8>;
    type Reply = Vec<u8>;
    type Query = Vec<u8>;
    type Answer = Vec<u8>;
    type Event = Vec<u8>;
}

#[test]
fn archives_are_read_in_place_and_a_malformed_one_changes_nothing() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let builder = Node::builder(&bed.cluster, NodeId::new(1)).machine(|shard| {
        shard
            .metrics()
            .counter("sum_opened_total", "Opened.")?
            .add(1);
        Ok(Sum(0))
    });
    let node = builder.start().unwrap();
    assert!(node.metrics().gauge("sum_opened_total", "Opened.").is_err());
    assert!(node.metrics().gauge("baton_sum", "Taken.").is_err());
    assert!(node.metrics().gauge("not a name", "Malformed.").is_err());

    let garbage = bed.builder().build_for::<Garbage>().unwrap();
    for bytes in [vec![], vec![0xff; 7], vec![0xff; 64]] {
        let error = garbage.write(SHARD, &bytes).wait().unwrap_err();
        assert_eq!(
            (error.outcome(), error.cause()),
            (Outcome::NotApplied, Cause::Malformed)
        );
    }
    let (client, note) = (
        node.client::<Sum>().unwrap(),
        "too long to be inline".to_owned(),
    );
    client
        .write(
            SHARD,
            &Tally::Add {
                amount: 7,
                note: note.clone(),
            },
        )
        .wait()
        .unwrap();
    assert_eq!(client.read(SHARD, &()).wait().unwrap(), 7);
    assert_eq!(
        client
            .watch(SHARD, StreamPosition::START)
            .unwrap()
            .wait()
            .unwrap()
            .1,
        note
    );
}
