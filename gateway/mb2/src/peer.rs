//! The task that keeps one peer connected, for all links that have it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use crate::diameter::Message;
use crate::handshake::{self, Caller, Doorman, Failure, Opened};
use crate::identity::{Identity, lock};
use crate::link::LinkState;
use crate::ticket::Ticket;
use crate::{Dialer, LinkSettings, Settings, avp, base, session};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// After a connection has lasted this long, its failure counts as new, not as a repeat of the last.
const SETTLED: Duration = Duration::from_secs(5);
const MAX_QUEUED_REQUESTS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum PeerState {
    /// The first try has not ended.
    #[default]
    Starting,
    Usable,
    Down(String),
}

#[derive(Clone, Default)]
pub(crate) struct PeerStatus {
    pub(crate) state: PeerState,
    /// Its Origin-Host.
    pub(crate) name: Option<String>,
    pub(crate) is_relay: bool,
    /// Who has refused the latest CER.
    pub(crate) refused_by: Option<String>,
}

/// What links hold of a peer.
pub(crate) struct PeerHandle {
    /// Its dialer's.
    pub(crate) text: String,
    pub(crate) jobs: mpsc::Sender<(Message, Ticket)>,
    status: Mutex<PeerStatus>,
}

impl PeerHandle {
    pub(crate) fn spawn(
        identity: &Arc<Identity>,
        dialer: &Arc<dyn Dialer>,
        wanted: &LinkSettings,
    ) -> Arc<Self> {
        let (sender, jobs) = mpsc::channel(MAX_QUEUED_REQUESTS);
        let peer =
            Arc::new(Self { text: dialer.to_string(), jobs: sender, status: Mutex::default() });
        let mut changes = identity.changes.subscribe();
        changes.mark_changed();
        let terms = Terms {
            identity: Arc::clone(identity),
            peer: Arc::clone(&peer),
            changes,
            dialer: Arc::clone(dialer),
            revision: wanted.revision.clone(),
            settings: wanted.settings.clone(),
        };
        let doorman = Doorman::spawn(Arc::clone(dialer), wanted.settings.clone());
        tokio::spawn(PeerTask { terms, jobs, doorman }.run());
        peer
    }

    pub(crate) fn status(&self) -> PeerStatus {
        lock(&self.status).clone()
    }
}

/// Why a connection, or the try for one, has ended.
pub(crate) enum End {
    Failed(Failure),
    /// The peer has asked to be left alone.
    Dismissed,
    /// No link has the settings that it was made with.
    Outdated,
    /// No link has the peer.
    Unused,
}

impl From<String> for End {
    fn from(cause: String) -> Self {
        Self::Failed(cause.into())
    }
}

/// What the links that share a peer want of its connection.
pub(crate) struct Terms {
    pub(crate) identity: Arc<Identity>,
    pub(crate) peer: Arc<PeerHandle>,
    pub(crate) changes: watch::Receiver<()>,
    pub(crate) settings: Settings,
    dialer: Arc<dyn Dialer>,
    revision: String,
}

impl Terms {
    fn users(&self) -> Vec<Arc<LinkState>> {
        self.identity.links().into_iter().filter(|link| link.has(&self.peer)).collect()
    }

    /// Follows the links as they come and go. Of their timers, the shortest hold.
    pub(crate) fn review(&mut self) -> Result<(), End> {
        let users = self.users();
        users.first().ok_or(End::Unused)?;
        let is_current = users.iter().any(|link| {
            link.wanted.revision == self.revision
                && link.settings().origin_realm == self.settings.origin_realm
        });
        let least = |timer: fn(&Settings) -> Duration| {
            users.iter().map(|link| timer(link.settings())).min().unwrap_or_default()
        };
        self.settings.timeout = least(|settings| settings.timeout);
        self.settings.watchdog = least(|settings| settings.watchdog);
        self.settings.reconnect = least(|settings| settings.reconnect);
        if is_current { Ok(()) } else { Err(End::Outdated) }
    }

