//! Healing: what a replica does about files that are damaged or rolled back, and about a state that
//! differs from its peers'.
//!
//! [`repair`] replaces damaged files, [`lineage`] finds a rollback in the [`introductions`], and
//! [`readmission`] gets an
//! acceptor that abstains its vote back. [`comparison`] finds a divergence, and [`rebuild`] ends
//! it. [`shortfalls`] says what is missing when none of that can work. What they must remember
//! goes into [`summaries`], and [`healer`] routes between them.

mod comparison;
mod healer;
mod introductions;
mod lineage;
mod readmission;
mod rebuild;
mod repair;
mod shortfalls;
mod summaries;
mod ticks;

pub(crate) use healer::{Healer, Remembered};
