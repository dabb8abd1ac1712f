//! A certificate authority, and clients that bear its certificates.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::client::Client;
use crate::rig::PATIENCE;

pub(crate) const GATEWAY: &str = "gateway.example.org";

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// All have the same name, so that only their keys tell them apart.
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// Writes the files of a gateway that bears this authority's certificate, and trusts it alone.
    pub(crate) fn install(&self, directory: &Path) {
        self.install_for(directory, &[GATEWAY]);
    }

    /// The same, for a host with these names or addresses.
    pub(crate) fn install_for(&self, directory: &Path, names: &[&str]) {
        let (certificate, key) = self.sign(params("gateway", names));
        for (name, pem) in [("own.pem", certificate), ("own.key", key), ("ca.pem", self.0.pem())] {
            fs::write(directory.join(name), pem).unwrap();
        }
    }

    pub(crate) fn identity(&self, params: CertificateParams) -> Identity {
        let (certificate, key) = self.sign(params);
        Identity::from_pem(certificate, key)
    }

    /// A client that trusts this authority, and bears `identity`.
    pub(crate) fn client_as(&self, place: &str, identity: Option<Identity>) -> Client {
        let trust = Certificate::from_pem(self.0.pem());
        let mut tls = ClientTlsConfig::new().domain_name(GATEWAY).ca_certificate(trust);
        if let Some(identity) = identity {
            tls = tls.identity(identity);
        }
        let endpoint = Endpoint::from_shared(format!("https://{place}")).unwrap();
        Client(endpoint.timeout(PATIENCE).tls_config(tls).unwrap().connect_lazy())
    }

    pub(crate) fn client(&self, place: &str, name: &str) -> Client {
        self.client_as(place, Some(self.identity(params(name, &[]))))
    }

    fn sign(&self, params: CertificateParams) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem())
    }
}

pub(crate) fn params(common_name: &str, dns_names: &[&str]) -> CertificateParams {
    let dns_names = Vec::from_iter(dns_names.iter().map(ToString::to_string));
    let mut params = CertificateParams::new(dns_names).unwrap();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}
