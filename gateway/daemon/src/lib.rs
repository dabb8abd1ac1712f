//! The inside of the program `mbms-gateway`. It is a library only so that tests can reach it.

#![forbid(unsafe_code)]

mod catalog;
mod config;
mod data_plane;
mod service;

pub use config::{Config, Diagnostic, Report};
pub use service::run;
