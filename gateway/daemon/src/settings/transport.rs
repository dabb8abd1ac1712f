//! The two ends of a Diameter connection, as the configuration file describes them.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// The most that one end of a connection may have.
pub(crate) const MAX_ADDRESSES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Transport {
    #[default]
    Tcp,
    Sctp,
}

/// One Diameter node. Only SCTP gives it several hosts.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DiameterPeer {
    pub(crate) hosts: Vec<PeerHost>,
    pub(crate) port: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PeerHost {
    Address(IpAddr),
    /// In lower case.
    Name(String),
}

impl DiameterPeer {
    /// Those that need no lookup.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.hosts.iter().filter_map(|host| match host {
            PeerHost::Address(address) => Some(*address),
            PeerHost::Name(_) => None,
        })
    }

    pub(crate) fn shares_a_host_with(&self, other: &Self) -> bool {
        self.hosts.iter().any(|host| other.hosts.contains(host))
    }

    pub(crate) fn is_same_node_as(&self, other: &Self) -> bool {
        self.port == other.port && self.shares_a_host_with(other)
    }
}

impl fmt::Display for DiameterPeer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |host: &PeerHost| match host {
            PeerHost::Address(address) => SocketAddr::new(*address, self.port).to_string(),
            PeerHost::Name(name) => format!("{name}:{}", self.port),
        };
        f.write_str(&self.hosts.iter().map(text).collect::<Vec<_>>().join(","))
    }
}

/// The gateway's end of its connections to one BM-SC's peers.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct LocalEnd {
    pub(crate) transport: Transport,
    /// With none, the kernel chooses.
    pub(crate) sources: Vec<SourceAddress>,
    pub(crate) source_port: Option<u16>,
    pub(crate) listen_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SourceAddress {
    Pool,
    Fixed(IpAddr),
}

impl LocalEnd {
    /// The sources of a pool with this address, each once.
    pub(crate) fn addresses(&self, pool: IpAddr) -> Vec<IpAddr> {
        let mut addresses = Vec::new();
        for source in &self.sources {
            let address = match source {
                SourceAddress::Pool => pool,
                SourceAddress::Fixed(address) => *address,
            };
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses
    }
}
