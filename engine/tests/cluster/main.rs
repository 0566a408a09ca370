//! Tests of real `baton` processes. They are one binary, to link once.

mod harness;

mod backup;
mod catch_up;
mod commands;
mod coordinators;
mod disk;
mod doctor;
mod fixture;
mod healing;
mod host;
mod identity;
mod limits;
mod listening;
mod members;
mod network;
mod observing;
mod rejoining;
mod rollback;
mod serving;
mod volumes;
