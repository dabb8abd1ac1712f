//! The gateway's Diameter identity, and its peers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::Dialer;
use crate::tcp::TcpDialer;

/// One GCS AS identity's link to one BM-SC.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Our Diameter identity.
    pub origin_host: String,
    /// Our realm.
    pub origin_realm: String,
    /// The BM-SC's realm.
    pub destination_realm: String,
    /// The BM-SC's identity, for an agent that has more than one in the realm.
    pub destination_host: Option<String>,
    /// If it rises, the BM-SC frees all that it has given us (TS 29.468 5.6).
    pub restart_counter: u32,
    /// The BM-SC's own addresses, or agents', in order of preference. All are kept connected.
    pub peers: Vec<Peer>,
    /// How long a peer has to connect, or to answer.
    pub timeout: Duration,
    /// The silence after which a peer is probed: Tw of RFC 3539.
    pub watchdog: Duration,
    /// The longest pause between two tries to connect.
    pub reconnect: Duration,
    /// The time between heartbeats, which unlike the watchdog pass through agents. They stop
    /// if the BM-SC says that it lacks them.
    pub heartbeat: Option<Duration>,
}

/// What a [`crate::Link`] is made from.
#[derive(Clone)]
#[non_exhaustive]
pub struct LinkSettings {
    /// The ways to the peers, in order of preference.
    pub dialers: Vec<Arc<dyn Dialer>>,
    /// Stands for what the dialers use and their texts do not show, such as certificates. Only links
    /// with the same revision share a connection.
    pub revision: String,
    pub(crate) settings: Settings,
    /// Whether it takes the notices of nodes outside its realm and host too.
    pub(crate) hears_all: bool,
}

impl From<Settings> for LinkSettings {
    /// Each of the `peers` becomes a dialer.
    fn from(mut settings: Settings) -> Self {
        let dialers = settings.peers.drain(..).map(|peer| Arc::new(TcpDialer(peer)) as _).collect();
        Self { dialers, revision: String::new(), settings, hears_all: false }
    }
}

/// A Diameter node that we connect to.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Its TCP address.
    pub address: SocketAddr,
    /// Set for TLS, which starts before the capabilities exchange.
    pub tls: Option<Tls>,
}

/// How a peer is authenticated.
#[derive(Clone, Debug)]
pub struct Tls {
    /// The authorities that we trust, and our own certificate.
    pub config: Arc<ClientConfig>,
    /// The name that its certificate must bear.
    pub server_name: ServerName<'static>,
}
