//! How a node reaches etcd and the other nodes.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use etcd_client::{Certificate, Identity, TlsOptions};

use crate::pem;
use crate::violation::Violation;

/// The section `[cluster]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClusterSettings {
    pub(crate) node: String,
    pub(crate) endpoints: Vec<String>,
    pub(crate) prefix: String,
    pub(crate) interface: Option<String>,
    /// Where the other nodes reach this one's API.
    pub(crate) advertise: Option<SocketAddr>,
    pub(crate) lease: Duration,
    /// `None` where pools are to have no standby.
    pub(crate) heartbeat: Option<HeartbeatTiming>,
    pub(crate) tls: Option<ClientTlsFiles>,
    /// Whether this node compacts etcd's history.
    pub(crate) compaction: bool,
}

impl ClusterSettings {
    /// All but the way to etcd, which a reload may change.
    pub(crate) fn fixed_part(&self) -> Self {
        Self { endpoints: Vec::new(), tls: None, ..self.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HeartbeatTiming {
    pub(crate) period: Duration,
    /// After how long without one a standby takes over.
    pub(crate) silence: Duration,
}

/// The table `[cluster.tls]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClientTlsFiles {
    pub(crate) ca: PathBuf,
    /// Our certificate and key.
    pub(crate) own: Option<(PathBuf, PathBuf)>,
}

impl ClientTlsFiles {
    /// Serves for etcd, and for the other nodes.
    pub(crate) fn load(&self) -> Result<TlsOptions, Violation> {
        let read = |field: &str, path: &PathBuf| {
            std::fs::read(path).map_err(|error| pem::unusable(field, path, &error))
        };
        pem::authorities("ca", &self.ca)?;
        let options =
            TlsOptions::new().ca_certificate(Certificate::from_pem(read("ca", &self.ca)?));
        let Some((certificate, key)) = &self.own else { return Ok(options) };
        pem::certificates("certificate", certificate)?;
        pem::key("key", key)?;
        Ok(options
            .identity(Identity::from_pem(read("certificate", certificate)?, read("key", key)?)))
    }
}
