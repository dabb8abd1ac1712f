//! Create, Get, Update and Delete, which are the same for every kind of resource.

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use prost_types::FieldMask;
use tonic::Status;
use tracing::info;

use super::vetting::ClusterLookup;
use super::{ApiService, mask};
use crate::catalog::{self, ResourceCatalog};
use crate::registry::CatalogEdit;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::{Violation, ViolationKind, quoted};

pub(super) const MAX_BATCH: usize = 1_000;
/// Keeps the answer to a batch within the 4 MiB that clients take by default.
const MAX_BATCH_BEARERS: usize = 16_384;

/// What can be listed page by page.
pub(super) trait NamedResource: prost::Message + Clone {
    fn name(&self) -> Name;
}

pub(super) trait ApiResource:
    NamedResource + prost::Name + Default + PartialEq + 'static
{
    /// Also the name of its field in requests.
    const KIND: &str;
    /// The field that names it.
    const KEY: &str = "id";
    /// Whether one that comes from the file can be changed only there.
    const IS_FIXED_BY_FILE: bool = true;

    fn origin(&self) -> api::Origin;
    fn find(catalog: &ResourceCatalog, name: &Name) -> Option<Self>;
    /// Validates it, and puts it in the catalog with its output-only fields set afresh.
    fn put(self, origin: api::Origin, edit: &mut CatalogEdit<'_>) -> Result<(), Violation>;
    fn remove(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation>;
    /// After an update has been merged in: brings along the fields that depend on those `given`.
    fn follow_update(&mut self, _given: &Self, _paths: &[String]) {}
    /// Before a repeated Create is compared with `old`: takes over what it cannot have known of.
    fn follow_existing(&mut self, _old: &Self) {}
    /// What putting it, or these of its fields, must know of the pools at other nodes.
    fn lookup(&self, _paths: &[String]) -> ClusterLookup<'_> {
        ClusterLookup::Nothing
    }
}

impl ApiService {
    pub(super) async fn create<T: ApiResource>(
        &self,
        caller: ClientRights,
        resource: Option<T>,
    ) -> Result<T, Status> {
        let resource = required(resource)?;
        caller.require(ClientRole::Writer, resource.name().pool())?;
        let registry = self.registry_for_change(&caller, &resource, &[]).await?;
        let change =
            |edit: &mut CatalogEdit<'_>| create(resource, edit).map_err(|v| v.within(T::KIND));
        let log = move |new: &T| {
            info!(caller = caller.name, "created {} {}", T::KIND, shown::<T>(&new.name()))
        };
        Ok(registry.change(change, log).await?)
    }

    pub(super) async fn create_groups(
        &self,
        caller: ClientRights,
        groups: Vec<api::Group>,
    ) -> Result<Vec<api::Group>, Status> {
        caller.require_role(ClientRole::Writer)?;
        if groups.len() > MAX_BATCH
            || groups.iter().map(|group| group.bearers.len()).sum::<usize>() > MAX_BATCH_BEARERS
        {
            let problem = format!(
                "a batch has at most {MAX_BATCH} groups, on {MAX_BATCH_BEARERS} bearers in all; split it"
            );
            return Err(Violation::invalid("groups", problem).into());
        }
        groups.iter().try_for_each(|group| caller.require(ClientRole::Writer, &group.pool))?;
        let registry = self.registry_for_batch(&caller, &groups);
        let change = |edit: &mut CatalogEdit<'_>| {
            let create = |(index, group)| {
                create(group, edit).map_err(|v| v.within(&format!("groups[{index}]")))
            };
            groups.into_iter().enumerate().map(create).collect()
        };
        let log = move |groups: &Vec<api::Group>| {
            let names: Vec<String> = groups.iter().map(|group| group.name().to_string()).collect();
            info!(caller = caller.name, "created groups {}", names.join(" "));
        };
        Ok(registry.change(change, log).await?)
    }

    pub(super) async fn get<T: ApiResource>(
        &self,
        caller: ClientRights,
        name: Name,
    ) -> Result<T, Status> {
        caller.require(ClientRole::Reader, name.pool())?;
        let registry = self.registry_for(&caller, name.pool());
        Ok(registry.read(move |registry| existing::<T>(&registry.catalog, &name)).await??)
    }

    pub(super) async fn update<T: ApiResource>(
        &self,
        caller: ClientRights,
        new: Option<T>,
        mask: Option<FieldMask>,
    ) -> Result<T, Status> {
        let (new, paths) = (required(new)?, mask.unwrap_or_default().paths);
        let name = new.name();
        caller.require(ClientRole::Writer, name.pool())?;
        let registry = self.registry_for_change(&caller, &new, &paths).await?;
        let fields = if paths.is_empty() { "those set".into() } else { quoted(&paths.join(" ")) };
        let change = move |edit: &mut CatalogEdit<'_>| {
            let within = |violation: Violation| violation.within(T::KIND);
            let mut merged =
                mask::merge(&changeable::<T>(edit.catalog, &name).map_err(within)?, &new, &paths)?;
            merged.follow_update(&new, &paths);
            merged.put(api::Origin::Api, edit).map_err(within)?;
            existing::<T>(edit.catalog, &name)
        };
        let log = move |new: &T| info!(caller = caller.name, %fields, "updated {} {}", T::KIND, shown::<T>(&new.name()));
        Ok(registry.change(change, log).await?)
    }

    pub(super) async fn delete<T: ApiResource>(
        &self,
        caller: ClientRights,
        name: Name,
        allow_missing: bool,
    ) -> Result<(), Status> {
        caller.require(ClientRole::Writer, name.pool())?;
        let registry = self.registry_for(&caller, name.pool());
        let change = move |edit: &mut CatalogEdit<'_>| {
            if !allow_missing || T::find(edit.catalog, &name).is_some() {
                changeable::<T>(edit.catalog, &name)?;
                T::remove(edit.catalog, &name)?;
            }
            Ok(name)
        };
        let log = move |name: &Name| {
            info!(caller = caller.name, "deleted {} {}", T::KIND, shown::<T>(name))
        };
        Ok(registry.change(change, log).await.map(drop)?)
    }
}

