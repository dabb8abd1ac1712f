//! Calls to the gateways' APIs, from the namespace of the calling thread.

use std::time::Duration;

use anyhow::{Context, Result};
use mbms_control_api::v1 as api;
use mbms_control_api::v1::gateway_client::GatewayClient;
use tokio::runtime::Builder;
use tonic::transport::{Channel, Endpoint};

use super::network::{self, node_name, pool_id};

pub(super) type Client = GatewayClient<Channel>;

/// For calls that must work.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);

/// Connects afresh, since the node may be another process by now.
pub(super) fn call<T>(
    node: usize,
    patience: Duration,
    work: impl AsyncFnOnce(Client) -> Result<T>,
) -> Result<T> {
    let endpoint = Endpoint::from_shared(format!("http://{}", network::api(node)))?;
    let call = async { work(GatewayClient::new(endpoint.connect().await?)).await };
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async { tokio::time::timeout(patience, call).await? });
    outcome.with_context(|| format!("calling {}", node_name(node)))
}

/// The cluster as one node sees it.
pub(super) fn nodes(node: usize) -> Result<Vec<api::Node>> {
    call(node, Duration::from_secs(2), async |mut client| {
        Ok(client.list_nodes(api::ListNodesRequest {}).await?.into_inner().nodes)
    })
}

pub(super) fn drain(through: usize, node: usize, resume: bool) -> Result<()> {
    call(through, PATIENCE, async |mut client| {
        client.drain_node(api::DrainNodeRequest { name: node_name(node), resume }).await?;
        Ok(())
    })
}

pub(super) fn groups(through: usize, pool: usize) -> Result<Vec<api::Group>> {
    call(through, PATIENCE, async |mut client| {
        let mut request = api::ListGroupsRequest { pool: pool_id(pool), ..Default::default() };
        let mut groups = Vec::new();
        loop {
            let page = client.list_groups(request.clone()).await?.into_inner();
            groups.extend(page.groups);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                return Ok(groups);
            }
        }
    })
}

/// The TMGI of each of a pool's bearers; empty for one that is down.
pub(super) fn tmgis(through: usize, pool: usize) -> Result<Vec<String>> {
    call(through, PATIENCE, async |mut client| {
        let request = api::ListBearersRequest { pool: pool_id(pool), ..Default::default() };
        let bearers = client.list_bearers(request).await?.into_inner().bearers;
        Ok(bearers.into_iter().map(|bearer| bearer.status.unwrap_or_default().tmgi).collect())
    })
}
