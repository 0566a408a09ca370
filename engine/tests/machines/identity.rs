//! The state machine's name and version.

use std::time::Duration;

use baton_engine::table::Table;
use baton_engine::*;

use crate::bed::*;
use crate::ledger::{Command, Place};

#[derive(Default)]
struct Unnamed;

impl StateMachine for Unnamed {
    type Snapshot = Vec<u8>;

    fn apply(&mut self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn query(&self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&self) -> Vec<u8> {
        Vec::new()
    }

    fn restore(_: &mut dyn std::io::Read) -> std::io::Result<Self> {
        Ok(Self)
    }
}

#[test]
fn a_directory_is_refused_to_another_state_machine() {
    let (bed, id) = (
        Bed::new(LocalCluster::new(1), Place::Memory),
        NodeId::new(1),
    );
    let node = Node::start::<Unnamed>(&bed.cluster, id).unwrap();
    bed.builder()
        .build()
        .unwrap()
        .write(SHARD, b"")
        .wait()
        .unwrap();
    node.stop().unwrap();
    for (start, name) in [
        (Node::start::<Table>(&bed.cluster, id), "baton-table"),
        (bed.try_start::<1>(1), "ledger"),
    ] {
        let error = start.unwrap_err();
        let names_both = ["unnamed", name]
            .iter()
            .all(|it| error.to_string().contains(it));
        assert!(
            error.kind() == NodeErrorKind::Machine && names_both,
            "{error}"
        );
    }
}

#[test]
fn a_peer_with_another_state_machine_gets_nothing() {
    let (bed, id) = (
        Bed::new(LocalCluster::new(3), Place::Memory),
        NodeId::new(3),
    );
    let ([_first, _second, third], client) = (bed.start_three(), bed.client());
    add(&client, 0..1);
    third.stop().unwrap();
    std::fs::remove_file(bed.cluster.nodes[2].data.join("machine")).unwrap();
    let table = Node::start::<Table>(&bed.cluster, id).unwrap();
    let decided = bed.status(3).decided;
    add(&client, 1..50);

    let hasty = bed.builder().timeout(Duration::from_secs(1)).nodes([id]);
    let hasty = hasty.build_for::<crate::ledger::Ledger>().unwrap();
    eventually(|| {
        let error = hasty.position(SHARD).wait().unwrap_err().to_string();
        error.contains("\"baton-table\"") && error.contains("\"ledger\"")
    });
    assert_eq!(
        (bed.status(3).decided, bed.status(3).coordinator),
        (decided, None)
    );

    table.stop().unwrap();
    let _third = bed.start(3);
    assert_eq!(all(&bed.client_of(3)), texts(0..50));
}

#[test]
fn a_new_command_applies_nowhere_until_every_member_has_its_version() {
    let bed = Bed::new(LocalCluster::new(3), Place::Memory);
    let (mut nodes, client) = (Vec::from(bed.start_three()), bed.client());
    for id in 1..=3 {
        add(&client, usize::from(id)..usize::from(id) + 1);
        let error = client.write(SHARD, &Command::Clear).wait().unwrap_err();
        assert_eq!(
            (error.outcome(), error.cause()),
            (Outcome::NotApplied, Cause::VersionNotReached)
        );
        nodes.remove(0).stop().unwrap();
        nodes.push(bed.try_start::<2>(id).unwrap());
    }
    // Their replays have refused it again.
    (1..=3).for_each(|id| assert_eq!(all(&bed.client_of(id)), texts(1..4)));
    eventually(|| client.write(SHARD, &Command::Clear).wait().is_ok());
    assert_eq!(all(&bed.client_of(1)), texts(0..0));

    nodes.remove(0).stop().unwrap();
    let error = bed.try_start::<1>(1).unwrap_err();
    assert!(error.to_string().contains("version 2"), "{error}");
}

#[test]
fn a_new_cluster_takes_a_new_command_as_its_first() {
    let bed = Bed::new(
        LocalCluster::new(3).set("election", "timeout", "2s"),
        Place::Disk,
    );
    let _nodes = [1, 2, 3].map(|id| bed.try_start::<2>(id).unwrap());
    bed.client().write(SHARD, &Command::Clear).wait().unwrap();
}

/// Its commands are `BYTES` long.
struct Wide<const BYTES: usize>;

impl<const BYTES: usize> Schema for Wide<BYTES> {
    const NAME: &str = "wide";
    type Codec = Rkyv;
    type Command = [u8; BYTES];
    type Reply = ();
    type Query = ();
    type Answer = ();
    type Event = ();
}

impl<const BYTES: usize> Machine for Wide<BYTES> {
    fn apply(&mut self, _: &mut Cx<Self>, _: &[u8; BYTES]) -> Result<(), MachineError> {
        Ok(())
    }

    fn query(&self, _: &Context, (): &()) -> Result<(), MachineError> {
        Ok(())
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(Vec::new().into())
    }

    fn restore(&mut self, _: &mut dyn std::io::Read) -> Result<(), MachineError> {
        Ok(())
    }
}

#[test]
fn a_build_that_could_not_read_the_archived_commands_is_refused() {
    let bed = Bed::new(LocalCluster::new(1), Place::Memory);
    let builder = || Node::builder(&bed.cluster, NodeId::new(1));
    let node = builder().machine(|_| Ok(Wide::<8>)).start().unwrap();
    let client = node.client::<Wide<8>>().unwrap();
    client.write(SHARD, &[7; 8]).wait().unwrap();
    node.stop().unwrap();

    let error = builder().machine(|_| Ok(Wide::<12>)).start().unwrap_err();
    assert_eq!(error.kind(), NodeErrorKind::Machine);
    assert!(error.to_string().contains("of 8 bytes"), "{error}");
    builder().machine(|_| Ok(Wide::<8>)).start().unwrap();
}
