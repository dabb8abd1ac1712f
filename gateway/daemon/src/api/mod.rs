//! The gRPC service `mbms.v1.Gateway`.

mod access;
mod across;
mod announcement;
mod authority;
mod backup;
mod bearers;
mod calls;
mod errors;
mod events;
mod hub;
mod inspection;
mod keys;
mod listeners;
mod listening;
mod listing;
mod mask;
mod nodes;
mod peers;
mod reports;
mod resources;
mod router;
mod service;
mod socket;
mod status;
mod tls;
mod usage_report;

use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::DESCRIPTORS;
use mbms_control_api::v1::gateway_server::GatewayServer;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

pub(crate) use access::{Client, Gate, Role, Scope};
pub(crate) use hub::Hub;
pub(crate) use peers::Peers;
pub(crate) use service::Api;
pub(crate) use socket::{Endpoint, Socket};
pub(crate) use status::About;
pub(crate) use tls::TlsFiles;

use crate::metrics::Calls;

const MAX_REQUEST_BYTES: usize = 4 << 20;
const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// Finds a peer that has vanished, and frees its watchers.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// The section `[control]`.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) listen: Vec<Endpoint>,
    pub(crate) listen_is_default: bool,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) clients: Vec<Client>,
}

/// Serves the API, with health checks and reflection, until `stop` has come and its calls are over.
pub(crate) async fn serve(
    api: Api,
    sockets: Vec<Socket>,
    calls: Calls,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let (accepted, connections) = mpsc::channel(1);
    let mut accepting = tokio::task::JoinSet::new();
    for socket in sockets {
        accepting.spawn(socket.accept(Arc::clone(&api.gate), accepted.clone()));
    }

    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<GatewayServer<Api>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let connections = ReceiverStream::new(connections).map(Ok::<_, std::io::Error>);
    Server::builder()
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .layer(calls)
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(router::Router::new(api))
        .serve_with_incoming_shutdown(connections, stop)
        .await?;
    Ok(())
}
