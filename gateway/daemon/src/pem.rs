//! Certificates and keys in files, for TLS in either direction.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::catalog::Violation;

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange, and builds in seconds")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub(crate) fn certificates(
    field: &str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, Violation> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let all = all.map_err(|error| unusable(field, path, &error))?;
    if all.is_empty() { Err(unusable(field, path, &"it holds no certificate")) } else { Ok(all) }
}

pub(crate) fn authorities(field: &str, path: &Path) -> Result<RootCertStore, Violation> {
    let mut roots = RootCertStore::empty();
    for authority in certificates(field, path)? {
        roots.add(authority).map_err(|error| unusable(field, path, &error))?;
    }
    Ok(roots)
}

pub(crate) fn key(field: &str, path: &Path) -> Result<PrivateKeyDer<'static>, Violation> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unusable(field, path, &error))
}

pub(crate) fn unusable(field: &str, path: &Path, error: &dyn Display) -> Violation {
    let mend = "give a PEM file that this user can read, with no pass phrase";
    Violation::conflict(field, format!("cannot use {}: {error}; {mend}", path.display()))
}
