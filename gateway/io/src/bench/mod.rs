//! An AF_XDP sender and a bare forwarder, for benchmarks only. The gateway uses neither.
//!
//! Each takes all IPv4 from an interface with one queue, so give it a link of its own. They share
//! no code with the backends, so that tuning those does not move the yardstick.

mod forwarder;
mod sender;
mod socket;

pub use forwarder::Forwarder;
pub use mbms_ebpf::bench::{MARK, Sink, TICKETS, Watch};
pub use sender::Sender;
