//! The way to a gateway, from the flags that `mbmsctl` and `mbms-perf` share.

use std::error::Error;
use std::path::Path;
use std::{fs, iter};

use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, Uri};

/// The endpoint for `--server` and `--server-name`. The files are `--ca`, `--cert` and `--key`.
pub fn endpoint(
    server: &str,
    tls_files: [Option<&Path>; 3],
    server_name: Option<&str>,
) -> Result<Endpoint, String> {
    let malformed = || {
        let mend = "give the form 127.0.0.1:50051 or unix:/run/mbms/control.sock";
        format!("--server: {server:?} is not an address; {mend}")
    };
    // A Unix socket never has TLS, whatever the environment holds for other gateways.
    if server.starts_with("unix:") {
        return Endpoint::from_shared(server.to_owned()).map_err(|_| malformed());
    }
    let tls = tls(tls_files)?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let uri = Uri::builder().scheme(scheme).authority(server).path_and_query("/").build();
    let uri = uri.ok().filter(|uri| uri.port().is_some()).ok_or_else(malformed)?;
    let Some(tls) = tls else { return Ok(uri.into()) };
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let tls = tls.domain_name(server_name.unwrap_or(host));
    Endpoint::from(uri).tls_config(tls).map_err(|error| {
        let mend = "check that --ca, --cert and --key are PEM, and the key is the certificate's";
        format!("cannot set up TLS: {}; {mend}", root_cause(&error))
    })
}

/// The innermost error; those around it say little more than "transport error".
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}

fn tls(files: [Option<&Path>; 3]) -> Result<Option<ClientTlsConfig>, String> {
    let read = |flag: &str, path: &Path| {
        fs::read(path).map_err(|error| format!("{flag}: cannot read {}: {error}", path.display()))
    };
    match files {
        [None, None, None] => Ok(None),
        [Some(ca), Some(cert), Some(key)] => {
            let authority = Certificate::from_pem(read("--ca", ca)?);
            let identity = Identity::from_pem(read("--cert", cert)?, read("--key", key)?);
            Ok(Some(ClientTlsConfig::new().ca_certificate(authority).identity(identity)))
        }
        _ => Err("TLS is mutual; give all of --ca, --cert and --key, or none".into()),
    }
}
