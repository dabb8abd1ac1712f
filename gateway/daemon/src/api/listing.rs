//! The List methods, page by page (AIP-158).

use mbms_control_api::v1 as api;
use mbms_engine::Name;
use tonic::Status;

use super::ApiService;
use super::resources::{NamedResource, missing};
use crate::catalog::{self, PoolRecord, ResourceCatalog};
use crate::settings::{ClientRights, ClientRole, PoolScope};
use crate::violation::Violation;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1_000;
/// Keeps a page within the 4 MiB that clients take by default.
pub(super) const MAX_PAGE_BYTES: usize = 3 << 20;

/// The resources of one page, and the token of the next.
pub(super) type ResourcePage<T> = (Vec<T>, String);

impl ApiService {
    pub(super) async fn pools(
        &self,
        caller: ClientRights,
        request: api::ListPoolsRequest,
    ) -> Result<ResourcePage<api::Pool>, Status> {
        let query = PageQuery::new(caller, String::new(), request.page_size, &request.page_token)?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let pools = query.pools(&registry.catalog)?.filter(|(_, after)| after.is_empty());
            Ok::<_, Violation>(query.page(pools.map(|(pool, _)| pool.resource.clone())))
        });
        Ok(page.await??)
    }

    pub(super) async fn bearers(
        &self,
        caller: ClientRights,
        request: api::ListBearersRequest,
    ) -> Result<ResourcePage<api::Bearer>, Status> {
        let query = PageQuery::new(caller, request.pool, request.page_size, &request.page_token)?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let catalog = &registry.catalog;
            let bearers = query
                .pools(catalog)?
                .flat_map(|(pool, after)| catalog.bearers_in(&pool.resource.id, after));
            Ok::<_, Violation>(query.page(bearers.map(|bearer| bearer.resource.clone())))
        });
        let (mut bearers, mut token) = page.await??;
        self.add_bearer_status(&mut bearers).await?;
        trim(&mut bearers, &mut token);
        Ok((bearers, token))
    }

    pub(super) async fn tmgis(
        &self,
        caller: ClientRights,
        request: api::ListTmgisRequest,
    ) -> Result<ResourcePage<api::Tmgi>, Status> {
        let query = PageQuery::new(caller, request.pool, request.page_size, &request.page_token)?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let catalog = &registry.catalog;
            let tmgis = query
                .pools(catalog)?
                .flat_map(|(pool, after)| catalog.tmgis_in(&pool.resource.id, after));
            Ok::<_, Violation>(query.page(tmgis.map(|held| held.resource.clone())))
        });
        Ok(page.await??)
    }

    pub(super) async fn keys(
        &self,
        caller: ClientRights,
        request: api::ListKeysRequest,
    ) -> Result<ResourcePage<api::Key>, Status> {
        let query = PageQuery::new(caller, request.pool, request.page_size, &request.page_token)?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let catalog = &registry.catalog;
            let keys = query
                .pools(catalog)?
                .flat_map(|(pool, after)| catalog.keys_in(&pool.resource.id, after));
            Ok::<_, Violation>(query.page(keys.map(|key| super::keys::with_status(key, registry))))
        });
        Ok(page.await??)
    }

    pub(super) async fn groups(
        &self,
        caller: ClientRights,
        request: api::ListGroupsRequest,
    ) -> Result<ResourcePage<api::Group>, Status> {
        let bearer =
            (!request.bearer.is_empty()).then(|| catalog::name(&request.pool, &request.bearer));
        let pool = bearer.as_ref().map_or(request.pool, |bearer| bearer.pool().into());
        let query = PageQuery::new(caller, pool, request.page_size, &request.page_token)?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let catalog = &registry.catalog;
            let Some(bearer) = bearer else {
                let groups = query
                    .pools(catalog)?
                    .flat_map(|(pool, after)| catalog.groups_in(&pool.resource.id, after));
                return Ok(query.page(groups.map(|group| group.resource.unpack())));
            };
            catalog.bearer(&bearer).ok_or_else(|| missing("bearer", "bearer", &bearer))?;
            let mut groups: Vec<_> =
                catalog.groups_on(&bearer).filter(|g| g.spec.name > query.after).collect();
            groups.sort_by_key(|group| &group.spec.name);
            Ok::<_, Violation>(query.page(groups.into_iter().map(|group| group.resource.unpack())))
        });
        let (mut groups, mut token) = page.await??;
        self.add_group_status(&mut groups).await?;
        trim(&mut groups, &mut token);
        Ok((groups, token))
    }

    pub(super) async fn listeners(
        &self,
        caller: ClientRights,
        request: api::ListListenersRequest,
    ) -> Result<ResourcePage<api::Listener>, Status> {
        let api::ListListenersRequest { page_size, page_token, pool, group, user } = request;
        let (group, is_filtered) =
            (catalog::name(&pool, &group), !group.is_empty() || !user.is_empty());
        let query = PageQuery::new(
            caller,
            if is_filtered { group.pool().into() } else { pool },
            page_size,
            &page_token,
        )?;
        let registry = self.registry_for_listing(&query.scope, &query.pool);
        let page = registry.read(move |registry| {
            let catalog = &registry.catalog;
            let pools = query.pools(catalog)?;
            if !is_filtered {
                let listeners =
                    pools.flat_map(|(pool, after)| catalog.listeners_in(&pool.resource.id, after));
                return Ok(query.page(listeners.map(|listener| listener.resource.clone())));
            }
            if !group.id().is_empty() {
                catalog.group(&group).ok_or_else(|| missing("group", "group", &group))?;
            }
            let of_user = catalog.listeners_named(group.pool(), &user);
            let of_group =
                catalog.listeners_of(&group).map(|(name, _)| name).filter(|_| user.is_empty());
            let listeners = of_user
                .chain(of_group)
                .filter(|name| **name > query.after)
                .filter_map(|name| catalog.listener(name));
            let listeners =
                listeners.filter(|listener| group.id().is_empty() || listener.spec.group == group);
            Ok::<_, Violation>(query.page(listeners.map(|listener| listener.resource.clone())))
        });
        let (mut listeners, token) = page.await??;
        self.add_listener_status(&mut listeners).await?;
        Ok((listeners, token))
    }
}

