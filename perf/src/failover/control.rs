//! What the drill asks of the nodes' APIs.

use std::time::Duration;

use anyhow::{Context, Result};
use mbms_control_api::v1 as api;

use super::network::{self, node_name, pool_id};
use crate::control::{ApiCaller, ControlClient, block_on};
use crate::soak::calls::VoicePath;

/// For calls that must work.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);

pub(super) fn at(node: usize) -> Result<ApiCaller> {
    ApiCaller::plain(&network::api(node).to_string())
}

/// `patience` is one time limit for connecting and all the work.
pub(super) fn call<T>(
    node: usize,
    patience: Duration,
    work: impl AsyncFnOnce(ControlClient) -> Result<T>,
) -> Result<T> {
    let caller = at(node)?;
    let call = async { work(caller.connect().await?).await };
    let outcome = block_on(async { tokio::time::timeout(patience, call).await? });
    outcome.with_context(|| format!("calling {}", node_name(node)))
}

/// The cluster as one node sees it.
pub(super) fn nodes(node: usize) -> Result<Vec<api::Node>> {
    call(node, Duration::from_secs(2), async |mut client| {
        Ok(client.list_nodes(api::ListNodesRequest {}).await?.into_inner().nodes)
    })
}

pub(super) fn drain(through: usize, node: usize, resume: bool, patience: Duration) -> Result<()> {
    call(through, patience, async |mut client| {
        client.drain_node(api::DrainNodeRequest { name: node_name(node), resume }).await?;
        Ok(())
    })
}

/// The TMGI of each bearer that carries a pool's calls; empty for one that is down.
pub(super) fn tmgis(through: usize, pool: usize) -> Result<Vec<String>> {
    call(through, PATIENCE, async |mut client| {
        let mut tmgis = Vec::new();
        for path in [VoicePath::Fixed, VoicePath::Managed] {
            let request = api::GetBearerRequest { id: format!("{path:?}"), pool: pool_id(pool) };
            let bearer = client.get_bearer(request).await?.into_inner();
            tmgis.push(bearer.status.unwrap_or_default().tmgi);
        }
        Ok(tmgis)
    })
}
