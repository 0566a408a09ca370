//! A state machine in memory that emits the numbers it is given, and sleeps on request.

use std::io::Read;
use std::time::Duration;

use baton_engine::{Context, Cx, Frozen, Machine, MachineError, NodeId, Rkyv, Schema};
use rkyv::{Archive, Deserialize, Serialize};

use super::{Summary, Tally};

#[derive(Archive, Serialize, Deserialize)]
pub enum Tick {
    /// The number is its stamp.
    Emit(u64),
    /// It changes nothing, so replicas agree whichever of them sleep.
    Sleep { nodes: Vec<u16>, micros: u64 },
}

pub struct Ticker {
    node: NodeId,
    summary: Summary,
}

impl Ticker {
    pub fn new(node: NodeId) -> Self {
        let (tally, digest) = (Tally::default(), 0);
        let summary = Summary { tally, digest };
        Self { node, summary }
    }
}

impl Schema for Ticker {
    const NAME: &str = "ticker";
    type Codec = Rkyv;
    type Command = Tick;
    type Reply = ();
    type Query = ();
    type Answer = Summary;
    type Event = u64;
}

impl Machine for Ticker {
    fn apply(&mut self, cx: &mut Cx<Self>, tick: &ArchivedTick) -> Result<(), MachineError> {
        match tick {
            ArchivedTick::Emit(number) => {
                let (number, summary) = (number.to_native(), &mut self.summary);
                summary.tally.add(number);
                summary.digest = summary.digest.wrapping_mul(31).wrapping_add(number);
                cx.emit(&number)?;
            }
            ArchivedTick::Sleep { nodes, micros } => {
                if nodes.iter().any(|it| it.to_native() == self.node.get()) {
                    std::thread::sleep(Duration::from_micros(micros.to_native()));
                }
            }
        }
        Ok(())
    }

    fn query(&self, _: &Context, (): &()) -> Result<Summary, MachineError> {
        Ok(self.summary)
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        let summary = self.summary;
        Ok(Frozen::new(move |output| Ok(summary.write_to(output)?)))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        self.summary = Summary::read(input)?;
        Ok(())
    }
}

impl Tick {
    /// The command for the next number from 0 on, which `sent` then counts.
    pub fn next(sent: &mut Tally) -> Self {
        let number = sent.writes;
        sent.add(number);
        Self::Emit(number)
    }
}
