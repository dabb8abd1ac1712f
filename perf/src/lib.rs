//! The gateway's surroundings, emulated: controlling servers, a BM-SC, handsets and the network between.
//!
//! Nothing here shares logic with the engine, so a fault in one does not hide in the other.
//! [`server`] and [`handset`] have no sockets or clock.

#![forbid(unsafe_code)]

mod air;
pub mod bmsc;
pub mod capture;
pub mod compare;
mod control;
pub mod demo;
pub mod direct;
pub mod failover;
pub mod gateway;
pub mod handset;
mod host;
pub mod inbox;
pub mod listen;
pub mod load;
pub mod manners;
pub mod plan;
pub mod report;
pub mod server;
pub mod site;
pub mod soak;
mod subcommand;
