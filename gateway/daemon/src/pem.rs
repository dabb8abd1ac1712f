//! Certificates and keys in files, for TLS in either direction.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::violation::Violation;
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::extensions::GeneralName;
use zeroize::Zeroizing;

/// Many times a distribution's whole bundle of authorities.
const MAX_BYTES: u64 = 4 << 20;

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange, and builds in seconds")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub(crate) fn certificates(
    field: &str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, Violation> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(field, path)?).collect();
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
    PrivateKeyDer::from_pem_slice(&read(field, path)?)
        .map_err(|error| unusable(field, path, &error))
}

fn read(field: &str, path: &Path) -> Result<Zeroizing<Vec<u8>>, Violation> {
    let mut bytes = Zeroizing::new(Vec::new());
    match File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= MAX_BYTES => Ok(bytes),
        Ok(_) => Err(unusable(field, path, &"a PEM file is at most 4 MiB")),
        Err(error) => Err(unusable(field, path, &error)),
    }
}

pub(crate) fn unusable(field: &str, path: &Path, error: &dyn Display) -> Violation {
    let mend = "give a PEM file that this user can read, with no pass phrase";
    Violation::conflict(field, format!("cannot use {}: {error}; {mend}", path.display()))
}

/// When the next of these certificates expires after `now`, in Unix time.
pub(crate) fn next_expiry(chain: &[CertificateDer<'_>], now: i64) -> i64 {
    let parsed = chain.iter().filter_map(|it| x509_parser::parse_x509_certificate(it).ok());
    let ends = parsed.map(|(_, certificate)| certificate.validity().not_after.timestamp());
    ends.filter(|&end| end >= now).min().unwrap_or(i64::MAX)
}

/// The names that a certificate bears: its DNS, URI and e-mail names, then its common names.
pub(crate) fn names(certificate: &CertificateDer<'_>) -> Vec<String> {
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
