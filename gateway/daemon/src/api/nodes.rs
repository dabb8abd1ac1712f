//! The methods that concern the nodes of a cluster.

use std::sync::Arc;
use std::time::Duration;

use mbms_control_api::v1 as api;
use tokio::time::{Instant, sleep};
use tonic::{Code, Status};
use tracing::info;

use super::ApiService;
use super::other_nodes::{NodeClients, on_behalf_of};
use crate::catalog::pool_name;
use crate::cluster::ClusterView;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::{Violation, quoted};

/// How long a move waits for the new owner to take changes. A large pool is heard long before that.
const LOADING_PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(50);

impl ApiService {
    pub(super) async fn nodes(&self, caller: ClientRights) -> Result<Vec<api::Node>, Status> {
        let view = self.view().await?;
        Ok(view.nodes.keys().filter_map(|name| shown(&view, name, &caller).ok()).collect())
    }

    pub(super) async fn drain(
        &self,
        caller: ClientRights,
        request: api::DrainNodeRequest,
    ) -> Result<api::Node, Status> {
        caller.require_all()?;
        let (peers, node) =
            (self.in_cluster()?, shown(&*self.view().await?, &request.name, &caller)?);
        if node.name != peers.cluster.name() {
            let answer =
                peers.client(&node, &caller)?.drain_node(on_behalf_of(&caller, request)).await?;
            return Ok(answer.into_inner());
        }
        let is_heir = |other: &api::Node| other.name != node.name && !other.draining;
        let has_heir = self.view().await?.nodes.values().any(|member| is_heir(&member.node));
        if !request.resume && !node.pools.is_empty() && !has_heir {
            let problem = "no other node can take its pools; start one";
            return Err(Violation::conflict("name", problem).into());
        }
        peers.cluster.drain(!request.resume).await.map_err(refusal)?;
        for pool in &node.pools {
            self.wait_until_served(pool, &caller).await?;
        }
        let done = if request.resume { "resumed" } else { "drained" };
        info!(caller = caller.name, "{done} this node");
        shown(&*self.view().await?, &request.name, &caller)
    }

    /// The router has brought the call to the pool's owner.
    pub(super) async fn move_to_node(
        &self,
        caller: ClientRights,
        request: api::MovePoolRequest,
    ) -> Result<api::Pool, Status> {
        caller.require_all()?;
        let (cluster, name) = (&self.in_cluster()?.cluster, crate::catalog::name(&request.id, ""));
        let mut pool: api::Pool = self.get(caller.clone(), pool_name(name.pool())).await?;
        let node = shown(&*self.view().await?, &request.node, &caller)?;
        if node.draining {
            return Err(Violation::conflict("node", "it is drained; resume it first").into());
        }
        if node.name != cluster.name() {
            cluster.move_pool(pool.id.clone(), node.name).await.map_err(refusal)?;
            info!(caller = caller.name, "moved pool {} to node {}", pool.id, request.node);
        }
        self.wait_until_served(&pool.id, &caller).await?;
        self.view().await?;
        self.add_node(&mut pool);
        if pool.node != request.node {
            let problem = "that node could not serve the pool, and its log says why";
            return Err(Violation::conflict("node", problem).into());
        }
        Ok(pool)
    }

    async fn wait_until_served(&self, pool: &str, caller: &ClientRights) -> Result<(), Status> {
        let deadline = Instant::now() + LOADING_PATIENCE;
        loop {
            match self.ask_owner(pool, caller).await {
                Err(status) if status.code() == Code::Unavailable && Instant::now() < deadline => {
                    sleep(RETRY).await
                }
                outcome => return outcome,
            }
        }
    }

    /// An owner holds back any call about a pool until it serves that pool.
    async fn ask_owner(&self, pool: &str, caller: &ClientRights) -> Result<(), Status> {
        let peers = self.in_cluster()?;
        if let Some(owner) = peers.owner_of(pool).await? {
            let any =
                api::ListKeysRequest { pool: pool.into(), page_size: 1, ..Default::default() };
            peers.client(&owner, caller)?.list_keys(on_behalf_of(caller, any)).await?;
        }
        Ok(())
    }

    pub(super) fn add_node(&self, pool: &mut api::Pool) {
        let views = self.other_nodes.as_ref().map(|peers| peers.cluster.views());
        pool.node = views
            .and_then(|views| Some(views.borrow().owners.get(&pool.id)?.node.clone()))
            .unwrap_or_default();
    }

    fn in_cluster(&self) -> Result<&NodeClients, Status> {
        let problem = "this gateway is alone; give its configuration a [cluster] section";
        self.other_nodes.as_ref().ok_or_else(|| Status::failed_precondition(problem))
    }

    async fn view(&self) -> Result<Arc<ClusterView>, Status> {
        let view = self.in_cluster()?.cluster.look().await;
        view.map_err(|failure| Status::unavailable(failure.to_string()))
    }
}

fn shown(view: &ClusterView, name: &str, caller: &ClientRights) -> Result<api::Node, Status> {
    caller.require_role(ClientRole::Reader)?;
    let missing =
        || Violation::missing("node", format!("no running node is named {}", quoted(name)));
    let pools = view.pools_of(name).filter(|pool| caller.scope.includes(pool)).cloned().collect();
    Ok(api::Node { pools, ..view.nodes.get(name).ok_or_else(missing)?.node.clone() })
}

fn refusal(problem: anyhow::Error) -> Status {
    Status::unavailable(format!("{problem:#}"))
}
