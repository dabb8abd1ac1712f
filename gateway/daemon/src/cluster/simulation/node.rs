//! A node: the real roles and plan, around models of the worker, the mirror and the registry.

use std::collections::VecDeque;
use std::time::Duration;

use mbms_engine::Time;

use super::etcd::{LEASE, ModelEtcd};
use super::{POOL, SERVER, TIMING};
use crate::calls::{CallBook, CallBooks, CallRecord};
use crate::cluster::heartbeat::{PoolRoles, StandbyOrders};
use crate::cluster::ownership::plan::{PoolStanding, PoolStep, PoolTenure, next_step};
use crate::cluster::view::ClusterView;
use crate::data_plane::PoolMode;

pub(super) struct ModelNode {
    pub(super) name: String,
    pub(super) roles: PoolRoles,
    pub(super) books: CallBooks,
    pub(super) mode: PoolMode,
    /// The frames that wait for its worker.
    pub(super) queue: VecDeque<u64>,
    pub(super) turns: u64,
    pub(super) unchallenged: Option<Time>,
    pub(super) held_since: Option<Time>,
    pub(super) next_index: u64,
    /// How many of the pool's changes it has, and the revision up to which it has all.
    pub(super) head: u64,
    seen: i64,
    pub(super) tenure: Option<PoolTenure>,
    heir: Option<(String, i64)>,
    is_standby: bool,
    lease: i64,
    /// The view on which it acts next, by which time that may be out of date.
    view: Option<ClusterView>,
    orphaned_since: Option<Time>,
}

