//! Loads and attaches `steer.c`, the XDP program that takes the gateway's UDP ports from an
//! interface and passes all else to the kernel, and `fallback.c`, which takes the same ports from
//! the kernel.

#![allow(unsafe_code)]

pub mod bench;
mod fallback;
mod object;
mod ports;
mod program;

pub use fallback::FallbackProgram;
pub use object::Error;
pub use ports::PortSet;
pub use program::{Mode, Program};