    fn dialer_of<'a>(&self, link: &'a LinkState) -> Option<&'a Arc<dyn Dialer>> {
        let mut dialers = link.peers.iter().zip(&link.wanted.dialers);
        dialers.find(|(peer, _)| Arc::ptr_eq(peer, &self.peer)).map(|(_, dialer)| dialer)
    }

    /// Takes the newest link's dialer and settings if the link that gave the present ones is gone,
    /// or if they are `outdated`. Returns whether it has.
    fn renew(&mut self, outdated: bool) -> bool {
        let users = self.users();
        let is_kept = |link: &Arc<LinkState>| {
            self.dialer_of(link).is_some_and(|dialer| Arc::ptr_eq(dialer, &self.dialer))
        };
        let Some(newest) = users.last().filter(|_| outdated || !users.iter().any(is_kept)) else {
            return false;
        };
        let Some(dialer) = self.dialer_of(newest) else { return false };
        (self.dialer, self.revision) = (Arc::clone(dialer), newest.wanted.revision.clone());
        self.settings = newest.settings().clone();
        self.changes.mark_changed();
        true
    }

    async fn ended(&mut self) -> End {
        loop {
            drop(self.changes.changed().await);
            if let Err(end) = self.review() {
                return end;
            }
        }
    }

    /// Whether some link has no other peer that works.
    pub(crate) fn is_needed(&self) -> bool {
        self.users().iter().any(|link| link.ways().is_empty() || link.nodes().is_failing)
    }

    pub(crate) fn report(&self, state: PeerState) {
        let old = std::mem::replace(&mut lock(&self.peer.status).state, state.clone());
        if old == state {
            return;
        }
        if old == PeerState::Usable {
            self.users().iter().for_each(|link| link.nodes().doubt_all());
        }
        if let PeerState::Down(cause) = state {
            let origin_host = &self.settings.origin_host;
            warn!(origin_host, "Diameter peer {} is down: {cause}", self.peer.text);
        }
        self.identity.changed();
    }
}

pub(crate) struct PeerTask {
    pub(crate) terms: Terms,
    pub(crate) jobs: mpsc::Receiver<(Message, Ticket)>,
    pub(crate) doorman: Doorman,
}

impl PeerTask {
    async fn run(mut self) {
        let (mut pause, mut is_first) = (FIRST_PAUSE, true);
        let mut opened = self.open(None).await;
        loop {
            let start = Instant::now();
            let end = match opened {
                Ok(opened) => self.serve(opened, std::mem::take(&mut is_first)).await,
                Err(end) => end,
            };
            let longest = self.terms.settings.reconnect;
            let failure;
            (failure, pause) = match end {
                End::Failed(failure) if start.elapsed() > SETTLED => (failure, FIRST_PAUSE),
                End::Failed(failure) => (failure, pause.min(longest)),
                End::Dismissed => ("it is busy, or does not want us".to_owned().into(), longest),
                End::Outdated => {
                    self.terms.report(PeerState::Starting);
                    self.renew(true);
                    (pause, is_first, opened) = (FIRST_PAUSE, true, self.open(None).await);
                    continue;
                }
                End::Unused => break,
            };
            lock(&self.terms.peer.status).refused_by = failure.refused_by;
            self.terms.report(PeerState::Down(failure.cause));
            opened = match self.rest(pause.mul_f64(0.75 + fastrand::f64() / 4.0)).await {
                Ok(caller) => self.open(caller).await,
                Err(end) => Err(end),
            };
            pause *= 2;
        }
        self.terms.report(PeerState::Starting);
        self.jobs.close();
        while let Ok((_, ticket)) = self.jobs.try_recv() {
            ticket.fail_over();
        }
    }

    fn renew(&mut self, outdated: bool) -> bool {
        let is_renewed = self.terms.renew(outdated);
        if is_renewed {
            let Terms { dialer, settings, .. } = &self.terms;
            self.doorman = Doorman::spawn(Arc::clone(dialer), settings.clone());
        }
        is_renewed
    }

    /// Waits before the next try, unless the peer dials in or its link is replaced.
    async fn rest(&mut self, pause: Duration) -> Result<Option<Caller>, End> {
        let until = Instant::now() + pause;
        loop {
            tokio::select! {
                () = sleep_until(until) => return Ok(None),
                Some(caller) = self.doorman.callers.recv() => return Ok(Some(caller)),
                Some((_, ticket)) = self.jobs.recv() => ticket.fail_over(),
                _ = self.terms.changes.changed() => {
                    self.terms.review()?;
                    if self.renew(false) {
                        return Ok(None);
                    }
                }
            }
        }
    }

    async fn open(&mut self, caller: Option<Caller>) -> Result<Opened, End> {
        let (identity, dialer) = (Arc::clone(&self.terms.identity), Arc::clone(&self.terms.dialer));
        let (settings, callers) = (self.terms.settings.clone(), &mut self.doorman.callers);
        let opening = async {
            match caller {
                Some(caller) => caller.accept(&settings).await,
                None => handshake::open(&identity, &settings, &*dialer, callers).await,
            }
        };
        tokio::select! {
            opened = opening => opened.map_err(End::Failed),
            end = self.terms.ended() => Err(end),
        }
    }

    async fn serve(&mut self, opened: Opened, is_first: bool) -> End {
        let Terms { peer, settings, .. } = &self.terms;
        let name = base::name(&opened.capabilities, avp::ORIGIN_HOST);
        let shown = name.as_deref().unwrap_or_default();
        info!(origin_host = settings.origin_host, "Diameter peer {} is {shown:?}", peer.text);
        {
            let mut status = lock(&peer.status);
            (status.name, status.refused_by) = (name, None);
            status.is_relay = base::is_relay(&opened.capabilities);
        }
        session::serve(self, opened.connection, is_first).await
    }
}
