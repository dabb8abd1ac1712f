//! Loads and attaches `steer.c`, the XDP program that takes the gateway's UDP ports from an
//! interface and passes all else to the kernel.

#![allow(unsafe_code)]

pub mod bench;
mod ports;
mod program;

pub use ports::PortSet;
pub use program::{Error, Mode, Program};
