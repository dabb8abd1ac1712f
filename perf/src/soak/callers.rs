//! The soak's API callers, and their record of what the gateway has promised them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use mbms_control_api::v1::gateway_client::GatewayClient;
use mbms_control_api::v1::{self as api, WorkerStatus};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tonic::transport::{Channel, Endpoint};

use super::calls::{GROUPS, Path};
use super::findings::Invariant;
use super::setup;
use super::signalling::Breach;
use super::traffic::Place;

const TIMEOUT: Duration = Duration::from_secs(30);
/// How many groups come and go.
pub(super) const NAMES: usize = 16;

/// Each group's URI, or `None` if it was deleted. A call that fails promises nothing.
pub(super) type Promises = BTreeMap<String, Option<String>>;

pub(super) struct Callers {
    runtime: Runtime,
    endpoint: Endpoint,
    server: SocketAddr,
    promises: Promises,
    turn: usize,
    pub(super) answered: u64,
    pub(super) refused: u64,
}

impl Callers {
    pub(super) fn new(endpoint: &str, server: SocketAddr) -> Result<Self> {
        let endpoint = Endpoint::from_shared(endpoint.to_owned())?.timeout(TIMEOUT);
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let promises = Promises::new();
        Ok(Self { runtime, endpoint, server, promises, turn: 0, answered: 0, refused: 0 })
    }

    /// Connects afresh, since the gateway may be another process by now.
    fn call<T>(&self, work: impl AsyncFnOnce(GatewayClient<Channel>) -> Result<T>) -> Result<T> {
        let call = async { work(GatewayClient::new(self.endpoint.connect().await?)).await };
        let result = self.runtime.block_on(call);
        self.hang_up();
        result
    }

    /// A connection closes only when its tasks get to run.
    fn hang_up(&self) {
        self.runtime.block_on(async { tokio::time::sleep(Duration::from_millis(2)).await });
    }

    pub(super) fn workers(&self) -> Result<Vec<WorkerStatus>> {
        self.call(async |mut client| {
            Ok(client.get_status(api::GetStatusRequest {}).await?.into_inner().workers)
        })
    }

    fn groups(&self) -> Result<Vec<api::Group>> {
        self.call(async |mut client| {
            Ok(client.list_groups(api::ListGroupsRequest::default()).await?.into_inner().groups)
        })
    }

    pub(super) fn places(&self) -> Result<Vec<Place>> {
        let groups = self.groups()?;
        let place = |id: String| {
            Place::of(groups.iter().find(|it| it.id == id).context("a group is missing")?)
        };
        (0..GROUPS).map(setup::group_id).map(place).collect()
    }

    /// Up to [`NAMES`] callers at once each watch events, create or delete a group on a bearer
    /// that carries calls, and hang up. Returns the failures.
    pub(super) fn churn(&mut self, callers: usize) -> Vec<anyhow::Error> {
        let mut running = JoinSet::new();
        for turn in self.turn..self.turn + callers {
            let id = format!("churn-{}", turn % NAMES);
            let is_absent = self.promises.remove(&id) == Some(None);
            let uri = is_absent.then(|| format!("sip:{turn}@soak.invalid"));
            let change = change(self.endpoint.clone(), self.server, id, uri);
            running.spawn_on(change, self.runtime.handle());
        }
        self.turn += callers;
        let mut failures = Vec::new();
        for outcome in self.runtime.block_on(running.join_all()) {
            match outcome {
                Ok(promise) => self.promises.extend([promise]),
                Err(error) => failures.push(error),
            }
        }
        self.hang_up();
        self.refused += failures.len() as u64;
        self.answered += (callers - failures.len()) as u64;
        failures
    }

    pub(super) fn audit(&self) -> Result<Option<Breach>> {
        Ok(broken_promise(&self.promises, &self.groups()?))
    }
}

async fn change(
    endpoint: Endpoint,
    server: SocketAddr,
    id: String,
    uri: Option<String>,
) -> Result<(String, Option<String>)> {
    let mut client = GatewayClient::new(endpoint.connect().await?);
    let _watch = client.watch_events(api::WatchEventsRequest::default()).await?;
    if let Some(uri) = uri.clone() {
        let (bearers, server) = (vec![format!("{:?}", Path::Fixed)], vec![server.to_string()]);
        let group = api::Group { id: id.clone(), uri, bearers, server, ..Default::default() };
        client.create_group(api::CreateGroupRequest { group: Some(group) }).await?;
    } else {
        let (id, pool) = (id.clone(), String::new());
        client.delete_group(api::DeleteGroupRequest { id, pool, allow_missing: true }).await?;
    }
    Ok((id, uri))
}

pub(super) fn broken_promise(promises: &Promises, groups: &[api::Group]) -> Option<Breach> {
    promises.iter().find_map(|(id, promised)| {
        let found = groups.iter().find(|group| group.id == *id).map(|group| &group.uri);
        let what = || (Invariant::Durability, format!("{id} is {found:?}, not {promised:?}"));
        (found != promised.as_ref()).then(what)
    })
}

pub(super) fn miscount(workers: &[WorkerStatus]) -> Option<Breach> {
    workers.iter().find_map(|WorkerStatus { received, forwarded, dropped, .. }| {
        let what = || format!("received {received}, forwarded {forwarded}, dropped {dropped:?}");
        let is_off = *received != forwarded + dropped.values().sum::<u64>();
        is_off.then(|| (Invariant::Accounting, what()))
    })
}
