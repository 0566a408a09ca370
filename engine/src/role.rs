//! Telling an application which node is to do the work that only one may.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use baton_core::FencingToken;
use event_listener::{Event, Listener};

/// What a node is to one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It coordinates, and has applied all that was decided before it took over.
    ///
    /// A node that is paused or cut off learns late that it has been replaced, so two may have this
    /// role at once. Send the token along with the work, and have its receiver refuse a lower one.
    Coordinator(FencingToken),
    /// Anything else, such as a follower, or a coordinator that is still recovering.
    #[default]
    Standby,
    /// The node has stopped, and the role changes no more.
    Stopped,
}

#[derive(Debug, Default)]
pub(crate) struct RoleCell {
    role: Mutex<Role>,
    changed: Event,
}

impl RoleCell {
    fn get(&self) -> Role {
        *self.role.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set(&self, role: Role) {
        *self.role.lock().unwrap_or_else(PoisonError::into_inner) = role;
        self.changed.notify(usize::MAX);
    }
}

/// Follows a node's [`Role`] in one shard. It comes from [`Node::role`](crate::Node::role).
#[derive(Clone, Debug)]
pub struct RoleWatch {
    cell: Arc<RoleCell>,
    /// The one that it has last given as a change.
    seen: Role,
}

impl RoleWatch {
    pub(crate) fn new(cell: Arc<RoleCell>) -> Self {
        let seen = Role::Standby;
        Self { cell, seen }
    }

    /// The role now.
    pub fn get(&self) -> Role {
        self.cell.get()
    }

    /// The role, once it differs from the one that this gave last, or from [`Role::Standby`] at
    /// first. [`Role::Stopped`] is given at once, every time. It works on any runtime.
    pub async fn changed(&mut self) -> Role {
        loop {
            let listener = self.cell.changed.listen();
            match self.take_change() {
                Some(role) => return role,
                None => listener.await,
            }
        }
    }

    /// Blocks this thread until [`changed`](Self::changed) would end.
    pub fn wait(&mut self) -> Role {
        loop {
            if let Some(role) = self.wait_for(Duration::from_hours(1)) {
                return role;
            }
        }
    }

    /// The same for at most `time`.
    pub fn wait_for(&mut self, time: Duration) -> Option<Role> {
        let began = Instant::now();
        loop {
            let listener = self.cell.changed.listen();
            if let Some(role) = self.take_change() {
                return Some(role);
            }
            listener.wait_timeout(time.checked_sub(began.elapsed())?)?;
        }
    }

    fn take_change(&mut self) -> Option<Role> {
        let role = self.get();
        (std::mem::replace(&mut self.seen, role) != role || role == Role::Stopped).then_some(role)
    }
}
