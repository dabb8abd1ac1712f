//! The inside of the program `mbms-gateway`. It is a library only so that tests can reach it.
//!
//! Each module imports only from lower floors; `docs/architecture.md` draws them.

#![forbid(unsafe_code)]

mod api;
mod app;
mod call_counts;
mod calls;
mod catalog;
mod cluster;
mod config;
mod core_network;
mod data_plane;
mod doctor;
mod etcd;
mod events;
mod host;
mod metrics;
mod pem;
mod registry;
mod settings;
mod store;
mod violation;

pub use app::{run, start_log};
pub use config::{Config, Diagnostic, Report};
pub use doctor::{Findings, examine};
