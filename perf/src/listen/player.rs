//! The local program that turns RTP into sound.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};

/// Its socket is not connected, so a player that has yet to start causes no error.
pub(super) struct PlayerSocket {
    socket: UdpSocket,
    address: SocketAddr,
}

impl PlayerSocket {
    pub(super) fn new(address: SocketAddr) -> Result<Self> {
        let any: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Ok(Self { socket: UdpSocket::bind((any, 0))?, address })
    }

    pub(super) fn play(&self, rtp: &[u8]) -> Result<()> {
        let sent = self.socket.send_to(rtp, self.address);
        sent.map(drop).with_context(|| format!("sending to the player at {}", self.address))
    }

    pub(super) fn description(&self, payload_type: u8) -> String {
        let (host, port) = (self.address.ip(), self.address.port());
        let family = if host.is_ipv4() { "IP4" } else { "IP6" };
        format!(
            "v=0\r\n\
             o=- 0 0 IN {family} {host}\r\n\
             s=MCPTT group\r\n\
             c=IN {family} {host}\r\n\
             t=0 0\r\n\
             m=audio {port} RTP/AVP {payload_type}\r\n\
             a=rtpmap:{payload_type} AMR-WB/16000/1\r\n\
             a=fmtp:{payload_type} octet-align=1\r\n"
        )
    }
}
