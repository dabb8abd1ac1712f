//! `mbmsctl` and the Python examples, against a real gateway on loopback.

// `allow-unwrap-in-tests` does not reach the helpers of a test binary without this.
#![cfg(test)]

mod backup;
mod bmsc;
mod calls;
mod capture;
mod events;
mod explain;
mod failures;
mod keys;
mod listeners;
mod manual;
mod python;
mod resources;
mod rig;
mod tls;
