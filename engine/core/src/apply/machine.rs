//! The simplest trait that users implement: a state in memory, on bytes.

use std::io::{self, Read, Write};

use crate::types::{EventNumber, Level, Quota, Slot, Timestamp, Usage, Version};

/// The state that Baton replicates. Each shard of each node has its own,
/// which starts as [`Default::default`].
///
/// Every method but [`query`](Self::query) and [`tidy`](Self::tidy) must be
/// deterministic: it may depend on the state, its arguments and nothing else. No clock, no randomness, no
/// I/O, no iteration over a `HashMap`. Commands and queries come from the
/// network, so answer a malformed one with an error of your own. A panic in
/// `query` fails that read. Any other stops the shard on every node that gets there.
/// `baton_engine::check_state_machine` tests an implementation.
///
/// All but [`restore`](Self::restore) run on a thread beside the shard's, so votes never wait
/// for them. [`Machine`](super::Machine) adds types, versions, events and a state on disk.
pub trait StateMachine: Default + Send + 'static {
    /// The state at one moment. `Vec<u8>` will do for a small state.
    type Snapshot: Snapshot;

    /// Applies a decided command, exactly once, and writes its answer into the
    /// empty `reply`.
    ///
    /// A node that restarts rebuilds its state from a snapshot and the commands
    /// since, so an effect outside `self` would happen again.
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>);

    /// Answers a linearizable read into the empty `reply`.
    fn query(&self, context: &Context, query: &[u8], reply: &mut Vec<u8>);

    /// Freezes the state. Commands wait for this call, and carry on while
    /// another core writes the result out.
    fn snapshot(&self) -> Self::Snapshot;

    /// Rebuilds the state from what [`Snapshot::write_to`] wrote.
    fn restore(input: &mut dyn Read) -> io::Result<Self>;

    /// When the state next has work to do by itself, such as expiring a key.
    /// Baton then decides a slot at that time even if no client writes.
    fn next_deadline(&self) -> Option<Timestamp> {
        None
    }

    /// Called before a slot's commands whenever its time has reached
    /// [`next_deadline`](Self::next_deadline). It may leave work over: it is
    /// called again for as long as the deadline stays in the past.
    fn advance(&mut self, context: &Context) {
        let _ = context;
    }

    /// Does a little upkeep, such as freeing what a snapshot had need of. It is
    /// called between slots, whenever the shard wakes but at no fixed points of
    /// the log, so it must change no reply, answer or deadline.
    fn tidy(&mut self) -> Tidying {
        Tidying::Done
    }

    /// Whether this is the bundled table, which is quick enough to run on the shard's own thread.
    #[doc(hidden)]
    const IS_BATON_TABLE: bool = false;

    /// The reply of one byte that most commands get, unless that is the empty one.
    #[doc(hidden)]
    const USUAL_REPLY: Option<u8> = None;

    /// The bundled table's version in this build.
    #[doc(hidden)]
    const TABLE_VERSION: Version = Version::FIRST;

    /// Applies `command` if that is quick and gives [`Self::USUAL_REPLY`], and returns whether it has.
    #[doc(hidden)]
    #[inline(always)]
    fn try_apply_quickly(&mut self, _context: &Context, _command: &[u8]) -> bool {
        false
    }

    /// How many events the bundled table has ever had. Its snapshots keep that, and no events.
    #[doc(hidden)]
    fn next_table_event(&self) -> Option<EventNumber> {
        None
    }

    /// Hands over the bundled table's events, at the end of each slot.
    #[doc(hidden)]
    fn take_table_events(&mut self, emit: &mut dyn FnMut(&[u8])) {
        let _ = emit;
    }

    /// The bundled table's size, for metrics. It is called for every slot.
    #[doc(hidden)]
    fn usage(&self) -> Usage {
        Usage::default()
    }

    /// What the bundled table tells a client of an earlier `level`, in place of a reply to a
    /// command that such a client could not decode.
    #[doc(hidden)]
    fn substitute_reply(level: Level, reply: &[u8]) -> Option<&'static [u8]> {
        let _ = (level, reply);
        None
    }
}

/// How far [`StateMachine::tidy`] has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tidying {
    /// There is no more that it can do now.
    Done,
    /// The shard calls it again as soon as it has seen to its sockets.
    Unfinished,
}

/// A frozen [`StateMachine`].
pub trait Snapshot: Send + 'static {
    /// Writes the state out, on the recovery core. `output` is buffered.
    fn write_to(self, output: &mut dyn Write) -> io::Result<()>;
}

impl Snapshot for Vec<u8> {
    fn write_to(self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(&self)
    }
}

/// Where in the log a state machine is being called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context {
    slot: Slot,
    time: Timestamp,
    level: Level,
    quota: Quota,
    version: Version,
}

impl Context {
    /// Makes a context, to call a state machine from a test.
    pub const fn new(slot: Slot, time: Timestamp) -> Self {
        Self {
            slot,
            time,
            level: Level::LATEST,
            quota: Quota::UNLIMITED,
            version: Version::FIRST,
        }
    }

    #[doc(hidden)]
    pub const fn at(self, level: Level, version: Version) -> Self {
        Self {
            level,
            version,
            ..self
        }
    }

    /// The state machine's version at this slot, which is the same on every replica and never
    /// above that of any member. A build that applies an old command in a new way goes by this.
    #[inline]
    pub const fn version(&self) -> u32 {
        self.version.0
    }

    #[doc(hidden)]
    pub const fn with_quota(self, quota: Quota) -> Self {
        Self { quota, ..self }
    }

    /// The quota of the slot being applied, which is the same on every replica.
    #[doc(hidden)]
    #[inline]
    pub const fn quota(&self) -> Quota {
        self.quota
    }

    /// The shard's feature level at this slot, which is the same on every replica. The bundled
    /// table takes a command of a later level for an unknown one, as the builds before it do.
    pub const fn level(&self) -> Level {
        self.level
    }

    /// The slot being applied, which the commands of one batch share. In a
    /// query, the next slot to be applied.
    pub const fn slot(&self) -> Slot {
        self.slot
    }

    /// The replicated time: the same on every replica for a slot, and never
    /// earlier than that of the slot before.
    ///
    /// A query gets the replica's estimate of the present instead, no earlier
    /// than the last slot's time, and never moved past a
    /// [`next_deadline`](StateMachine::next_deadline) that the log has not reached.
    pub const fn time(&self) -> Timestamp {
        self.time
    }
}
