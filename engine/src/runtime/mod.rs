//! What a node's threads are built from: an executor, the queues between
//! threads, and the links to peers.

mod admission;
mod descriptors;
mod executor;
mod levels;
mod links;
mod notifier;
mod pipe;
mod scheduler;
mod shutdown;
pub(crate) mod spsc;
mod tcp;

pub(crate) use self::admission::{ConnectionQueue, Permit};
pub(crate) use self::descriptors::{DescriptorNeeds, Descriptors, TooFewDescriptors};
pub(crate) use self::executor::{Backlog, Executor, Pass};
pub(crate) use self::levels::NodeLevels;
pub(crate) use self::links::{LinkOptions, Links, PeerConnection, PeerEvent};
pub(crate) use self::notifier::Notifier;
pub(crate) use self::pipe::Pipe;
pub(crate) use self::scheduler::{ReadySet, Scheduler};
pub(crate) use self::shutdown::{RunState, Shutdown};
