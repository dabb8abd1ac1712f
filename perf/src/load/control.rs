//! The connection to a gateway's API.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::Args;
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::v1::{GatewayStatus, GetStatusRequest};
use tokio::runtime::{Builder, Runtime};
use tonic::Status;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Uri};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Client = GatewayClient<Channel>;

#[derive(Debug, Args)]
#[command(next_help_heading = "The gateway's API")]
pub(super) struct Access {
    /// The gateway: HOST:PORT or unix:PATH.
    #[arg(long, default_value = "127.0.0.1:50051")]
    pub(super) server: String,
    /// The authority that signed the gateway's certificate, as PEM. Turns mutual TLS on.
    #[arg(long, value_name = "FILE", requires_all = ["cert", "key"])]
    ca: Option<PathBuf>,
    /// This client's certificate, as PEM.
    #[arg(long, value_name = "FILE", requires = "ca")]
    cert: Option<PathBuf>,
    /// This client's private key, as PEM.
    #[arg(long, value_name = "FILE", requires = "ca")]
    key: Option<PathBuf>,
    /// The name in the gateway's certificate, if it is not the host of --server.
    #[arg(long, value_name = "NAME", requires = "ca")]
    server_name: Option<String>,
}

pub(super) struct Control {
    runtime: Runtime,
    endpoint: Endpoint,
    server: String,
}

impl Control {
    pub(super) fn new(access: &Access) -> Result<Self> {
        let endpoint = access.endpoint()?.connect_timeout(CONNECT_TIMEOUT).timeout(CALL_TIMEOUT);
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, endpoint, server: access.server.clone() })
    }

    /// Connects afresh, since nothing answers a connection's pings while traffic runs.
    pub(super) fn call<T>(&self, work: impl AsyncFnOnce(Client) -> Result<T>) -> Result<T> {
        self.runtime.block_on(async {
            let channel = tokio::time::timeout(CALL_TIMEOUT, self.endpoint.connect()).await;
            let channel = channel.map_err(anyhow::Error::from).and_then(|it| Ok(it?));
            work(GatewayClient::new(channel.map_err(|error| self.unreachable(&error))?)).await
        })
    }

    pub(super) fn status(&self) -> Result<GatewayStatus> {
        self.call(async |mut client| match client.get_status(GetStatusRequest {}).await {
            Ok(status) => Ok(status.into_inner()),
            // Only a status that was made on this side, from a broken connection, has a source.
            Err(status) if std::error::Error::source(&status).is_some() => {
                Err(self.unreachable(&status.into()))
            }
            Err(status) => Err(refused(status)),
        })
    }

    fn unreachable(&self, error: &anyhow::Error) -> anyhow::Error {
        let mend = "check that it runs there (--server); TLS needs --ca, --cert and --key";
        anyhow!("cannot reach a gateway at {}: {}; {mend}", self.server, error.root_cause())
    }
}

pub(super) fn refused(status: Status) -> anyhow::Error {
    anyhow!("the gateway answered {:?}: {}", status.code(), status.message())
}

impl Access {
    pub(super) fn plain(server: &str) -> Self {
        Self { server: server.into(), ca: None, cert: None, key: None, server_name: None }
    }

    fn endpoint(&self) -> Result<Endpoint> {
        let server = &self.server;
        let malformed =
            || anyhow!("--server: {server:?} is not an address; give HOST:PORT or unix:PATH");
        if server.starts_with("unix:") {
            return Endpoint::from_shared(server.clone()).map_err(|_| malformed());
        }
        let scheme = if self.ca.is_some() { "https" } else { "http" };
        let uri = Uri::builder().scheme(scheme).authority(&**server).path_and_query("/").build();
        let uri = uri.ok().filter(|uri| uri.port().is_some()).ok_or_else(malformed)?;
        let (Some(ca), Some(cert), Some(key)) = (&self.ca, &self.cert, &self.key) else {
            return Ok(uri.into());
        };
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let tls = ClientTlsConfig::new()
            .domain_name(self.server_name.as_deref().unwrap_or(host))
            .ca_certificate(Certificate::from_pem(read("--ca", ca)?))
            .identity(Identity::from_pem(read("--cert", cert)?, read("--key", key)?));
        (Endpoint::from(uri).tls_config(tls))
            .context("cannot set up TLS; check that --ca, --cert and --key are PEM, and match")
    }
}

fn read(flag: &str, path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("{flag}: cannot read {}", path.display()))
}
