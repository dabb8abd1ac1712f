//! A multicast address and port on one interface.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::str::FromStr;
use std::{fmt, io};

use anyhow::{Context, Result};
use mbms_wire::Marking;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

/// How a link is written on the command line.
pub(crate) const SYNTAX: &str = "ADDRESS:PORT@INTERFACE";
/// Only a relay carries a packet further.
const HOPS: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DirectLink {
    pub(crate) address: SocketAddr,
    pub(crate) interface: String,
}

impl DirectLink {
    /// A socket that receives this link alone, and sends on it.
    pub(crate) fn open(&self) -> Result<UdpSocket> {
        let name = &self.interface;
        let index = self
            .interface_index()
            .with_context(|| format!("there is no interface {name:?}; `ip link` lists them"))?;
        self.join(index).with_context(|| format!("cannot join {self}"))
    }

    pub(crate) fn interface_index(&self) -> Option<u32> {
        if_nametoindex(self.interface.as_str()).ok()
    }

    fn join(&self, interface: u32) -> io::Result<UdpSocket> {
        let socket = Socket::new(Domain::for_address(self.address), Type::DGRAM, None)?;
        // A handset and a relay on one host share the link.
        socket.set_reuse_address(true)?;
        // Two links may differ in nothing but their interface.
        socket.bind_device(Some(self.interface.as_bytes()))?;
        socket.bind(&self.address.into())?;
        let class = Marking::default().traffic_class().into();
        match self.address.ip() {
            IpAddr::V4(group) => {
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface))?;
                socket.set_multicast_ttl_v4(HOPS)?;
                socket.set_tos_v4(class)?;
            }
            IpAddr::V6(group) => {
                socket.join_multicast_v6(&group, interface)?;
                socket.set_multicast_hops_v6(HOPS)?;
                socket.set_tclass_v6(class)?;
            }
        }
        Ok(socket.into())
    }
}

/// Reads an address and port that are not a link's.
pub(crate) fn unicast(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "write a numeric address and a port, as 127.0.0.1:5002 or [::1]:5002")
}

impl FromStr for DirectLink {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let form = "write it as 239.255.0.1:5000@wlan0, or as [ff12::1]:5000@wlan0";
        let (address, interface) = text.split_once('@').ok_or(form)?;
        let address: SocketAddr = address.parse().map_err(|_| form)?;
        if !address.ip().is_multicast() {
            Err("the address is not multicast; take one from 239.0.0.0/8 or ff12::/16")
        } else if address.port() == 0 {
            Err("port 0 cannot be shared; give 1 to 65535")
        } else {
            Ok(Self { address, interface: interface.into() })
        }
    }
}

impl fmt::Display for DirectLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.address, self.interface.escape_debug())
    }
}
