//! A BM-SC, as the configuration file describes it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbms_mb2::{Peer, Settings, Tls};
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::catalog::{Catalog, Violation};
use crate::pem;

#[derive(Debug, PartialEq)]
pub(crate) struct Bmsc {
    pub(crate) id: String,
    pub(crate) peers: Vec<SocketAddr>,
    pub(crate) realm: String,
    pub(crate) host: Option<String>,
    pub(crate) origin_realm: String,
    pub(crate) credentials: Option<Credentials>,
    pub(crate) timeout: Duration,
    pub(crate) watchdog: Duration,
    pub(crate) reconnect: Duration,
    pub(crate) heartbeat: Duration,
}

/// The table `tls`.
#[derive(Debug, PartialEq)]
pub(crate) struct Credentials {
    ca: PathBuf,
    /// Our certificate and key.
    own: Option<(PathBuf, PathBuf)>,
    server_name: Option<String>,
    /// Makes renewed files a change of settings, so that a reload takes them up.
    written: Vec<SystemTime>,
}

impl Credentials {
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

/// All that one pool's link to one BM-SC depends on.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct LinkSettings {
    pub(super) pool: String,
    pub(super) bmsc: Arc<Bmsc>,
    pub(super) origin_host: String,
    restart_counter: u32,
}

impl LinkSettings {
    pub(super) fn of(catalog: &Catalog, pool: &str, bmsc: &str) -> Result<Self, Violation> {
        let (pool, bmsc) =
            (catalog.pool_named(&mut pool.into())?, Arc::clone(catalog.bmsc("bmsc", bmsc)?));
        let (id, restart_counter) = (pool.resource.id.clone(), pool.resource.restart_counter);
        let origin_host = match pool.resource.origin_host.as_str() {
            "" => format!("{id}.{}", bmsc.origin_realm),
            given => given.into(),
        };
        Ok(Self { pool: id, bmsc, origin_host, restart_counter })
    }

    pub(super) fn for_client(&self) -> Result<Settings, Violation> {
        let bmsc = &self.bmsc;
        let config = bmsc.credentials.as_ref().map(Credentials::load).transpose()?;
        let name = bmsc
            .credentials
            .as_ref()
            .and_then(|tls| ServerName::try_from(tls.server_name.clone()?).ok());
        let peer = |&address: &SocketAddr| {
            let server_name = name.clone().unwrap_or(address.ip().into());
            Peer { address, tls: config.clone().map(|config| Tls { config, server_name }) }
        };
        Ok(Settings {
            origin_host: self.origin_host.clone(),
            origin_realm: bmsc.origin_realm.clone(),
            destination_realm: bmsc.realm.clone(),
            destination_host: bmsc.host.clone(),
            restart_counter: self.restart_counter,
            peers: bmsc.peers.iter().map(peer).collect(),
            timeout: bmsc.timeout,
            watchdog: bmsc.watchdog,
            reconnect: bmsc.reconnect,
            heartbeat: Some(bmsc.heartbeat),
        })
    }
}
