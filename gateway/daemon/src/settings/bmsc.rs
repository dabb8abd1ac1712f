//! A BM-SC, as the configuration file describes it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio_rustls::rustls::ClientConfig;

use crate::pem;
use crate::violation::Violation;

#[derive(Debug, PartialEq)]
pub(crate) struct BmscSettings {
    pub(crate) id: String,
    pub(crate) peers: Vec<SocketAddr>,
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
