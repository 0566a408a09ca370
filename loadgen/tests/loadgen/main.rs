//! The program and its testbeds, on real processes.

mod application;
mod audit;
mod demo;
mod namespaces;
mod run;
mod support;
mod testbed;
