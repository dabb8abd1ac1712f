//! What nodes say to each other over the media link. Nodes of different releases must agree on it.

use prost::{Message, Oneof};

use crate::calls::CallRecord;

/// A right to serve a pool. The greater wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(in crate::cluster) struct PoolTerm {
    /// The revision of a claim in etcd.
    #[prost(int64, tag = "1")]
    pub(in crate::cluster) claim: i64,
    /// Whether the standby has taken over from the holder of that claim.
    #[prost(bool, tag = "2")]
    pub(in crate::cluster) is_taken: bool,
}

/// A datagram has several, each length-delimited.
#[derive(Clone, PartialEq, Message)]
pub(in crate::cluster) struct PoolMessage {
    #[prost(string, tag = "1")]
    pub(in crate::cluster) pool: String,
    #[prost(oneof = "PoolMessageBody", tags = "2, 3, 4, 5, 6")]
    pub(in crate::cluster) body: Option<PoolMessageBody>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(in crate::cluster) enum PoolMessageBody {
    /// From the owner to its standby.
    #[prost(message, tag = "2")]
    Heartbeat(Heartbeat),
    /// From a standby: its answer to a heartbeat, or its request for some.
    #[prost(message, tag = "3")]
    Receipt(HeartbeatReceipt),
    /// To a standby that is to expect no heartbeats from the sender.
    #[prost(message, tag = "4")]
    Dismissal(()),
    /// The sender serves the pool.
    #[prost(message, tag = "5")]
    Claim(PoolTerm),
    /// From the last owner to the new one.
    #[prost(message, tag = "6")]
    Packet(RelayedPacket),
}

#[derive(Clone, PartialEq, Message)]
pub(in crate::cluster) struct Heartbeat {
    #[prost(message, required, tag = "1")]
    pub(super) term: PoolTerm,
    #[prost(uint32, tag = "2")]
    pub(super) silence_ms: u32,
    /// Changes whenever the standby is to copy the calls from the start.
    #[prost(uint64, tag = "3")]
    pub(super) session: u64,
    /// The records are the changes after `from` up to `to`, of those up to `latest`.
    #[prost(uint64, tag = "4")]
    pub(super) from: u64,
    #[prost(uint64, tag = "5")]
    pub(super) to: u64,
    #[prost(uint64, tag = "6")]
    pub(super) latest: u64,
    #[prost(message, repeated, tag = "7")]
    pub(super) records: Vec<CallRecord>,
    /// Asks the standby to take over, once its mirror has this head.
    #[prost(uint64, optional, tag = "8")]
    pub(super) hand_over_at: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(in crate::cluster) struct HeartbeatReceipt {
    #[prost(uint64, tag = "1")]
    pub(super) session: u64,
    /// How far it has the calls.
    #[prost(uint64, tag = "2")]
    pub(super) copied: u64,
    /// How many of the pool's bearers and ports it could not serve.
    #[prost(uint32, tag = "3")]
    pub(super) faults: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(in crate::cluster) struct RelayedPacket {
    #[prost(string, tag = "1")]
    pub(in crate::cluster) from: String,
    #[prost(string, tag = "2")]
    pub(in crate::cluster) to: String,
    #[prost(bytes, tag = "3")]
    pub(in crate::cluster) payload: Vec<u8>,
}