struct PageQuery {
    scope: PoolScope,
    /// Empty for all in the scope.
    pool: String,
    size: usize,
    /// The last resource of the page before.
    after: Name,
}

impl PageQuery {
    fn new(caller: ClientRights, pool: String, size: i32, token: &str) -> Result<Self, Status> {
        if !pool.is_empty() {
            caller.require(ClientRole::Reader, &pool)?;
        }
        let (size, after) = bounds(size, token)?;
        Ok(Self { scope: caller.scope, pool, size, after })
    }

    /// The pools still to be listed, each with the ID after which its resources are.
    fn pools<'a>(
        &'a self,
        catalog: &'a ResourceCatalog,
    ) -> Result<impl Iterator<Item = (&'a PoolRecord, &'a str)>, Violation> {
        if !self.pool.is_empty() && catalog.pool(&self.pool).is_none() {
            return Err(missing("pool", "pool", &catalog::pool_name(&self.pool)));
        }
        Ok(catalog.pools().filter_map(|pool| {
            let id = pool.resource.id.as_str();
            let wanted = self.scope.includes(id) && (self.pool.is_empty() || self.pool == id);
            let after = if id == self.after.pool() { self.after.id() } else { "" };
            (wanted && id >= self.after.pool()).then_some((pool, after))
        }))
    }

    fn page<T: NamedResource>(&self, resources: impl Iterator<Item = T>) -> ResourcePage<T> {
        let mut resources = resources.peekable();
        let (mut page, mut bytes) = (Vec::new(), 0);
        while let Some(resource) =
            resources.next_if(|_| page.len() < self.size && bytes < MAX_PAGE_BYTES)
        {
            bytes += resource.encoded_len();
            page.push(resource);
        }
        let token = page.last().filter(|_| resources.peek().is_some()).map(token_after);
        (page, token.unwrap_or_default())
    }
}

/// Shortens a page that has grown too long with its statuses.
fn trim<T: NamedResource>(page: &mut Vec<T>, token: &mut String) {
    let sizes = page
        .iter()
        .scan(0, |bytes, resource| Some(std::mem::replace(bytes, *bytes + resource.encoded_len())));
    let fitting = sizes.take_while(|&before| before < MAX_PAGE_BYTES).count();
    if fitting < page.len() {
        page.truncate(fitting);
        *token = page.last().map(token_after).unwrap_or_default();
    }
}

/// How many a page holds, and the resource after which it begins.
pub(super) fn bounds(size: i32, token: &str) -> Result<(usize, Name), Violation> {
    let size = match usize::try_from(size) {
        Ok(0) => DEFAULT_PAGE,
        Ok(size) => size.min(MAX_PAGE),
        Err(_) => return Err(Violation::invalid("page_size", "it is negative; give 1 to 1000")),
    };
    let after = if token.is_empty() { Some(Name::new("", "")) } else { parse_token(token) };
    let mend = "give the `next_page_token` of the page before";
    Ok((size, after.ok_or_else(|| Violation::invalid("page_token", mend))?))
}

fn token_after<T: NamedResource>(resource: &T) -> String {
    token(&resource.name())
}

pub(super) fn token(after: &Name) -> String {
    hex::encode(after.to_string())
}

fn parse_token(token: &str) -> Option<Name> {
    let name = String::from_utf8(hex::decode(token).ok()?).ok()?;
    name.split_once('/').map(|(pool, id)| Name::new(pool, id))
}
