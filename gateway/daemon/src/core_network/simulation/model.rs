//! A model of a BM-SC with several nodes, each of which knows only the TMGIs that it gave.

use std::collections::BTreeMap;
use std::time::Duration;

use mbms_wire::Tmgi;
use tokio::time::Instant;

use crate::core_network::driver::{BearerEvent, CoreNotice, RefusalCause, TmgiLease};

#[derive(Clone, Debug)]
pub(super) enum Request {
    Allocate,
    Refresh(Tmgi),
    Release(Tmgi),
    Activate(Tmgi, Vec<u32>),
    Modify(Tmgi, u32, Vec<u32>),
    Deactivate(Tmgi, u32),
}

impl Request {
    pub(super) fn tmgi(&self) -> Option<Tmgi> {
        match *self {
            Self::Allocate => None,
            Self::Refresh(tmgi)
            | Self::Release(tmgi)
            | Self::Activate(tmgi, _)
            | Self::Modify(tmgi, ..)
            | Self::Deactivate(tmgi, _) => Some(tmgi),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Answer {
    Lease(TmgiLease),
    Flow(u32),
    Done,
}

#[derive(Debug)]
pub(super) struct Grant {
    tmgi: Tmgi,
    expiry: Option<Instant>,
    /// The service areas of each flow.
    pub(super) flows: BTreeMap<u32, Vec<u32>>,
    /// Whether the gateway had no way to learn of it.
    pub(super) is_untold: bool,
}

#[derive(Debug)]
pub(super) struct Node {
    pub(super) name: String,
    pub(super) counter: u32,
    /// Only heartbeats must carry the counter.
    pub(super) answers_with_counter: bool,
    pub(super) lifetime: Option<Duration>,
    /// It gives the lowest free number from here, so numbers are soon used again.
    pub(super) first_number: u32,
    pub(super) refuses_modifications: Option<RefusalCause>,
    pub(super) grants: BTreeMap<String, Grant>,
    /// What it has yet to tell.
    pub(super) outbox: Vec<CoreNotice>,
    last_flow: u32,
}

impl Node {
    pub(super) fn new(index: u32) -> Self {
        Self {
            name: format!("bmsc-{index}.example.org"),
            counter: 10 + 100 * index,
            answers_with_counter: true,
            lifetime: Some(Duration::from_secs(3600)),
            first_number: 1 + 1000 * index,
            refuses_modifications: None,
            grants: BTreeMap::new(),
            outbox: Vec::new(),
            last_flow: 0,
        }
    }

    pub(super) fn serve(&mut self, request: &Request) -> Result<Answer, RefusalCause> {
        self.age();
        let tmgi = request.tmgi().unwrap_or_else(|| self.allocate());
        let grant = self.grants.get_mut(&tmgi.to_string()).ok_or(RefusalCause::UnknownTmgi)?;
        match request {
            Request::Allocate | Request::Refresh(_) => {
                grant.expiry = self.lifetime.map(|lifetime| Instant::now() + lifetime);
                let restart_counter = self.answers_with_counter.then_some(self.counter);
                let (node, lifetime) = (Some(self.name.clone()), self.lifetime);
                return Ok(Answer::Lease(TmgiLease { tmgi, node, lifetime, restart_counter }));
            }
            Request::Release(_) => drop(self.grants.remove(&tmgi.to_string())),
            Request::Activate(_, areas) => {
                if grant.flows.values().flatten().any(|area| areas.contains(area)) {
                    return Err(RefusalCause::AreaOverlaps);
                }
                self.last_flow += 1;
                grant.flows.insert(self.last_flow, areas.clone());
                return Ok(Answer::Flow(self.last_flow));
            }
            Request::Modify(_, flow, areas) => {
                self.refuses_modifications.map_or(Ok(()), Err)?;
                grant.flows.get_mut(flow).ok_or(RefusalCause::NoBearer)?.clone_from(areas);
            }
            Request::Deactivate(_, flow) => {
                drop(grant.flows.remove(flow).ok_or(RefusalCause::NoBearer)?)
            }
        }
        Ok(Answer::Done)
    }

    fn allocate(&mut self) -> Tmgi {
        let mut names = (self.first_number..u32::MAX).map(|number| format!("{number:06x}00f110"));
        let name = names.find(|name| !self.grants.contains_key(name)).unwrap();
        let tmgi = name.parse().unwrap();
        self.grants
            .insert(name, Grant { tmgi, expiry: None, flows: BTreeMap::new(), is_untold: false });
        tmgi
    }

    pub(super) fn age(&mut self) {
        self.expire(|grant| grant.expiry.is_some_and(|at| at <= Instant::now()));
    }

    pub(super) fn expire(&mut self, mut is_due: impl FnMut(&Grant) -> bool) {
        let due = self.grants.extract_if(.., |_, grant| is_due(grant));
        let tmgis: Vec<Tmgi> = due.map(|(_, grant)| grant.tmgi).collect();
        if !tmgis.is_empty() {
            self.outbox.push(CoreNotice::Expired { node: Some(self.name.clone()), tmgis });
        }
    }

    pub(super) fn terminate(&mut self, mut is_due: impl FnMut() -> bool) {
        for Grant { tmgi, flows, .. } in self.grants.values_mut() {
            for (flow, _) in flows.extract_if(.., |_, _| is_due()) {
                let (node, event) = (Some(self.name.clone()), BearerEvent::Ended("ended".into()));
                self.outbox.push(CoreNotice::Bearer { node, tmgi: *tmgi, flow, event });
            }
        }
    }

    pub(super) fn restart(&mut self) {
        self.counter += 1;
        self.grants.clear();
    }
}
