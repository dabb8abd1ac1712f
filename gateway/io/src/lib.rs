//! Moves UDP datagrams through AF_XDP, io_uring or plain sockets, behind one interface.
//!
//! [`Network`] is the control side: it chooses the backend and opens ports. Each worker owns a
//! [`Backend`], on which receiving, sending and waiting neither allocate, lock, log nor panic.

#![allow(unsafe_code)]
#![warn(clippy::indexing_slicing, clippy::expect_used, clippy::panic)]

mod backend;
pub mod bench;
mod error;
mod floating;
mod host;
mod kernel;
mod network;
mod routing;
mod sockets;
pub mod survey;
mod uring;
mod waker;
mod xdp;

pub use backend::{Backend, Handler, Transmit};
pub use error::{OpenError, StartError};
pub use floating::Floating;
pub use host::{ephemeral_ports, interface_index, release_freed_memory};
pub use network::{BackendKind, Network, Port, Settings};
pub use waker::Waker;
