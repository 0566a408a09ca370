//! A state on disk takes a snapshot whole, or not at all.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use baton_core::*;

/// It takes any error of its input for the end, and counts its commits.
struct Careless(Arc<AtomicU32>);

impl Schema for Careless {
    const NAME: &str = "careless";
    type Codec = Serde;
    type Command = ();
    type Reply = ();
    type Query = ();
    type Answer = ();
    type Event = ();
}

impl Machine for Careless {
    fn apply(&mut self, _: &mut Cx<Self>, (): ()) -> Result<(), MachineError> {
        Ok(())
    }

    fn query(&self, _: &Context, (): ()) -> Result<(), MachineError> {
        Ok(())
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(vec![7; 100].into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        while input.read_exact(&mut [0; 10]).is_ok() {}
        Ok(())
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok(Some(Vec::new()))
    }

    fn commit(&mut self, _: &Commit) -> Result<(), MachineError> {
        self.0.fetch_add(1, SeqCst);
        Ok(())
    }
}

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("a bad sector"))
    }
}

#[test]
fn a_snapshot_that_breaks_off_is_not_committed() {
    let commits = Arc::new(AtomicU32::new(0));
    let open = || {
        State::open(
            Careless(commits.clone()),
            SessionLimits::default(),
            StoreOwner(1),
        )
    };
    let mut bytes = Vec::new();
    let frozen = open().unwrap().freeze().unwrap();
    frozen.write_to(&mut bytes).unwrap();
    commits.store(0, SeqCst);

    let mut part = bytes[..bytes.len() - 50].chain(Broken);
    assert!(open().unwrap().load(Slot::new(9), &mut part).is_err());
    assert_eq!(commits.load(SeqCst), 0);
    open().unwrap().load(Slot::new(9), &mut &bytes[..]).unwrap();
    assert_eq!(commits.load(SeqCst), 1);
}
