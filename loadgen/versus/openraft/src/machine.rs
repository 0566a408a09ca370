//! The state machine. It takes no snapshots, and answers once per entry.

use std::io;
use std::sync::{Arc, Mutex};

use futures_util::{Stream, StreamExt};
use openraft::EntryPayload;
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use versus_load::Map;

use crate::types::{C, Cmd};

#[derive(Default)]
struct State {
    map: Map,
    applied: Option<LogIdOf<C>>,
    members: StoredMembershipOf<C>,
}

#[derive(Clone, Default)]
pub struct Sm(Arc<Mutex<State>>);

impl Sm {
    pub fn summary(&self) -> [u8; 16] {
        self.0.lock().unwrap().map.summary()
    }
}

impl RaftSnapshotBuilder<C> for Sm {
    type SnapshotData = ();
    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<C, ()>> {
        unreachable!("snapshots are off")
    }
}

impl RaftStateMachine<C> for Sm {
    type SnapshotData = ();
    type SnapshotBuilder = Self;
    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<C>>, StoredMembershipOf<C>)> {
        let s = self.0.lock().unwrap();
        Ok((s.applied, s.members.clone()))
    }
    async fn apply<S: Stream<Item = io::Result<EntryResponder<C>>> + Unpin + Send>(
        &mut self,
        mut entries: S,
    ) -> io::Result<()> {
        while let Some(next) = entries.next().await {
            let (entry, responder) = next?;
            let mut s = self.0.lock().unwrap();
            s.applied = Some(entry.log_id);
            let n = match entry.payload {
                EntryPayload::Blank => 0,
                EntryPayload::Normal(Cmd::One(write)) => {
                    s.map.apply(&write);
                    1
                }
                EntryPayload::Normal(Cmd::Many(b)) => {
                    b.as_chunks().0.iter().for_each(|write| s.map.apply(write));
                    b.len() / 16
                }
                EntryPayload::Membership(m) => {
                    s.members = openraft::StoredMembership::new(Some(entry.log_id), m);
                    0
                }
            };
            if let Some(r) = responder {
                r.send(n as u32);
            }
        }
        Ok(())
    }
    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }
    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<C>, _: ()) -> io::Result<()> {
        unreachable!("snapshots are off")
    }
    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<C, ()>>> {
        Ok(None)
    }
}
