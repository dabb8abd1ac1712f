//! Throwaway networks for tests, demos and benchmarks.
//!
//! A [`Namespace`] has no name and is held by a descriptor, so it vanishes with the process however
//! that ends, and nothing sent in it reaches the host's network. Needs `ip` from iproute2.

#![forbid(unsafe_code)]

mod interruption;
mod namespace;
mod privilege;
mod process;

pub use interruption::uninterrupted;
pub use namespace::{Namespace, veth};
pub use privilege::{privileged, privileged_or_skip};
pub use process::Process;
