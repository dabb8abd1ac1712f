//! The inside of the program `mbms-gateway`. It is a library only so that tests can reach it.

#![forbid(unsafe_code)]

mod api;
mod catalog;
mod config;
mod data_plane;
mod registry;
mod service;
mod store;

pub use config::{Config, Diagnostic, Report};
pub use service::run;
