//! What can be scheduled.

use baton_core::protocol::{ClientId, Message, Response, TransferMessage};
use baton_core::{FrozenState, Input, Job, Level, Position, Slot};
use baton_tuning::{NodeId, ShardId};

use super::snapshot_file::SnapshotFile;

#[derive(Debug)]
pub enum Event {
    Tick(NodeId),
    /// For whichever process runs on the node by then.
    Arrival(NodeId, ShardId, Arrival),
    /// For whichever recovery core runs on the node `to` by then.
    Transfer {
        from: NodeId,
        to: NodeId,
        message: TransferMessage,
    },
    /// For the process with this number only.
    Local(NodeId, u32, Local),
    /// Without a response, the connection has closed.
    Response(ShardId, ClientId, Option<Response>),
    WakeClient(usize),
    WakeWatcher(usize),
    WakeOperator,
}

/// What a shard reads, and what waits for it while its process is paused.
#[derive(Debug)]
pub enum Arrival {
    /// Any but [`Input::Message`].
    Input(Input),
    Message {
        from: NodeId,
        /// What the sending process allows.
        level: Level,
        message: Message,
    },
    Synced(Vec<Position>),
}

impl From<Input> for Arrival {
    fn from(input: Input) -> Self {
        assert!(!matches!(input, Input::Message(..)), "it needs a level");
        Self::Input(input)
    }
}

/// What no later process sees: mostly the end of something that this one began.
#[derive(Debug)]
pub enum Local {
    Turn(ShardId),
    Alarm(ShardId),
    Synced(ShardId),
    MachineThread(ShardId),
    Arrival(ShardId, Box<Arrival>),
    RecoveryCore,
    Task(Box<Task>),
}

/// Work for a recovery core.
#[derive(Debug)]
pub enum Task {
    Job(ShardId, Job),
    TransferMessage(NodeId, TransferMessage),
    FinishWriting(ShardId, Slot, Box<FrozenState>),
    FinishRestoring(ShardId, SnapshotFile),
}
