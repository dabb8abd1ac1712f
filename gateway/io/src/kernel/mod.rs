//! What the backends share when packets go through the kernel's own sockets.

mod arrival;
mod buffers;
mod output;
mod ports;
mod receive_batch;
mod send_batch;
mod socket;

pub(crate) use arrival::{ArrivalTime, STAMP_SPACE};
pub use buffers::capped_buffers;
pub(crate) use output::SocketOutput;
pub(crate) use ports::{PortSockets, PortToken, ReadablePort};
pub(crate) use receive_batch::{DATAGRAMS_PER_SOCKET, DatagramSlot, ReceiveBatch};
pub(crate) use send_batch::{BatchSubmitter, SendBatch, SendmmsgSubmitter, failure, joint_sum};
pub(crate) use socket::{
    MissingAddressPolicy, NAME_SPACE, SendSockets, bind, bind_port, catch_all_sockets, drops,
    is_half_full, sender, set_option,
};
