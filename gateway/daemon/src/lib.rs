//! The inside of the program `mbms-gateway`. It is a library only so that tests can reach it.

#![forbid(unsafe_code)]

mod api;
mod bmsc;
mod catalog;
mod cluster;
mod config;
mod data_plane;
mod doctor;
mod logging;
mod metrics;
mod pem;
mod privileges;
mod registry;
mod service;
mod start;
mod store;
mod supervisor;

pub use config::{Config, Diagnostic, Report};
pub use doctor::{Findings, examine};
pub use logging::start_log;
pub use service::run;