/// Creates a resource, or finds that it exists just so.
fn create<T: ApiResource>(mut resource: T, edit: &mut CatalogEdit<'_>) -> Result<T, Violation> {
    let (name, before) = (resource.name(), edit.catalog.savepoint());
    let Some(old) = T::find(edit.catalog, &name) else {
        resource.put(api::Origin::Api, edit)?;
        return existing::<T>(edit.catalog, &name);
    };
    resource.follow_existing(&old);
    let outcome = resource.put(old.origin(), edit);
    let is_same = outcome.is_ok() && T::find(edit.catalog, &name).as_ref() == Some(&old);
    edit.catalog.roll_back(before);
    match outcome {
        _ if is_same => Ok(old),
        Err(violation) if violation.fault == ViolationKind::Invalid => Err(violation),
        _ => {
            let problem =
                format!("{} {} exists, with other fields; update it instead", T::KIND, name.id());
            Err(Violation::new(ViolationKind::Exists, T::KEY, problem))
        }
    }
}

pub(super) fn missing(kind: &str, field: &str, name: &Name) -> Violation {
    let place = if kind == api::Pool::KIND {
        "there is".into()
    } else {
        format!("pool {} has", quoted(name.pool()))
    };
    Violation::missing(field, format!("{place} no {kind} {}", quoted(name.id())))
}

fn existing<T: ApiResource>(catalog: &ResourceCatalog, name: &Name) -> Result<T, Violation> {
    T::find(catalog, name).ok_or_else(|| missing(T::KIND, T::KEY, name))
}

fn changeable<T: ApiResource>(catalog: &ResourceCatalog, name: &Name) -> Result<T, Violation> {
    let resource = existing::<T>(catalog, name)?;
    if T::IS_FIXED_BY_FILE && resource.origin() == api::Origin::File {
        let mend = "change it there, and send the gateway SIGHUP";
        let problem =
            format!("{} {} comes from the configuration file; {mend}", T::KIND, name.id());
        return Err(Violation::conflict("id", problem));
    }
    Ok(resource)
}

fn required<T: ApiResource>(resource: Option<T>) -> Result<T, Violation> {
    resource.ok_or_else(|| Violation::invalid(T::KIND, "it is required"))
}

fn shown<T: ApiResource>(name: &Name) -> String {
    if T::KIND == api::Pool::KIND { name.id().into() } else { name.to_string() }
}

impl NamedResource for api::Pool {
    fn name(&self) -> Name {
        catalog::pool_name(&self.id)
    }
}

impl ApiResource for api::Pool {
    const KIND: &str = "pool";

    fn origin(&self) -> api::Origin {
        self.origin()
    }

    fn find(catalog: &ResourceCatalog, name: &Name) -> Option<Self> {
        catalog.pool(name.id()).map(|pool| pool.resource.clone())
    }

