//! The methods for SRTCP keys. A secret is no part of the resource, so nothing can return it.

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use tonic::Status;
use tracing::info;

use super::ApiService;
use super::resources::{NamedResource, missing};
use crate::catalog::{self, KeyRecord};
use crate::registry::{CatalogEdit, ResourceRegistry};
use crate::settings::{ClientRights, ClientRole};
use crate::store::StoreError;
use crate::violation::{Violation, ViolationKind};

impl ApiService {
    pub(super) async fn add_key(
        &self,
        caller: ClientRights,
        request: api::CreateKeyRequest,
    ) -> Result<api::Key, Status> {
        let key = request.key.ok_or_else(|| Violation::invalid("key", "it is required"))?;
        let master = catalog::master(request.secret.unwrap_or_default(), key.mki);
        caller.require(ClientRole::Writer, &key.pool)?;
        let registry = self.registry_for(&caller, &key.pool);
        let (name, master) = (key.name(), master.map_err(|violation| violation.within("secret"))?);
        let change = move |edit: &mut CatalogEdit<'_>| {
            if !edit.can_store_secrets {
                return Err(Violation::conflict("secret", StoreError::NoKeyFile));
            }
            let fingerprint = format!("{:032x}", master.fingerprint());
            let old = edit.catalog.key(&name).map(|old| &old.resource);
            if old.is_some_and(|old| (old.mki, &old.fingerprint) != (key.mki, &fingerprint)) {
                let problem = format!(
                    "key {} exists, with another `mki` or secret; use another ID",
                    name.id()
                );
                return Err(Violation::new(ViolationKind::Exists, "key.id", problem));
            }
            // This also gives back its secret to a key that has lost it.
            let origin = old.map_or(api::Origin::Api.into(), |old| old.origin);
            edit.catalog
                .put_key(api::Key { origin, ..key }, Some(master))
                .map_err(|v| v.within("key"))?;
            edit.catalog
                .key(&name)
                .map(|new| new.resource.clone())
                .ok_or_else(|| missing("key", "id", &name))
        };
        let log = move |new: &api::Key| info!(caller = caller.name, "created key {}", new.name());
        Ok(registry.change(change, log).await?)
    }

    pub(super) async fn key(&self, caller: ClientRights, name: Name) -> Result<api::Key, Status> {
        caller.require(ClientRole::Reader, name.pool())?;
        let registry = self.registry_for(&caller, name.pool());
        let read = move |registry: &ResourceRegistry| {
            registry
                .catalog
                .key(&name)
                .map(|key| with_status(key, registry))
                .ok_or_else(|| missing("key", "id", &name))
        };
        Ok(registry.read(read).await??)
    }

    pub(super) async fn remove_key(
        &self,
        caller: ClientRights,
        name: Name,
        allow_missing: bool,
    ) -> Result<(), Status> {
        caller.require(ClientRole::Writer, name.pool())?;
        let registry = self.registry_for(&caller, name.pool());
        let change = move |edit: &mut CatalogEdit<'_>| match edit
            .catalog
            .key(&name)
            .map(|key| key.resource.origin())
        {
            None if allow_missing => Ok(name),
            None => Err(missing("key", "id", &name)),
            Some(api::Origin::File) => Err(Violation::conflict(
                "id",
                "it comes from the configuration file; remove it there, and send the gateway SIGHUP",
            )),
            Some(_) => edit.catalog.remove_key(&name).map(|()| name),
        };
        let log = move |name: &Name| info!(caller = caller.name, "deleted key {name}");
        Ok(registry.change(change, log).await.map(drop)?)
    }
}

pub(super) fn with_status(key: &KeyRecord, registry: &ResourceRegistry) -> api::Key {
    let left = key.master.as_ref().map(|master| registry.indexes_left(master));
    let problem = match left {
        None => "its secret cannot be read; create it again",
        Some(0) => "its SRTCP indexes are running out; replace it",
        Some(_) => "",
    };
    api::Key { indexes_left: left.unwrap_or(0), problem: problem.into(), ..key.resource.clone() }
}

impl NamedResource for api::Key {
    fn name(&self) -> Name {
        catalog::name(&self.pool, &self.id)
    }
}
