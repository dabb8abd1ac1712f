//! What a call keeps when its gateway moves, fails or restarts.
//!
//! A busy machine may cause a takeover of its own, so tests ask who the owner is before each fault.

mod call_state;
mod etcd_faults;
mod learned;
mod network;
mod peers;
mod rig;
mod standby;
mod unfit_owner;
mod upgrade;
