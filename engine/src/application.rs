//! An application's state machine, as a node and the tools make it.

use std::alloc::Layout;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use baton_core::{Codec, StoreOwner, Version};
use baton_core::{Fault, Level, Machine, MachineError, SessionLimits, State, StateMachine};
use baton_netio::{MAX_CLUSTER_NAME_BYTES, MachineTag};
use baton_tuning::{NodeId, ShardId};

use crate::error::Failure;
use crate::observe::Metrics;

pub(crate) type SubstituteReply = fn(Level, &[u8]) -> Option<&'static [u8]>;

type Open = dyn Fn(&ShardInfo) -> Result<State, MachineError> + Send + Sync;

/// A kind of state machine, and how to make one for a shard.
#[derive(Clone)]
pub struct Application {
    pub(crate) tag: MachineTag,
    pub(crate) version: Version,
    pub(crate) commands: Layout,
    pub(crate) substitute_reply: SubstituteReply,
    /// Why the schema cannot be used, if it cannot.
    flaw: Option<&'static str>,
    open: Arc<Open>,
}

/// What a factory is told of the state machine that it is to make.
#[derive(Clone, Debug)]
pub struct ShardInfo {
    pub(crate) node: NodeId,
    pub(crate) shard: ShardId,
    pub(crate) dir: PathBuf,
    pub(crate) owner: StoreOwner,
    pub(crate) metrics: Metrics,
}

impl ShardInfo {
    /// The shard.
    pub fn id(&self) -> ShardId {
        self.shard
    }

    /// The node that it runs on. No reply or event may depend on that.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// A directory for this state machine alone, within the node's own. It exists.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// For metrics of the application's own, labelled with this shard.
    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }
}

impl Application {
    /// `factory` makes each shard's state machine when a node starts. A state in memory must be the
    /// initial one, and is made again for each snapshot that is read.
    pub fn new<M: Machine>(
        factory: impl Fn(&ShardInfo) -> Result<M, MachineError> + Send + Sync + 'static,
    ) -> Self {
        let tag = MachineTag::of(M::NAME);
        let is_plain = (1..=MAX_CLUSTER_NAME_BYTES).contains(&M::NAME.len())
            && !M::NAME.contains(char::is_control);
        Self {
            tag,
            version: Version(M::VERSION),
            commands: <M::Codec as Codec<M::Command>>::LAYOUT,
            substitute_reply: |_, _| None,
            flaw: match () {
                _ if !is_plain => Some("`NAME` must be 1 to 64 bytes, with no control characters"),
                _ if !tag.is_named() => Some("this `NAME` is Baton's own; choose another"),
                _ if M::VERSION == 0 => Some("`VERSION` counts from 1"),
                _ => None,
            },
            open: Arc::new(move |shard| {
                State::open(factory(shard)?, SessionLimits::default(), shard.owner)
            }),
        }
    }

    /// That of a [`StateMachine`], which has no name and starts as its default.
    pub fn of<S: StateMachine>() -> Self {
        Self {
            tag: if S::IS_BATON_TABLE {
                MachineTag::TABLE
            } else {
                MachineTag::UNNAMED
            },
            version: S::TABLE_VERSION,
            commands: Layout::new::<()>(),
            substitute_reply: S::substitute_reply,
            flaw: None,
            open: Arc::new(|_| Ok(State::new::<S>(SessionLimits::default()))),
        }
    }

    /// The state machine's name: `baton-table` for the bundled one, and `unnamed` for any other
    /// [`StateMachine`].
    pub fn name(&self) -> &'static str {
        self.tag.name()
    }

    pub(crate) fn is_table(&self) -> bool {
        self.tag == MachineTag::TABLE
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        let name = self.name();
        self.flaw
            .map_or(Ok(()), |flaw| Err(Failure::Schema { name, flaw }))
    }

    /// The initial state of `shard`, or the one that it has on disk.
    pub(crate) fn open(&self, shard: &ShardInfo) -> Result<State, Failure> {
        let opened = Fault::catch(|| {
            if self.tag.is_named() {
                crate::storage::make_machine_dir(&shard.dir)?;
            }
            (self.open)(shard)
        });
        opened.map_err(|fault| Failure::MachineNotOpened {
            shard: shard.shard,
            dir: shard.dir.clone(),
            fault,
        })
    }
}

impl fmt::Debug for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut application = f.debug_struct("Application");
        application
            .field("name", &self.name())
            .field("version", &self.version.0);
        application.finish_non_exhaustive()
    }
}
