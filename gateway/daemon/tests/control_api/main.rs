//! The control API, as a server meets it: the real program, driven over gRPC.
//!
//! Tests wait for conditions and never judge speed, so a loaded machine only makes them slower.

#![allow(clippy::unwrap_used)]

mod access;
mod air;
mod announcements;
mod authority;
mod bmsc;
mod calls;
mod client;
mod cluster;
mod crashes;
mod etcd;
mod etcd_store;
mod events;
mod failover;
mod floods;
#[path = "../common/host.rs"]
mod host;
mod interop;
mod keys;
mod limits;
mod listeners;
mod listing;
mod live_changes;
mod load;
mod memory_cap;
mod metrics;
mod peers;
mod reload;
mod resources;
mod rig;
mod scrape;
mod store;
mod tenants;
mod transports;
mod unreachable;
mod updates;
mod usage_reports;
