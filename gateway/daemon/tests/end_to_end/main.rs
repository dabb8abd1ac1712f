//! The gateway as its users meet it: configuration text and packets in, packets and counters out.
//!
//! Tests wait for conditions and never judge speed, so a loaded machine only makes them slower.

mod compare;
mod crowd;
mod demo;
mod failover;
mod health;
#[path = "../common/host.rs"]
mod host;
mod memory;
mod modes;
mod network;
mod overload;
mod prerequisites;
mod process;
mod rig;
mod run;
mod scenarios;
mod service;
mod setup;
mod soak;
mod speech;
mod tshark;
