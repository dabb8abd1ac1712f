//! The codec against known bytes, and the client against scripted peers on loopback.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

mod answers;
mod codec;
mod peers;
mod script;