    fn put(self, origin: api::Origin, edit: &mut CatalogEdit<'_>) -> Result<(), Violation> {
        let old = edit.catalog.pool(&self.id);
        let (worker, restart_counter) =
            (old.map(|old| old.worker), old.map_or(0, |old| old.resource.restart_counter));
        edit.catalog.put_pool(
            Self { origin: origin.into(), restart_counter, ..self },
            worker,
            edit.ports,
        )
    }

    fn remove(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation> {
        catalog.remove_pool(name)
    }

    fn lookup(&self, paths: &[String]) -> ClusterLookup<'_> {
        let is_set = paths.is_empty() || paths.iter().any(|path| path == "address" || path == "*");
        if is_set { ClusterLookup::Address(&self.address) } else { ClusterLookup::Nothing }
    }
}

impl NamedResource for api::Bearer {
    fn name(&self) -> Name {
        catalog::name(&self.pool, &self.id)
    }
}

impl ApiResource for api::Bearer {
    const KIND: &str = "bearer";

    fn origin(&self) -> api::Origin {
        self.origin()
    }

    fn find(catalog: &ResourceCatalog, name: &Name) -> Option<Self> {
        catalog.bearer(name).map(|bearer| bearer.resource.clone())
    }

    fn put(self, origin: api::Origin, edit: &mut CatalogEdit<'_>) -> Result<(), Violation> {
        let name = NamedResource::name(&self);
        let old = Self::find(edit.catalog, &name);
        let suspended = old.as_ref().is_some_and(|old| old.suspended);
        let asks_for_tmgi = !self.bmsc.is_empty() && !self.tmgi.is_empty();
        if asks_for_tmgi && old.is_none_or(|old| !old.tmgi.eq_ignore_ascii_case(&self.tmgi)) {
            let held = edit.catalog.tmgi(&catalog::tmgi_name(&self.pool, &self.bmsc, &self.tmgi));
            if !held.is_some_and(|held| {
                held.resource.reserved && held.bearer().is_none_or(|user| user == name)
            }) {
                let problem = "with `bmsc` it must be an unused one from AllocateTmgi; leave it out to get any";
                return Err(Violation::conflict("tmgi", problem));
            }
        }
        edit.catalog.put_bearer(
            Self { origin: origin.into(), status: None, suspended, ..self },
            edit.ports,
        )?;
        edit.catalog.bearer(&name).and_then(|bearer| bearer.host_problem()).map_or(Ok(()), Err)
    }

    fn remove(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation> {
        catalog.remove_bearer(name)
    }

    fn lookup(&self, paths: &[String]) -> ClusterLookup<'_> {
        if paths.is_empty() && !self.bmsc.is_empty() {
            ClusterLookup::Nothing
        } else {
            ClusterLookup::Bearers
        }
    }

    /// A bearer stored by 0.1.0 has the copy without having asked for it.
    fn follow_existing(&mut self, old: &Self) {
        if !old.signalling_bearer.is_empty() {
            self.signalling_copy = self.signalling_copy.or(old.signalling_copy);
        }
    }
}

impl NamedResource for api::Group {
    fn name(&self) -> Name {
        catalog::name(&self.pool, &self.id)
    }
}

impl ApiResource for api::Group {
    const KIND: &str = "group";

    fn origin(&self) -> api::Origin {
        self.origin()
    }

    fn find(catalog: &ResourceCatalog, name: &Name) -> Option<Self> {
        catalog.group(name).map(|group| group.resource.unpack())
    }

    fn put(self, origin: api::Origin, edit: &mut CatalogEdit<'_>) -> Result<(), Violation> {
        let old = Self::find(edit.catalog, &NamedResource::name(&self));
        edit.catalog.put_group(
            Self { origin: origin.into(), status: None, ..self },
            old.as_ref(),
            edit.ports,
        )
    }

    fn remove(catalog: &mut ResourceCatalog, name: &Name) -> Result<(), Violation> {
        catalog.remove_group(name);
        Ok(())
    }

    /// `replay_taken` and `replay_taken_off` are one setting, so the one given replaces the other.
    fn follow_update(&mut self, given: &Self, _: &[String]) {
        if let (Some(merged), Some(given)) = (&mut self.timers, &given.timers)
            && merged.replay_taken_off()
            && merged.replay_taken.is_some()
        {
            (merged.replay_taken, merged.replay_taken_off) =
                (given.replay_taken, given.replay_taken_off);
        }
    }
}
