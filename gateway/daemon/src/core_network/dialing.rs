//! The ways to a BM-SC's peers: name lookup, TCP or SCTP, TLS, and peers that dial in.

mod listening;
mod sockets;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::{fmt, io};

use mbms_mb2::{BoxFuture, Channel, Dialer};
use tokio::sync::OnceCell;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use self::listening::{ListenAddress, Reception};
use super::links::BmscLinkSettings;
use crate::host::lock;
use crate::settings::{
    BmscCredentials, DiameterPeer, MAX_ADDRESSES, PeerHost, PoolAtBmsc, Transport,
};
use crate::violation::Violation;

/// The links with a fixed port, for as long as their dialers last. Ports belong to the process.
static PORT_USERS: Mutex<Vec<Weak<PoolAtBmsc>>> = Mutex::new(Vec::new());

type NameLookup = fn(&str) -> BoxFuture<'_, io::Result<Vec<IpAddr>>>;

/// One for each peer, in order. None holds a socket until it is used.
pub(super) fn dialers(link: &BmscLinkSettings) -> Result<Vec<Arc<dyn Dialer>>, Violation> {
    let (pool, bmsc) = (link.pool.clone(), Arc::clone(&link.bmsc));
    dialers_with(PoolAtBmsc { pool, address: link.pool_address, bmsc }, ask_the_resolver)
}

fn dialers_with(user: PoolAtBmsc, lookup: NameLookup) -> Result<Vec<Arc<dyn Dialer>>, Violation> {
    let credentials = user.bmsc.credentials.as_ref();
    let config = credentials.map(BmscCredentials::load).transpose()?;
    let server_name = credentials.and_then(|tls| tls.server_name.clone());
    let user = claim_ports(user)?;
    let dialer = |peer: &DiameterPeer| {
        let name = server_name.clone().or(peer.hosts.first().map(|host| match host {
            PeerHost::Address(address) => address.to_string(),
            PeerHost::Name(name) => name.clone(),
        }));
        let tls = config.clone().map(TlsConnector::from).zip(name);
        Arc::new(PeerDialer {
            sources: user.sources(),
            user: Arc::clone(&user),
            peer: peer.clone(),
            tls,
            lookup,
            known_addresses: Arc::new(Mutex::new(peer.addresses().collect())),
            turn: AtomicUsize::new(0),
            reception: OnceCell::new(),
        }) as Arc<dyn Dialer>
    };
    Ok(user.bmsc.peers.iter().map(dialer).collect())
}

fn claim_ports(user: PoolAtBmsc) -> Result<Arc<PoolAtBmsc>, Violation> {
    let user = Arc::new(user);
    if user.bmsc.has_fixed_port() {
        let mut users = lock(&PORT_USERS);
        users.retain(|other| other.strong_count() > 0);
        users.iter().filter_map(Weak::upgrade).try_for_each(|other| user.check_beside(&other))?;
        users.push(Arc::downgrade(&user));
    }
    Ok(user)
}

fn ask_the_resolver(name: &str) -> BoxFuture<'_, io::Result<Vec<IpAddr>>> {
    Box::pin(async move {
        Ok(tokio::net::lookup_host((name, 0)).await?.map(|it| it.ip().to_canonical()).collect())
    })
}

struct PeerDialer {
    user: Arc<PoolAtBmsc>,
    peer: DiameterPeer,
    sources: Vec<IpAddr>,
    /// With the name that the peer's certificate must bear.
    tls: Option<(TlsConnector, String)>,
    lookup: NameLookup,
    /// What the last lookup gave. The peer may dial in from these.
    known_addresses: Arc<Mutex<Vec<IpAddr>>>,
    /// Which address TCP tries next. It outlasts an attempt, which a silent address uses up.
    turn: AtomicUsize,
    reception: OnceCell<Reception>,
}

