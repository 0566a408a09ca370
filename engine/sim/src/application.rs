//! The chain as an application: with a name, two versions, events, and perhaps a store.

use std::cell::Cell;
use std::io::{self, Read};

use baton_core::envelope::{self, Rejection};
use baton_core::protocol::Run;
use baton_core::{
    Commit, Context, Cx, Frozen, Machine, MachineError, Raw, Schema, SessionLimits, State,
    StateMachine, StoreOwner, StreamPosition, Timestamp, Version,
};

use super::machine::{Chain, Command, Op, Reading};
use super::machine_store::MachineStore;

pub const NAME: &str = "chain";
pub const LATEST_VERSION: Version = Version(2);

thread_local! {
    static IS_ERROR_DUE: Cell<bool> = const { Cell::new(false) };
}

/// If `is_due`, a machine that applies or commits in `run` meets an I/O error.
pub fn with_error<T>(is_due: &mut bool, run: impl FnOnce() -> T) -> T {
    IS_ERROR_DUE.set(*is_due);
    let result = run();
    *is_due = IS_ERROR_DUE.take();
    result
}

fn meet_error() -> io::Result<()> {
    match IS_ERROR_DUE.take() {
        true => Err(io::Error::other("the disk has failed")),
        false => Ok(()),
    }
}

/// Which state machine a cluster runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The chain as it is, on the shard's thread.
    Plain,
    /// The application, on a thread of its own.
    InMemory,
    OnDisk,
}

impl Kind {
    pub fn is_named(self) -> bool {
        self != Self::Plain
    }

    pub fn latest_version(self) -> Version {
        match self {
            Self::Plain => Version::FIRST,
            _ => LATEST_VERSION,
        }
    }

    /// The state that a build of `version` begins with.
    pub fn open(
        self,
        version: Version,
        store: &MachineStore,
        limits: SessionLimits,
    ) -> Result<State, MachineError> {
        let (store, owner) = ((self == Self::OnDisk).then(|| store.share()), StoreOwner(1));
        match (self, version) {
            (Self::Plain, _) => Ok(State::new::<Chain>(limits)),
            (_, Version::FIRST) => State::open(Application::<1>::open(store), limits, owner),
            _ => State::open(Application::<2>::open(store), limits, owner),
        }
    }

    pub fn command(self, bytes: Vec<u8>) -> Vec<u8> {
        if !self.is_named() {
            return bytes;
        }
        let mut item = Vec::new();
        envelope::put_command::<Application<2>>(&bytes, &mut item).expect("bytes encode");
        item
    }

    pub fn reply(self, item: &[u8]) -> Result<Reading, Rejection> {
        let bytes = match self {
            Self::Plain => item,
            _ => envelope::open_reply(item)?,
        };
        Ok(Reading::decode(bytes))
    }

    /// One query. Any byte is one, and in an envelope it leads an empty one.
    pub fn queries() -> Run {
        Run::from_iter([[0]])
    }

    /// The chain's own answer to that, and the position that came with it.
    pub fn answer(self, replies: &Run) -> (&[u8], Option<StreamPosition>) {
        let item = replies.iter().next().expect("a small query has its reply");
        if !self.is_named() {
            return (item, None);
        }
        let (position, bytes) = envelope::open_answer(item).expect("the query is well formed");
        (bytes, Some(position))
    }
}

/// Nothing else keeps a sound store or snapshot from being read.
pub fn check_is_too_new(error: &MachineError) {
    assert!(
        error.to_string().contains("run a later build"),
        "agreement: a state cannot be read: {error}"
    );
}

/// The version that added the commands of `op`.
pub fn version_of(op: Op) -> Version {
    match op.0 % 8 {
        7 => LATEST_VERSION,
        _ => Version::FIRST,
    }
}

/// Each step emits the reading after it, so event `n` is step `n + 1`.
struct Application<const VERSION: u32> {
    chain: Chain,
    store: Option<MachineStore>,
}

impl<const VERSION: u32> Application<VERSION> {
    fn open(store: Option<MachineStore>) -> Self {
        let chain = store.as_ref().map(MachineStore::chain).unwrap_or_default();
        Self { chain, store }
    }

    fn emit(&self, cx: &mut Cx<'_, Self>) -> Result<(), MachineError> {
        assert!(
            cx.version() <= VERSION,
            "versions: a build of version {VERSION} applies {cx:?}"
        );
        let mut event = Vec::new();
        self.chain.reading().encode(&mut event);
        Ok(cx.emit(&event)?)
    }
}

impl<const VERSION: u32> Schema for Application<VERSION> {
    const NAME: &'static str = NAME;
    const VERSION: u32 = VERSION;
    type Codec = Raw;
    type Command = Vec<u8>;
    type Reply = Vec<u8>;
    type Query = Vec<u8>;
    type Answer = Vec<u8>;
    type Event = Vec<u8>;

    fn version_of(command: &Vec<u8>) -> u32 {
        version_of(Command::decode(command).op).0
    }
}

impl<const VERSION: u32> Machine for Application<VERSION> {
    fn apply(&mut self, cx: &mut Cx<'_, Self>, bytes: &[u8]) -> Result<Vec<u8>, MachineError> {
        let command = Command::decode(bytes);
        assert!(
            version_of(command.op).0 <= cx.version(),
            "versions: {command:?} applies at {cx:?}"
        );
        meet_error()?;
        let mut reply = Vec::new();
        self.chain.apply(cx, bytes, &mut reply);
        self.emit(cx).map(|()| reply)
    }

    fn query(&self, cx: &Context, query: &[u8]) -> Result<Vec<u8>, MachineError> {
        let mut answer = Vec::new();
        self.chain.query(cx, query, &mut answer);
        Ok(answer)
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        Ok(self.chain.snapshot().into())
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.chain = Chain::restore(input)?;
        Ok(())
    }

    fn next_deadline(&self) -> Result<Option<Timestamp>, MachineError> {
        Ok(self.chain.next_deadline())
    }

    fn advance(&mut self, cx: &mut Cx<'_, Self>) -> Result<(), MachineError> {
        self.chain.advance(cx);
        self.emit(cx)
    }

    fn progress(&self) -> Result<Option<Vec<(u64, Vec<u8>)>>, MachineError> {
        Ok(self.store.as_ref().map(MachineStore::records))
    }

    fn commit(&mut self, commit: &Commit) -> Result<(), MachineError> {
        meet_error()?;
        (self.store.iter()).for_each(|store| store.commit(&self.chain, commit));
        Ok(())
    }
}
