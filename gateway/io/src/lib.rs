//! Moves UDP datagrams through AF_XDP, io_uring or plain sockets, behind one interface.
//!
//! [`Network`] is the control side: it chooses the backend and opens ports. Each worker owns a
//! [`Backend`], on which receiving, sending and waiting neither allocate, lock, log nor panic.

#![allow(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic)]

mod backend;
mod background;
pub mod bench;
mod error;
mod floating;
mod host;
mod kernel;
mod link_watch;
mod network;
mod routing;
mod sctp;
mod sockets;
pub mod survey;
mod unsent;
mod uring;
mod waker;
mod xdp;

pub use backend::{Backend, Handler, Transmit};
pub use error::{OpenError, StartError};
pub use floating::Floating;
pub use host::{ask_for_huge_pages, ephemeral_ports, interface_index, release_freed_memory};
pub use link_watch::{LinkReport, LinkWatch};
pub use network::{BackendKind, Network, Port, Settings};
pub use routing::{NetworkObstacle, ReachabilityChecker, UnreachableAddresses};
pub use sctp::SctpSocket;
pub use unsent::{SendDestination, SendFailure};
pub use waker::Waker;