impl Dialer for PeerDialer {
    fn dial(&self) -> BoxFuture<'_, Result<Channel, String>> {
        Box::pin(async {
            let (addresses, bmsc) = (self.look_up().await?, &self.user.bmsc);
            let to: Vec<SocketAddr> =
                addresses.into_iter().map(|address| (address, self.peer.port).into()).collect();
            match bmsc.local.transport {
                Transport::Tcp => self.dial_in_turn(&to).await,
                Transport::Sctp => {
                    sockets::dial_sctp(&self.sources, bmsc.local.source_port, &to, bmsc.timeout)
                        .await
                        .map_err(|error| error.to_string())
                }
            }
        })
    }

    fn incoming(&self) -> BoxFuture<'_, Channel> {
        Box::pin(async {
            let bmsc = &self.user.bmsc;
            let Some(port) = bmsc.local.listen_port else { return std::future::pending().await };
            let open = || async {
                let (transport, addresses) = (bmsc.local.transport, self.sources.clone());
                let place = ListenAddress { transport, addresses, port };
                Reception::open(place, Arc::clone(&self.known_addresses), bmsc.timeout)
            };
            self.reception.get_or_init(open).await.next().await
        })
    }
}

impl PeerDialer {
    /// The peer's addresses that our sources can reach. One name that fails spoils no other.
    async fn look_up(&self) -> Result<Vec<IpAddr>, String> {
        let (mut addresses, mut problem) = (Vec::new(), None);
        for host in &self.peer.hosts {
            let found = match host {
                PeerHost::Address(address) => vec![*address],
                PeerHost::Name(name) => (self.lookup)(name).await.unwrap_or_else(|error| {
                    problem = Some(format!("cannot look up {name}: {error}"));
                    Vec::new()
                }),
            };
            for address in found {
                let suits = |source: &IpAddr| source.is_ipv4() == address.is_ipv4();
                let is_usable = self.sources.is_empty() || self.sources.iter().any(suits);
                if is_usable && addresses.len() < MAX_ADDRESSES && !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        if addresses.is_empty() {
            let mismatch = "it has no address of the same IP version as `source`; change either";
            return Err(problem.unwrap_or_else(|| mismatch.into()));
        }
        lock(&self.known_addresses).clone_from(&addresses);
        Ok(addresses)
    }

    async fn dial_in_turn(&self, addresses: &[SocketAddr]) -> Result<Channel, String> {
        let mut problem = String::new();
        let first = self.turn.load(Ordering::Relaxed) % addresses.len().max(1);
        for (at, &to) in addresses.iter().enumerate().cycle().skip(first).take(addresses.len()) {
            self.turn.store(at + 1, Ordering::Relaxed);
            match self.dial_tcp(to).await {
                Ok(channel) => return Ok(channel),
                Err(error) => problem = error.to_string(),
            }
        }
        Err(problem)
    }

    async fn dial_tcp(&self, to: SocketAddr) -> io::Result<Channel> {
        let port = self.user.bmsc.local.source_port;
        let stream = sockets::dial_tcp(self.sources.first().copied(), port, to).await?;
        let local = vec![stream.local_addr()?.ip()];
        let Some((connector, name)) = &self.tls else { return Ok(Channel::new(stream, local)) };
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        match connector.connect(name, stream).await {
            Ok(stream) => Ok(Channel::new(stream, local)),
            Err(error) => Err(io::Error::other(format!("TLS: {error}"))),
        }
    }
}

impl fmt::Display for PeerDialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let local = &self.user.bmsc.local;
        write!(f, "{}", self.peer)?;
        if local.transport == Transport::Sctp {
            f.write_str(" over SCTP")?;
        }
        if let Some((_, name)) = &self.tls {
            write!(f, " over TLS as {name}")?;
        }
        if !self.sources.is_empty() {
            write!(f, " from {}", sockets::list(&self.sources))?;
        }
        if let Some(port) = local.source_port {
            write!(f, " by port {port}")?;
        }
        local.listen_port.map_or(Ok(()), |port| write!(f, " or in at port {port}"))
    }
}
