//! Mutual TLS.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::rig::{Gateway, assert_fails, success};

#[test]
fn a_certificate_gives_its_role_and_no_more() {
    let directory = TempDir::new().unwrap();
    let path = |name: &str| directory.path().join(name);
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    fs::write(path("ca.pem"), authority.pem()).unwrap();
    for (file, name) in [("gateway", "127.0.0.1"), ("client", "monitor.example.org")] {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([name.into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        let certificate = params.signed_by(&key, &authority).unwrap();
        fs::write(path(&format!("{file}.pem")), certificate.pem()).unwrap();
        fs::write(path(&format!("{file}.key")), key.serialize_pem()).unwrap();
    }
    let gateway = Gateway::with_control(&format!(
        "listen = '127.0.0.1:0'\n\
         tls = {{ certificate = {:?}, key = {:?}, client_ca = {:?} }}\n\
         client = [{{ name = 'monitor.example.org', role = 'reader', pools = ['*'] }}]",
        path("gateway.pem"),
        path("gateway.key"),
        path("ca.pem"),
    ));
    let as_reader = |line: &str| {
        let files =
            [("MBMS_CA", "ca.pem"), ("MBMS_CERT", "client.pem"), ("MBMS_KEY", "client.key")];
        let mut command = gateway.command(line);
        command.envs(files.map(|(variable, file)| (variable, path(file))));
        command
    };

    assert!(success(&mut as_reader("pool list")).contains("default"));
    assert_fails(&mut as_reader("pool create city"), 8, "needs a writer");
    assert_fails(&mut as_reader("capture --group fire"), 8, "needs a writer");
    assert_fails(&mut as_reader("status --server-name other.example.org"), 3, "not valid for name");
    assert_fails(as_reader("status --key").arg(path("gateway.key")), 2, "cannot set up TLS");
    assert_fails(&mut gateway.command("status"), 3, "TLS needs --ca, --cert and --key");
}
