//! A BM-SC, as the configuration file describes it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio_rustls::rustls::ClientConfig;

use super::{DiameterPeer, LocalEnd};
use crate::pem;
use crate::violation::Violation;

#[derive(Debug, PartialEq)]
pub(crate) struct BmscSettings {
    pub(crate) id: String,
    pub(crate) peers: Vec<DiameterPeer>,
    pub(crate) local: LocalEnd,
    pub(crate) realm: String,
    pub(crate) host: Option<String>,
    pub(crate) origin_realm: String,
    pub(crate) credentials: Option<BmscCredentials>,
    pub(crate) timeout: Duration,
    pub(crate) watchdog: Duration,
    pub(crate) reconnect: Duration,
    pub(crate) heartbeat: Duration,
}

impl BmscSettings {
    /// The Diameter identity of a pool that has no `origin_host`.
    pub(crate) fn default_origin_host(&self, pool: &str) -> String {
        format!("{pool}.{}", self.origin_realm)
    }

    pub(crate) fn has_fixed_port(&self) -> bool {
        self.local.source_port.or(self.local.listen_port).is_some()
    }
}

/// A pool, with its address, as the user of a BM-SC.
pub(crate) struct PoolAtBmsc {
    pub(crate) pool: String,
    pub(crate) address: IpAddr,
    pub(crate) bmsc: Arc<BmscSettings>,
}

impl PoolAtBmsc {
    pub(crate) fn sources(&self) -> Vec<IpAddr> {
        self.bmsc.local.addresses(self.address)
    }

    /// Each pool has its own connection to a peer, so two cannot meet it at one address and port.
    pub(crate) fn check_beside(&self, other: &Self) -> Result<(), Violation> {
        let (ours, theirs) = (&self.bmsc.local, &other.bmsc.local);
        let (own, others) = (self.sources(), other.sources());
        let may_meet =
            own.is_empty() || others.is_empty() || own.iter().any(|it| others.contains(it));
        if self.pool == other.pool || ours.transport != theirs.transport || !may_meet {
            return Ok(());
        }
        let same = |port: Option<u16>, other| port.is_some() && port == other;
        let any_peers = |test: fn(&DiameterPeer, &DiameterPeer) -> bool| {
            self.bmsc.peers.iter().any(|peer| other.bmsc.peers.iter().any(|it| test(peer, it)))
        };
        let key = if same(ours.source_port, theirs.source_port)
            && any_peers(DiameterPeer::is_same_node_as)
        {
            "source_port"
        } else if same(ours.listen_port, theirs.listen_port)
            && any_peers(DiameterPeer::shares_a_host_with)
        {
            "listen_port"
        } else {
            return Ok(());
        };
        // The other pool is not named, since the caller may not be allowed to know of it.
        let problem = format!(
            "another pool has the address and `{key}` of BM-SC {}; give each pool its own address \
             and set `source = [\"pool\"]`, or give each a [[bmsc]] with another port",
            self.bmsc.id
        );
        Err(Violation::conflict("bmsc", problem))
    }
}

/// The table `tls`.
#[derive(Debug, PartialEq)]
pub(crate) struct BmscCredentials {
    ca: PathBuf,
    /// Our certificate and key.
    pub(crate) own: Option<(PathBuf, PathBuf)>,
    pub(crate) server_name: Option<String>,
    /// Makes renewed files a change of settings, so that a reload takes them up.
    written: Vec<SystemTime>,
}

impl BmscCredentials {
    pub(crate) fn new(
        ca: PathBuf,
        own: Option<(PathBuf, PathBuf)>,
        server_name: Option<String>,
    ) -> Self {
        let files = own.iter().flat_map(|(certificate, key)| [certificate, key]).chain([&ca]);
        let written = files.filter_map(|path| path.metadata().ok()?.modified().ok()).collect();
        Self { ca, own, server_name, written }
    }

    /// Whether no file has been renewed since.
    pub(crate) fn are_current(&self) -> bool {
        *self == Self::new(self.ca.clone(), self.own.clone(), self.server_name.clone())
    }

    pub(crate) fn load(&self) -> Result<Arc<ClientConfig>, Violation> {
        let builder = ClientConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| pem::unusable("ca", &self.ca, &error))?;
        let builder = builder.with_root_certificates(pem::authorities("ca", &self.ca)?);
        let Some((certificate, key)) = &self.own else {
            return Ok(builder.with_no_client_auth().into());
        };
        let config = builder.with_client_auth_cert(
            pem::certificates("certificate", certificate)?,
            pem::key("key", key)?,
        );
        config.map(Arc::new).map_err(|error| pem::unusable("key", key, &error))
    }
}
