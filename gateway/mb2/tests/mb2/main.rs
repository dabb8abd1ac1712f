//! The codec against known bytes, and the client against scripted peers on loopback and in memory.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod answers;
mod codec;
mod memory;
mod notices;
mod peers;
mod routing;
mod script;
mod sharing;
