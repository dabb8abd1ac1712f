//! The soak's API callers, and their record of what the gateway has promised them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use mbms_control_api::v1::{self as api, WorkerStatus};
use tokio::task::JoinSet;

use super::calls::{GROUPS, VoicePath};
use super::findings::SoakInvariant;
use super::setup;
use super::signalling::InvariantBreach;
use super::traffic::GroupPorts;
use crate::control::{self, ApiCaller};

/// How many groups come and go.
pub(super) const NAMES: usize = 16;

/// Each group's URI, or `None` if it was deleted. A call that fails promises nothing.
pub(super) type AckedChanges = BTreeMap<String, Option<String>>;
/// One entry of those.
type AckedChange = (String, Option<String>);

pub(super) struct SoakApiCallers {
    control: ApiCaller,
    server: SocketAddr,
    promises: AckedChanges,
    turn: usize,
    pub(super) answered: u64,
    pub(super) refused: u64,
}

impl SoakApiCallers {
    pub(super) fn new(control: ApiCaller, server: SocketAddr) -> Self {
        Self { control, server, promises: AckedChanges::new(), turn: 0, answered: 0, refused: 0 }
    }

    pub(super) fn workers(&self) -> Result<Vec<WorkerStatus>> {
        Ok(self.control.status()?.workers)
    }

    pub(super) fn places(&self) -> Result<Vec<GroupPorts>> {
        let groups = self.control.groups("")?;
        let place = |id: String| {
            GroupPorts::of(groups.iter().find(|it| it.id == id).context("a group is missing")?)
        };
        (0..GROUPS).map(setup::group_id).map(place).collect()
    }

    /// Up to [`NAMES`] callers at once each watch events, create or delete a group on a bearer
    /// that carries calls, and hang up. Returns the failures.
    pub(super) fn churn(&mut self, callers: usize) -> Vec<anyhow::Error> {
        let changes = (self.turn..self.turn + callers).map(|turn| {
            let id = format!("churn-{}", turn % NAMES);
            let is_absent = self.promises.remove(&id) == Some(None);
            let uri = is_absent.then(|| format!("sip:{turn}@soak.invalid"));
            change(self.control.clone(), self.server, (id, uri))
        });
        let outcomes =
            control::block_on(async { Ok(JoinSet::from_iter(changes).join_all().await) });
        self.turn += callers;
        let mut failures = Vec::new();
        for outcome in outcomes.unwrap_or_else(|error| vec![Err(error)]) {
            match outcome {
                Ok(promise) => self.promises.extend([promise]),
                Err(error) => failures.push(error),
            }
        }
        self.refused += failures.len() as u64;
        self.answered += (callers - failures.len()) as u64;
        failures
    }

    pub(super) fn audit(&self) -> Result<Option<InvariantBreach>> {
        Ok(broken_promise(&self.promises, &self.control.groups("")?))
    }
}

async fn change(
    control: ApiCaller,
    server: SocketAddr,
    (id, uri): AckedChange,
) -> Result<AckedChange> {
    let mut client = control.connect().await?;
    let _watch = client.watch_events(api::WatchEventsRequest::default()).await?;
    if let Some(uri) = uri.clone() {
        let (bearers, server) = (vec![format!("{:?}", VoicePath::Fixed)], vec![server.to_string()]);
        let group = api::Group { id: id.clone(), uri, bearers, server, ..Default::default() };
        client.create_group(api::CreateGroupRequest { group: Some(group) }).await?;
    } else {
        let (id, pool) = (id.clone(), String::new());
        client.delete_group(api::DeleteGroupRequest { id, pool, allow_missing: true }).await?;
    }
    Ok((id, uri))
}

pub(super) fn broken_promise(
    promises: &AckedChanges,
    groups: &[api::Group],
) -> Option<InvariantBreach> {
    promises.iter().find_map(|(id, promised)| {
        let found = groups.iter().find(|group| group.id == *id).map(|group| &group.uri);
        let what = || (SoakInvariant::Durability, format!("{id} is {found:?}, not {promised:?}"));
        (found != promised.as_ref()).then(what)
    })
}

pub(super) fn miscount(workers: &[WorkerStatus]) -> Option<InvariantBreach> {
    workers.iter().find_map(|WorkerStatus { received, forwarded, dropped, .. }| {
        let what = || format!("received {received}, forwarded {forwarded}, dropped {dropped:?}");
        let is_off = *received != forwarded + dropped.values().sum::<u64>();
        is_off.then(|| (SoakInvariant::Accounting, what()))
    })
}
