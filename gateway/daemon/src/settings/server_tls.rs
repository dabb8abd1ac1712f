//! The certificates with which the API serves mutual TLS.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;

use crate::pem::{self, unusable};
use crate::violation::Violation;

/// The section `[control.tls]`.
#[derive(Clone, Debug)]
pub(crate) struct ServerTlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) client_ca: PathBuf,
}

/// When each file was last written.
pub(crate) type ModifiedTimes = [Option<SystemTime>; 3];

/// The files, loaded.
pub(crate) struct ServerTls {
    pub(crate) acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl ServerTlsFiles {
    pub(crate) fn load(&self) -> Result<ServerTls, Violation> {
        let (provider, roots) = (pem::provider(), pem::authorities("client_ca", &self.client_ca)?);
        let bad_ca = |error: &dyn Display| unusable("client_ca", &self.client_ca, error);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
        let verifier = verifier.build().map_err(|error| bad_ca(&error))?;

        let chain = pem::certificates("certificate", &self.certificate)?;
        let bad_key = |error: &dyn Display| unusable("key", &self.key, error);
        let key = pem::key("key", &self.key)?;
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map(|builder| builder.with_client_cert_verifier(Arc::clone(&verifier)))
            .and_then(|builder| builder.with_single_cert(chain, key))
            .map_err(|error| bad_key(&format!("it does not go with the certificate: {error}")))?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(ServerTls { acceptor: Arc::new(config).into(), verifier })
    }

    pub(crate) fn modified_times(&self) -> ModifiedTimes {
        [&self.certificate, &self.key, &self.client_ca]
            .map(|path| path.metadata().ok()?.modified().ok())
    }
}

impl ServerTls {
    /// Whether a client's chain leads to one of the authorities, and is valid now.
    pub(crate) fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        let verify =
            |(own, rest)| self.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok();
        chain.split_first().is_some_and(verify)
    }
}
