//! The actions of MB2-C, each addressed at the node that holds its TMGI.

use std::sync::{Arc, Mutex, MutexGuard};

use mbms_wire::Tmgi;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::diameter::Avps;
use crate::exchange::{self, Answer};
use crate::identity::{Identity, lock};
use crate::nodes::Nodes;
use crate::peer::{PeerHandle, PeerState};
use crate::ticket::Subject;
use crate::{Activation, BearerRequest, Cause, Error, Event, FlowId, Grant, LinkSettings, Notice};
use crate::{Settings, answer, avp, base, request};

/// Room for more notices than the longest GNR holds. A GNR that finds no room is answered "too busy".
const MAX_EVENTS: usize = 4096;

/// A link to the BM-SCs of one realm, or to one of them. Dropping it ends the connections that no
/// other link uses.
///
/// Each `node` is that of the TMGI's [`Grant`]. Without it, the settings say where a request goes.
pub struct Link(pub(crate) Arc<LinkState>);

impl Link {
    /// Gets a new TMGI.
    pub async fn allocate(&self) -> Result<Grant, Error> {
        let action = request::allocation(None);
        let answer = exchange::ask(&self.0, Subject::Allocation, None, action).await?;
        self.0.grant(&answer.avps, None)
    }

    /// Lengthens a TMGI's life.
    pub async fn refresh(&self, tmgi: Tmgi, node: Option<&str>) -> Result<Grant, Error> {
        let read = |answer: Answer| self.0.grant(&answer.avps, Some(tmgi));
        self.ask(tmgi, node, request::allocation(Some(tmgi)), read).await
    }

    /// Gives a TMGI back, which ends its bearers.
    pub async fn release(&self, tmgi: Tmgi, node: Option<&str>) -> Result<(), Error> {
        let read = |answer: Answer| answer::deallocation(&answer.avps);
        self.ask(tmgi, node, request::deallocation(tmgi), read).await?;
        self.0.nodes().forget(node, tmgi);
        Ok(())
    }

    /// Starts a bearer under a TMGI that is held.
    pub async fn activate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        bearer: &BearerRequest,
    ) -> Result<Activation, Error> {
        let read = |answer: Answer| match answer::activation(&answer.avps, bearer) {
            // What it overlaps may be the bearer that the first try has started.
            Err(Error::Refused(why)) if answer.was_resent && why.cause() == Cause::AreaOverlaps => {
                Err(Error::Unanswered)
            }
            outcome => outcome,
        };
        self.ask(tmgi, node, request::activation(tmgi, bearer), read).await
    }

    /// Changes a bearer's area or priority. All else must be as it was.
    pub async fn modify(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: FlowId,
        bearer: &BearerRequest,
    ) -> Result<(), Error> {
        let read = |answer: Answer| answer::bearer(&answer.avps).map(drop);
        self.ask(tmgi, node, request::modification(tmgi, flow, bearer), read).await
    }

    /// Ends a bearer, and keeps its TMGI.
    pub async fn deactivate(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        flow: FlowId,
    ) -> Result<(), Error> {
        let read = |answer: Answer| answer::bearer(&answer.avps).map(drop);
        self.ask(tmgi, node, request::deactivation(tmgi, flow), read).await
    }

    /// Closes the link. Each peer that no other link uses is sent a disconnect request, and has
    /// half a second to answer.
    pub async fn disconnect(&self) {
        for peer in self.close() {
            peer.jobs.closed().await;
        }
    }

    fn close(&self) -> Vec<Arc<PeerHandle>> {
        self.0.is_closed.send_replace(true);
        self.0.identity.leave(&self.0)
    }

    async fn ask<T>(
        &self,
        tmgi: Tmgi,
        node: Option<&str>,
        action: Avps,
        read: impl FnOnce(Answer) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.0.nodes().presume(node, tmgi, Instant::now());
        let outcome =
            exchange::ask(&self.0, Subject::Held(tmgi), node, action).await.and_then(read);
        if matches!(&outcome, Err(Error::Refused(why)) if why.cause() == Cause::UnknownTmgi) {
            self.0.nodes().forget(node, tmgi);
        }
        outcome
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.close();
    }
}