impl ModelNode {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            roles: PoolRoles::new(name.into(), TIMING, 1),
            books: CallBooks::new(),
            mode: PoolMode::StandingBy,
            queue: VecDeque::new(),
            turns: 0,
            unchallenged: None,
            held_since: None,
            next_index: 0,
            head: 0,
            seen: 0,
            tenure: None,
            heir: None,
            is_standby: false,
            lease: 0,
            view: None,
            orphaned_since: None,
        }
    }

    pub(super) fn has_held_for(&mut self, time: Duration, now: Time) -> bool {
        now.since(*self.held_since.get_or_insert(now)) >= time
    }

    fn serve(&mut self, calls: &CallBook) {
        let mut book = CallBook::of(POOL, calls.since(0).map(|(_, record)| record));
        book.is_whole = true;
        self.books.insert(POOL.into(), book);
        self.mode = PoolMode::Serving;
    }

    pub(super) fn take_over(&mut self, from: String, calls: &CallBook) {
        self.serve(calls);
        self.is_standby = false;
        self.tenure = Some(PoolTenure { taken_from: Some(from), ..PoolTenure::default() });
    }

    pub(super) fn note_loss(&mut self, heir: String) {
        self.heir = Some((heir, self.tenure.as_ref().map_or(0, |tenure| tenure.revision)));
        self.unload();
    }

    /// Returns the number of the change in its book.
    pub(super) fn set_call(&mut self, value: u64) -> Option<u64> {
        let book = self.books.get_mut(POOL)?;
        book.add(
            POOL,
            CallRecord {
                group: "g".into(),
                state: value.to_be_bytes().into(),
                ..Default::default()
            },
        );
        Some(book.latest())
    }

    /// One round of the ownership controller. Says whether it has loaded the pool, and announces it.
    pub(super) fn round(&mut self, etcd: &mut ModelEtcd, now: Time) -> bool {
        self.lease = etcd.renew(&self.name, self.lease, now);
        let has_adopted = self.view.take().filter(|_| self.lease != 0).is_some_and(|view| {
            let has_adopted = self.take_step(&view, etcd, now);
            self.stand_by(&view, etcd);
            has_adopted
        });
        self.view = Some(etcd.view());
        has_adopted
    }

    fn take_step(&mut self, view: &ClusterView, etcd: &mut ModelEtcd, now: Time) -> bool {
        let claim = view.owners.get(POOL);
        self.orphaned_since = claim.is_none().then(|| self.orphaned_since.unwrap_or(now));
        if claim
            .zip(self.tenure.as_ref())
            .is_some_and(|(claim, own)| claim.revision == own.revision)
        {
            self.seen = view.revision;
        }
        let patience = if self.is_standby { LEASE } else { LEASE + Duration::from_secs(1) };
        let (tenure, heir, lease) = (self.tenure.clone(), self.heir.clone(), self.lease);
        let standing = PoolStanding {
            lease,
            tenure: tenure.as_ref(),
            heir: heir.as_ref().map(|(heir, lost)| (heir.as_str(), *lost)),
            may_claim: self.orphaned_since.is_some_and(|since| now.since(since) > patience),
        };
        match next_step(view, POOL, standing) {
            PoolStep::Claim(old) => _ = etcd.replace_claim(old, &self.name, lease),
            PoolStep::Bequeath(old, heir) => {
                _ = etcd.replace_claim(old, heir, view.nodes[heir].lease)
            }
            PoolStep::Record(_) if etcd.adoption > self.seen => self.give_up(None, now),
            PoolStep::Record(old) => {
                if let Some(revision) = etcd.replace_claim(old, &self.name, lease) {
                    self.roles.renew_term(POOL, revision);
                    if tenure.is_some_and(|tenure| tenure.taken_from.is_some()) {
                        self.head = etcd.head;
                        etcd.note_adoption();
                    }
                    self.hold(revision, etcd);
                }
            }
            PoolStep::GiveUp(heir) => self.give_up(heir, now),
            PoolStep::Adopt(_) if self.roles.take_over_if_ready(POOL) => {}
            // The first write fails if the claim has gone, and then the pool is not served.
            PoolStep::Adopt(revision)
                if etcd.has_claim(revision) && self.roles.stand_down(POOL) =>
            {
                etcd.note_adoption();
                (self.head, self.next_index, self.is_standby) =
                    (etcd.head, etcd.reserve_indexes(), false);
                self.hold(revision, etcd);
                self.serve(&CallBook::default());
                self.roles.serve(POOL, revision, 0);
                return true;
            }
            PoolStep::Wait | PoolStep::Adopt(_) => {}
            step @ (PoolStep::Restore(_) | PoolStep::Abandon(_)) => {
                panic!("{step:?}, with no loss")
            }
        }
        false
    }

    fn stand_by(&mut self, view: &ClusterView, etcd: &mut ModelEtcd) {
        let (standby, owner) = (view.standbys.get(POOL), view.owners.get(POOL));
        let is_own = standby.is_some_and(|claim| claim.lease == self.lease);
        if let Some(standby) = standby.filter(|it| self.tenure.is_some() && it.node != self.name) {
            self.roles.set_standby(POOL, Some(&standby.node));
        }
        let is_fit =
            self.tenure.is_none() && owner.map_or(self.is_standby, |it| it.node != self.name);
        if is_fit && standby.is_none() && etcd.standby.is_none() {
            etcd.standby = etcd.new_claim(&self.name, self.lease);
        } else if is_fit && is_own {
            if !std::mem::replace(&mut self.is_standby, true) || etcd.adoption > self.seen {
                self.next_index = etcd.reserve_indexes();
            }
            (self.head, self.seen) = (etcd.head, etcd.revision);
            let orders = |owner: String| StandbyOrders {
                owner,
                witnesses: [SERVER].into(),
                ..Default::default()
            };
            owner.map(|owner| self.roles.stand_by(POOL, orders(owner.node.clone())));
        } else if !is_fit || standby.is_some() {
            self.is_standby &= !self.roles.stand_down(POOL);
            etcd.standby.take_if(|claim| claim.lease == self.lease);
        }
    }

    fn hold(&mut self, revision: i64, etcd: &ModelEtcd) {
        self.tenure = Some(PoolTenure { revision, lease: self.lease, ..PoolTenure::default() });
        self.seen = etcd.revision;
    }

    fn give_up(&mut self, heir: Option<&str>, now: Time) {
        if self.roles.stop_serving(POOL, heir, now) {
            self.unload();
        }
    }

    fn unload(&mut self) {
        (self.tenure, self.mode) = (None, PoolMode::StandingBy);
        self.books.clear();
    }
}
