//! The engine's behaviour on a fake clock.

#![allow(clippy::unwrap_used)]

mod admission;
mod allocation;
mod conversation;
mod floor;
mod ingress;
mod inspection;
mod listeners;
mod overload;
mod packets;
mod peers;
mod policing;
mod properties;
mod provisioning;
mod replay;
mod rig;
mod scheduler;
mod snapshot;
mod srtcp;
mod sync;
mod talkers;
