//! The gRPC service `mbms.v1.Gateway`.

mod access;
mod announcement;
mod authority;
mod backup;
mod bearers;
mod calls;
mod cluster_wide;
mod connection;
mod errors;
mod event_relay;
mod inspection;
mod keys;
mod listeners;
mod listening;
mod listing;
mod mask;
mod new_settings;
mod nodes;
mod other_nodes;
mod reports;
mod resources;
mod router;
mod service;
mod shares;
mod socket;
mod status;
mod usage_report;
mod vetting;
mod watchers;

use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::DESCRIPTORS;
use mbms_control_api::v1::gateway_server::GatewayServer;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

pub(crate) use access::AccessControl;
pub(crate) use other_nodes::NodeClients;
pub(crate) use service::ApiService;
pub(crate) use socket::ApiSocket;
pub(crate) use status::GatewayInfo;
pub(crate) use vetting::SharedLimits;

use crate::call_counts::RpcCounts;

const MAX_REQUEST_BYTES: usize = 4 << 20;
const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// Finds a peer that has vanished, and frees its watchers.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Serves the API, with health checks and reflection, until `stop` has come and its calls are over.
pub(crate) async fn serve(
    api: ApiService,
    sockets: Vec<ApiSocket>,
    calls: RpcCounts,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let (accepted, connections) = mpsc::channel(1);
    let mut accepting = tokio::task::JoinSet::new();
    for socket in sockets {
        accepting.spawn(socket.accept(Arc::clone(&api.access), accepted.clone()));
    }

    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<GatewayServer<ApiService>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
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
        .add_service(router::ApiRouter::new(api))
        .serve_with_incoming_shutdown(connections, stop)
        .await?;
    Ok(())
}
