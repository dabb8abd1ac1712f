//! The methods that only listeners have.

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use tonic::Status;
use tracing::info;

use super::ApiService;
use super::resources::{ApiResource, MAX_BATCH, NamedResource, missing};
use crate::catalog::{self, ResourceCatalog, listener_name};
use crate::registry::CatalogEdit;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::Violation;

impl ApiService {
    pub(super) async fn put_listeners(
        &self,
        caller: ClientRights,
        listeners: Vec<api::Listener>,
    ) -> Result<Vec<api::Listener>, Status> {
        caller.require_role(ClientRole::Writer)?;
        check_batch("listeners", listeners.len())?;
        listeners
            .iter()
            .try_for_each(|listener| caller.require(ClientRole::Writer, &listener.pool))?;
        let registry = self.registry_for_batch(&caller, &listeners);
        let change = |edit: &mut CatalogEdit<'_>| {
            let put = |(index, listener): (usize, api::Listener)| {
                let name = listener.name();
                listener
                    .put(api::Origin::Api, edit)
                    .map_err(|v| v.within(&format!("listeners[{index}]")))?;
                Ok(api::Listener::find(edit.catalog, &name).unwrap_or_default())
            };
            listeners.into_iter().enumerate().map(put).collect()
        };
        let log = move |listeners: &Vec<api::Listener>| {
            let names: Vec<String> =
                listeners.iter().map(|listener| listener.name().to_string()).collect();
            info!(caller = caller.name, "put listeners {}", names.join(" "));
        };
        Ok(registry.change(change, log).await?)
    }

    pub(super) async fn remove_listeners(
        &self,
        caller: ClientRights,
        request: api::BatchRemoveListenersRequest,
    ) -> Result<(), Status> {
        let api::BatchRemoveListenersRequest { group, pool, users } = request;
        caller.require(ClientRole::Writer, &pool)?;
        check_batch("users", users.len())?;
        let registry = self.registry_for(&caller, &pool).costing(users.len());
        let change = move |edit: &mut CatalogEdit<'_>| {
            let name = catalog::name(&pool, &group);
            edit.catalog.group(&name).ok_or_else(|| missing("group", "group", &name))?;
            let mut names: Vec<Name> =
                users.iter().map(|user| listener_name(&pool, &group, user)).collect();
            names.retain(|name| edit.catalog.listener(name).is_some());
            names.iter().for_each(|name| edit.catalog.remove_listener(name));
            Ok(names.iter().map(Name::to_string).collect::<Vec<_>>().join(" "))
        };
        let log = move |names: &String| info!(caller = caller.name, "removed listeners {names}");
        Ok(registry.change(change, log).await.map(drop)?)
    }
}

fn check_batch(field: &str, size: usize) -> Result<(), Violation> {
    if size <= MAX_BATCH {
        return Ok(());
    }
    Err(Violation::invalid(field, format!("a batch has at most {MAX_BATCH}; split it")))
}

impl NamedResource for api::Listener {
    fn name(&self) -> Name {
        listener_name(&self.pool, &self.group, &self.user)
    }
}

impl ApiResource for api::Listener {
    const KIND: &str = "listener";
    const KEY: &str = "user";
    const IS_FIXED_BY_FILE: bool = false;

    fn origin(&self) -> api::Origin {
        self.origin()
    }

    fn find(catalog: &ResourceCatalog, name: &Name) -> Option<Self> {
        catalog.listener(name).map(|listener| listener.resource.clone())
    }

    fn put(self, origin: api::Origin, edit: &mut CatalogEdit<'_>) -> Result<(), Violation> {
        let report_time = Self::find(edit.catalog, &self.name()).and_then(|old| old.report_time);
        edit.catalog.put_listener(Self { origin: origin.into(), status: None, report_time, ..self })
    }

    fn remove(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation> {
        catalog.remove_listener(name);
        Ok(())
    }

    /// The server vouches for the bearers that it gives.
    fn follow_update(&mut self, given: &Self, paths: &[String]) {
        if paths.iter().any(|path| path == "bearers")
            || paths.is_empty() && !given.bearers.is_empty()
        {
            self.reported_bearers.clone_from(&given.reported_bearers);
        }
    }
}
