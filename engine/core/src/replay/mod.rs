//! Reading a replica's disk: [`records`] rebuilds its durable parts, [`holes`] bounds what damage
//! has taken from them, and [`salvage`] makes the most of them when the cluster is gone.

mod holes;
mod records;
mod salvage;

pub use records::{Loss, Replay};
pub use salvage::Salvage;
