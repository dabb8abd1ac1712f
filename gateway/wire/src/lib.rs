//! The byte formats of MCPTT over MBMS, one module each.
//!
//! A reader checks lengths once and then borrows the bytes. Nothing here keeps state, and nothing
//! that handles a packet allocates or panics: bad input is a [`DropReason`].

#![forbid(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic)]

pub mod app;
pub mod bitrate;
pub mod checksum;
pub mod floor;
pub mod gtp;
pub mod ip;
pub mod mcpc;
pub mod rtcp;
pub mod rtp;
pub mod srtcp;
pub mod subchannel;
pub mod sync;

mod datagram;
mod drop_reason;
mod tmgi;

pub use datagram::{Datagram, Flow, MAX_PAYLOAD, Marking, Outgoing};
pub use drop_reason::{DropCounts, DropReason};
pub use rtp::Ssrc;
pub use tmgi::{Tmgi, TmgiError};
