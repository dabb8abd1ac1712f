//! The engine on a fake clock, between emulated servers and handsets.
//!
//! `network` is the installation, `world` moves packets and people through it, `control` is the
//! servers, and `ledger` holds what handsets play against what the servers sent.

mod control;
mod hour;
mod late_entry;
mod ledger;
mod network;
mod overflow;
mod world;