pub(crate) struct LinkState {
    pub(crate) identity: Arc<Identity>,
    pub(crate) wanted: LinkSettings,
    /// One for each dialer.
    pub(crate) peers: Vec<Arc<PeerHandle>>,
    pub(crate) events: mpsc::Sender<Event>,
    pub(crate) is_closed: watch::Sender<bool>,
    nodes: Mutex<Nodes>,
}

impl LinkState {
    pub(crate) fn new(
        identity: Arc<Identity>,
        wanted: LinkSettings,
        peers: Vec<Arc<PeerHandle>>,
    ) -> (Arc<Self>, mpsc::Receiver<Event>) {
        let (events, news) = mpsc::channel(MAX_EVENTS);
        let nodes = Mutex::new(Nodes::new(wanted.settings.destination_host.clone()));
        let is_closed = watch::Sender::default();
        (Arc::new(Self { identity, wanted, peers, events, is_closed, nodes }), news)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.wanted.settings
    }

    pub(crate) fn nodes(&self) -> MutexGuard<'_, Nodes> {
        lock(&self.nodes)
    }

    pub(crate) fn has(&self, peer: &Arc<PeerHandle>) -> bool {
        self.peers.iter().any(|own| Arc::ptr_eq(own, peer))
    }

    /// The usable connections, each with its place among the peers.
    pub(crate) fn ways(&self) -> Vec<(usize, Arc<PeerHandle>)> {
        let mut ways: Vec<(usize, Arc<PeerHandle>)> = Vec::new();
        for (place, peer) in self.peers.iter().enumerate() {
            let way = self.identity.way_to(peer);
            let way = way.filter(|way| !ways.iter().any(|(_, known)| Arc::ptr_eq(known, way)));
            ways.extend(way.map(|way| (place, way)));
        }
        ways
    }

    /// Whether some peer is usable, or why none is; `None` until that is known.
    pub(crate) fn health(&self) -> Option<Result<(), String>> {
        if !self.ways().is_empty() {
            return Some(Ok(()));
        }
        let causes = self.peers.iter().map(|peer| match peer.status().state {
            PeerState::Down(cause) => Some(format!("{}: {cause}", peer.text)),
            _ => None,
        });
        Some(Err(causes.collect::<Option<Vec<String>>>()?.join("; ")))
    }

    /// Reads a lease, and notes which node holds it.
    pub(crate) fn grant(&self, answer: &Avps, held: Option<Tmgi>) -> Result<Grant, Error> {
        let (lease, node) = (answer::lease(answer, held)?, base::name(answer, avp::ORIGIN_HOST));
        // A link that does not tell nodes apart sends its heartbeats where its requests go.
        if !self.wanted.hears_all {
            let until = lease.lifetime.map(|lifetime| Instant::now() + lifetime);
            self.nodes().hold(node.as_deref(), lease.tmgi, until);
            self.identity.changed();
        }
        Ok(Grant { lease, node })
    }

    /// Passes on a message's Restart-Counter if it is news. If there is no room, the next one is.
    pub(crate) fn note_restart_counter(&self, avps: &Avps) {
        let Ok(Some(counter)) = avps.get(avp::RESTART_COUNTER) else { return };
        let Ok(permit) = self.events.try_reserve() else { return };
        let node = base::name(avps, avp::ORIGIN_HOST).filter(|_| !self.wanted.hears_all);
        let mut nodes = self.nodes();
        if nodes.is_new_counter(node.as_deref(), counter) {
            permit.send(Event::Notice { node, notice: Notice::RestartCounter(counter) });
        }
    }
}
