//! The engine on a fake clock, between emulated servers and handsets.
//!
//! `network` is the installation, `world` moves packets and each `user` through it, `control` is the
//! servers, `equipment` gives both their manners, and `ledger` holds what handsets play against
//! what the servers sent.

// `allow-unwrap-in-tests` does not reach the helpers of a test binary without this.
#![cfg(test)]

mod control;
mod equipment;
mod hour;
mod late_entry;
mod ledger;
mod manners;
mod network;
mod overflow;
mod plan;
mod user;
mod world;
