//! What a scenario needs of a gateway, be it an engine in memory or a process on a network.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_perf::gateway::Counters;
use mbms_perf::site::Addresses;

use crate::setup::Listener;

pub(crate) trait Rig {
    fn addresses(&self) -> Addresses;
    /// The time since the start, on the rig's own clock.
    fn now(&self) -> Duration;
    fn send(&mut self, from: Sender, to: SocketAddr, payload: &[u8]);
    /// The next packet out of the gateway, letting up to `patience` pass.
    fn receive(&mut self, patience: Duration) -> Option<Arrival>;
    /// Stops the gateway cleanly. What it sends meanwhile can still be received.
    fn stop(&mut self) -> Counters;
    /// Whatever may explain a failure.
    fn log(&self) -> String;
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Sender {
    Server,
    Stranger,
    Listener(Listener),
}

#[derive(Debug)]
pub(crate) enum Arrival {
    /// A whole IP packet for the air, out of its tunnel if it had one.
    Bearer(Vec<u8>),
    /// A datagram for the server, and the address that it came from.
    Server(SocketAddr, Vec<u8>),
    /// A datagram for a listener.
    Listener(Listener, Vec<u8>),
    /// A datagram for anyone else.
    Elsewhere(SocketAddr),
}
