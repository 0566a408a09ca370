//! A sum in memory, with one flaw or none.

use std::io::Read;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Codec, CodecError, Context, Cx, Frozen, Machine, MachineError, Schema, Scratch};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    None,
    SharesItsSnapshot,
    QueryFails,
}

/// Its `view` takes any bytes.
pub enum Lenient {}

impl Codec<u64> for Lenient {
    type View<'a> = u64;

    fn encode(value: &u64, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.extend(value.to_le_bytes());
        Ok(())
    }

    fn view<'a>(bytes: &'a [u8], _: &'a mut Scratch) -> Result<Self::View<'a>, CodecError> {
        Ok(Self::decode(bytes).unwrap_or(1))
    }

    fn decode(bytes: &[u8]) -> Result<u64, CodecError> {
        (bytes.try_into().map(u64::from_le_bytes)).map_err(CodecError::new)
    }
}

pub trait Plain: for<'a> Codec<u64, View<'a> = u64> + 'static {}

impl Plain for Lenient {}
impl Plain for crate::Serde {}

pub struct Sum<C>(Arc<AtomicU64>, Flaw, PhantomData<fn(C)>);

impl<C> Sum<C> {
    pub fn new(flaw: Flaw) -> Self {
        Self(Arc::default(), flaw, PhantomData)
    }
}

impl<C: Plain> Schema for Sum<C> {
    const NAME: &str = "sum";
    type Codec = C;
    type Command = u64;
    type Reply = u64;
    type Query = u64;
    type Answer = u64;
    type Event = u64;
}

impl<C: Plain> Machine for Sum<C> {
    fn apply(&mut self, _: &mut Cx<'_, Self>, amount: u64) -> Result<u64, MachineError> {
        Ok(self.0.fetch_add(amount, Relaxed))
    }

    fn query(&self, _: &Context, _: u64) -> Result<u64, MachineError> {
        match self.1 {
            Flaw::QueryFails => Err("no answer".into()),
            _ => Ok(self.0.load(Relaxed)),
        }
    }

    fn snapshot(&self) -> Result<Frozen, MachineError> {
        let sum = match self.1 {
            Flaw::SharesItsSnapshot => self.0.clone(),
            _ => Arc::new(self.0.load(Relaxed).into()),
        };
        Ok(Frozen::new(move |output| {
            Ok(output.write_all(&sum.load(Relaxed).to_le_bytes())?)
        }))
    }

    fn restore(&mut self, input: &mut dyn Read) -> Result<(), MachineError> {
        let mut bytes = [0; 8];
        input.read_exact(&mut bytes)?;
        self.0.store(u64::from_le_bytes(bytes), Relaxed);
        Ok(())
    }
}
