//! The certificates of mutual TLS.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use x509_parser::extensions::GeneralName;

use crate::catalog::Violation;
use crate::pem::{self, unusable};

/// The section `[control.tls]`.
#[derive(Clone, Debug)]
pub(crate) struct TlsFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) client_ca: PathBuf,
}

/// When each file was last written.
pub(super) type Stamps = [Option<SystemTime>; 3];

/// The files, loaded.
pub(crate) struct Tls {
    pub(super) acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl TlsFiles {
    pub(crate) fn load(&self) -> Result<Tls, Violation> {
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
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(Arc::clone(&verifier))
                    .with_single_cert(chain, key)
            })
            .map_err(|error| bad_key(&format!("it does not go with the certificate: {error}")))?;
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Tls { acceptor: Arc::new(config).into(), verifier })
    }

    pub(super) fn stamps(&self) -> Stamps {
        [&self.certificate, &self.key, &self.client_ca]
            .map(|path| path.metadata().ok()?.modified().ok())
    }
}

impl Tls {
    /// Whether a client's chain leads to one of the authorities, and is valid now.
    pub(super) fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        let verify =
            |(own, rest)| self.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok();
        chain.split_first().is_some_and(verify)
    }
}

/// The names that a certificate bears: its DNS, URI and e-mail names, then its common names.
pub(super) fn names(certificate: &CertificateDer<'_>) -> Vec<String> {
    let Ok((_, certificate)) = x509_parser::parse_x509_certificate(certificate) else {
        return Vec::new();
    };
    let extension = certificate.subject_alternative_name().ok().flatten();
    let alternative = extension.iter().flat_map(|names| &names.value.general_names).filter_map(
        |name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => {
                Some(*name)
            }
            _ => None,
        },
    );
    let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    alternative.chain(common).map(String::from).collect()
}
