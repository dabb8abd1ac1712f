//! The methods that wait for a BM-SC.

use mbms_control_api::v1 as api;
use prost_types::FieldMask;
use tonic::Status;
use tracing::{info, warn};

use super::ApiService;
use super::resources::{ApiResource, NamedResource, missing};
use crate::catalog::{request_of, tmgi_name};
use crate::core_network::ReconcileError;
use crate::registry::CatalogEdit;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::Violation;

impl ApiService {
    pub(super) async fn add_bearer(
        &self,
        caller: ClientRights,
        bearer: Option<api::Bearer>,
    ) -> Result<api::Bearer, Status> {
        let Some(name) =
            bearer.as_ref().filter(|bearer| !bearer.bmsc.is_empty()).map(NamedResource::name)
        else {
            return self.create(caller, bearer).await;
        };
        let api = self.clone();
        to_the_end(async move {
            let old = api.get(caller.clone(), name).await.ok();
            api.activated(api.create(caller, bearer).await?, old).await
        })
        .await
    }

    pub(super) async fn change_bearer(
        &self,
        caller: ClientRights,
        bearer: Option<api::Bearer>,
        mask: Option<FieldMask>,
    ) -> Result<api::Bearer, Status> {
        let api = self.clone();
        to_the_end(async move {
            let name = bearer
                .as_ref()
                .map(NamedResource::name)
                .unwrap_or_else(|| api::Bearer::default().name());
            let old: Option<api::Bearer> = api.get(caller.clone(), name).await.ok();
            let mut new = api.update(caller, bearer, mask).await?;
            if new.bmsc.is_empty() {
                return Ok(new);
            }
            if old.as_ref().map(request_of) != Some(request_of(&new)) {
                return api.activated(new, old).await;
            }
            api.add_bearer_status(std::slice::from_mut(&mut new)).await.map(|()| new)
        })
        .await
    }

    pub(super) async fn allocate(
        &self,
        caller: ClientRights,
        request: api::AllocateTmgiRequest,
    ) -> Result<api::Tmgi, Status> {
        caller.require(ClientRole::Writer, &request.pool)?;
        let registry = self.registry_for(&caller, &request.pool);
        let (client, pool) = (caller.clone(), crate::catalog::name(&request.pool, ""));
        registry.read(move |it| it.catalog.check_stored_identity(&client, pool.pool())).await??;
        let reconciler = self.reconciler.through(registry);
        let tmgi = reconciler.reserve_tmgi(request.pool, request.bmsc).await?;
        info!(
            caller = caller.name,
            "allocated TMGI {}",
            tmgi_name(&tmgi.pool, &tmgi.bmsc, &tmgi.tmgi)
        );
        Ok(tmgi)
    }

    pub(super) async fn release(
        &self,
        caller: ClientRights,
        request: api::ReleaseTmgiRequest,
    ) -> Result<(), Status> {
        caller.require(ClientRole::Writer, &request.pool)?;
        let name = tmgi_name(&request.pool, &request.bmsc, &request.tmgi);
        let registry = self.registry_for(&caller, name.pool());
        let change = move |edit: &mut CatalogEdit<'_>| {
            let Some(mut held) = edit.catalog.tmgi(&name).map(|held| held.resource.clone()) else {
                return if request.allow_missing {
                    Ok(name)
                } else {
                    Err(missing("TMGI", "tmgi", &name))
                };
            };
            if edit.catalog.bearer(&crate::catalog::name(&held.pool, &held.bearer)).is_some() {
                let problem = format!("bearer {} uses it; delete that first", held.bearer);
                return Err(Violation::conflict("tmgi", problem));
            }
            (held.state, held.bearer) = (api::TmgiState::Releasing.into(), String::new());
            edit.catalog.put_tmgi(held).map(|()| name)
        };
        let name = registry
            .change(change, move |name| info!(caller = caller.name, "released TMGI {name}"))
            .await?;
        // A BM-SC that is out of reach is told later, or lets it expire.
        drop(self.reconciler.settle_tmgi(name).await);
        Ok(())
    }

    /// Waits for the BM-SC to take a bearer as it now is, and otherwise puts back the `old` one.
    async fn activated(
        &self,
        mut new: api::Bearer,
        old: Option<api::Bearer>,
    ) -> Result<api::Bearer, Status> {
        let name = new.name();
        let Err(failure) = self.reconciler.settle_bearer(name.clone()).await else {
            return self.add_bearer_status(std::slice::from_mut(&mut new)).await.map(|()| new);
        };
        let (label, cause) = (name.clone(), failure.to_string());
        let undo = move |edit: &mut CatalogEdit<'_>| match old {
            _ if api::Bearer::find(edit.catalog, &name).as_ref() != Some(&new)
                || old.as_ref() == Some(&new) =>
            {
                Ok(())
            }
            Some(old) => edit.catalog.put_bearer(old, edit.ports),
            None => edit.catalog.remove_bearer(&name),
        };
        let log = move |(): &()| info!("undid the change of bearer {label}: {cause}");
        if let Err(refusal) = self.registry.change(undo, log).await {
            warn!(
                "a change of a bearer that its BM-SC has not taken stays, and is tried again: {refusal}"
            );
        }
        Err(failure.into())
    }
}

/// Lets a change be undone even if its caller has stopped waiting.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<T, Status> {
    tokio::spawn(work)
        .await
        .map_err(|_| Status::from(ReconcileError::from(crate::registry::RegistryError::Stopping)))?
}

impl NamedResource for api::Tmgi {
    fn name(&self) -> mbms_engine::Name {
        tmgi_name(&self.pool, &self.bmsc, &self.tmgi)
    }
}
