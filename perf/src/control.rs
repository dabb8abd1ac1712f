//! Calls to a gateway's API, from the network namespace of the calling thread.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use clap::Args;
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::{connection, pages, v1 as api};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_PAGE: i32 = 1000;

pub(crate) type ControlClient = GatewayClient<Channel>;

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "The gateway's API")]
pub(crate) struct ApiOptions {
    /// The gateway: HOST:PORT or unix:PATH.
    #[arg(long, default_value = "127.0.0.1:50051")]
    server: String,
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

#[derive(Clone)]
pub(crate) struct ApiCaller {
    endpoint: Endpoint,
    pub(crate) server: String,
}

impl ApiCaller {
    pub(crate) fn new(access: &ApiOptions) -> Result<Self> {
        let files = [&access.ca, &access.cert, &access.key].map(Option::as_deref);
        let endpoint = connection::endpoint(&access.server, files, access.server_name.as_deref());
        let endpoint = endpoint.map_err(Error::msg)?.connect_timeout(CONNECT_TIMEOUT);
        Ok(Self { endpoint: endpoint.timeout(CALL_TIMEOUT), server: access.server.clone() })
    }

    /// Without TLS.
    pub(crate) fn plain(server: &str) -> Result<Self> {
        Self::new(&ApiOptions { server: server.into(), ..ApiOptions::default() })
    }

    pub(crate) async fn connect(&self) -> Result<ControlClient> {
        let channel = tokio::time::timeout(CALL_TIMEOUT, self.endpoint.connect()).await;
        let channel = channel.map_err(Error::from).and_then(|it| Ok(it?));
        Ok(GatewayClient::new(channel.map_err(|error| self.unreachable(&error))?))
    }

    /// Connects afresh: the gateway may have restarted, or found its pings unanswered.
    pub(crate) fn call<T>(&self, work: impl AsyncFnOnce(ControlClient) -> Result<T>) -> Result<T> {
        block_on(async { work(self.connect().await?).await })
    }

    pub(crate) fn status(&self) -> Result<api::GatewayStatus> {
        self.call(async |mut client| match client.get_status(api::GetStatusRequest {}).await {
            Ok(status) => Ok(status.into_inner()),
            // Only a status that was made on this side, from a broken connection, has a source.
            Err(status) if std::error::Error::source(&status).is_some() => {
                Err(self.unreachable(&status.into()))
            }
            Err(status) => Err(refused(status)),
        })
    }

    /// The groups of a pool, or with `""` of every pool.
    pub(crate) fn groups(&self, pool: &str) -> Result<Vec<api::Group>> {
        self.call(async |mut client| {
            let fetch = async |page_token| {
                let request = api::ListGroupsRequest {
                    pool: pool.into(),
                    page_token,
                    page_size: LARGEST_PAGE,
                    ..Default::default()
                };
                client.list_groups(request).await.map(tonic::Response::into_inner)
            };
            Ok(pages::all(fetch).await?.groups)
        })
    }

    fn unreachable(&self, error: &Error) -> Error {
        let mend = "check that it runs there (--server); TLS needs --ca, --cert and --key";
        anyhow!("cannot reach a gateway at {}: {}; {mend}", self.server, error.root_cause())
    }
}

/// Runs `work` on a runtime of its own, whose end closes every connection that it made.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub(crate) fn refused(status: Status) -> Error {
    anyhow!("the gateway answered {:?}: {}", status.code(), status.message())
}

/// Where a group receives.
pub(crate) fn address_of(group: &api::Group) -> Result<SocketAddr> {
    Ok(SocketAddr::new(group.address.parse()?, group.port.try_into()?))
}
