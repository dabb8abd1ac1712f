//! `mbms-perf load`: provisions a running gateway, drives it, and verifies what comes back.
//!
//! [`traffic`] and [`verify`] have no sockets or clock, so they also run against a relay in memory.

pub mod checks;
pub mod outcome;
pub(crate) mod overload;
pub(crate) mod provision;
pub mod scenario;
pub mod times;
pub mod traffic;
pub mod verify;

mod command;
mod cues;
mod drive;
mod equipment;
mod host;
#[cfg(test)]
mod manner_tests;
mod names;
mod search;
mod table;
#[cfg(test)]
mod tests;
mod values;

pub use command::{Options, run};
