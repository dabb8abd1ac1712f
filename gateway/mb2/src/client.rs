//! Sends each request to the first peer that works, and tells whether the BM-SC can be reached.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::SystemTime;

use mbms_wire::Tmgi;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::diameter::{Avps, Message, ResultCode};
use crate::peer::{PeerState, PeerTask, PendingRequest};
use crate::{Activation, BearerRequest, Error, FlowId, Lease, Notice, Settings};
use crate::{answer, avp, base, request};

/// Room for more notices than the longest GNR holds. A GNR that finds no room is answered "too busy".
const MAX_NOTICES: usize = 4096;
const MAX_QUEUED_REQUESTS: usize = 64;
/// How many heartbeats in a row must fail for the BM-SC to count as lost.
const MISSED_HEARTBEATS: u32 = 3;

/// A link to one BM-SC. Dropping it disconnects from the peers.
pub struct Client(Arc<SharedClientState>);

pub(crate) struct SharedClientState {
    pub(crate) settings: Settings,
    pub(crate) notices: mpsc::Sender<Notice>,
    /// By peer, as is `jobs`.
    pub(crate) states: watch::Sender<Vec<PeerState>>,
    jobs: Vec<mpsc::Sender<PendingRequest>>,
    /// Why heartbeats fail, once enough have.
    heartbeat_problem: watch::Sender<Option<String>>,
    restart_counter: watch::Sender<Option<u32>>,
    is_stopping: watch::Sender<bool>,
    next_session: AtomicU64,
    next_end_to_end: AtomicU32,
}

impl Client {
    /// Starts to connect, on the current Tokio runtime.
    pub fn spawn(settings: Settings) -> (Self, mpsc::Receiver<Notice>) {
        let (notices, news) = mpsc::channel(MAX_NOTICES);
        let (jobs, queues): (_, Vec<_>) =
            settings.peers.iter().map(|_| mpsc::channel(MAX_QUEUED_REQUESTS)).unzip();
        // The time in the high bits keeps both unique across restarts (RFC 6733 3 and 8.8).
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let shared = Arc::new(SharedClientState {
            states: watch::Sender::new(vec![PeerState::Starting; settings.peers.len()]),
            settings,
            notices,
            jobs,
            heartbeat_problem: watch::Sender::default(),
            restart_counter: watch::Sender::default(),
            is_stopping: watch::Sender::default(),
            next_session: (now << 32 | u64::from(fastrand::u32(..1 << 31))).into(),
            next_end_to_end: ((now as u32) << 20 | fastrand::u32(..1 << 20)).into(),
        });
        for (index, jobs) in queues.into_iter().enumerate() {
            tokio::spawn(PeerTask { shared: Arc::clone(&shared), index, jobs }.run());
        }
        let client = Self(Arc::clone(&shared));
        tokio::spawn(async move {
            tokio::select! {
                _ = async { tokio::join!(shared.tell_of_changes(), shared.beat()) } => {}
                () = shared.stopped() => {}
            }
        });
        (client, news)
    }

    /// Gets a new TMGI.
    pub async fn allocate(&self) -> Result<Lease, Error> {
        answer::lease(&self.0.exchange(request::allocation(None)).await?, None)
    }

    /// Lengthens a TMGI's life.
    pub async fn refresh(&self, tmgi: Tmgi) -> Result<Lease, Error> {
        answer::lease(&self.0.exchange(request::allocation(Some(tmgi))).await?, Some(tmgi))
    }

    /// Gives a TMGI back, which ends its bearers.
    pub async fn release(&self, tmgi: Tmgi) -> Result<(), Error> {
        answer::deallocation(&self.0.exchange(request::deallocation(tmgi)).await?)
    }

    /// Starts a bearer under a TMGI that is held.
    pub async fn activate(&self, tmgi: Tmgi, bearer: &BearerRequest) -> Result<Activation, Error> {
        answer::activation(&self.0.exchange(request::activation(tmgi, bearer)).await?, bearer)
    }

    /// Changes a bearer's area or priority. All else must be as it was.
    pub async fn modify(
        &self,
        tmgi: Tmgi,
        flow: FlowId,
        bearer: &BearerRequest,
    ) -> Result<(), Error> {
        answer::bearer(&self.0.exchange(request::modification(tmgi, flow, bearer)).await?).map(drop)
    }

    /// Ends a bearer, and keeps its TMGI.
    pub async fn deactivate(&self, tmgi: Tmgi, flow: FlowId) -> Result<(), Error> {
        answer::bearer(&self.0.exchange(request::deactivation(tmgi, flow)).await?).map(drop)
    }

    /// Sends each peer a disconnect request, and waits at most half a second for their answers.
    pub async fn disconnect(&self) {
        self.0.is_stopping.send_replace(true);
        for jobs in &self.0.jobs {
            jobs.closed().await;
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.0.is_stopping.send_replace(true);
    }
}

impl SharedClientState {
    pub(crate) async fn stopped(&self) {
        drop(self.is_stopping.subscribe().wait_for(|&is_stopping| is_stopping).await);
    }

    /// Gives a request its End-to-End Identifier.
    pub(crate) fn numbered(&self, request: Message) -> Message {
        Message { end_to_end: self.next_end_to_end.fetch_add(1, Ordering::Relaxed), ..request }
    }

    pub(crate) fn note_restart_counter(&self, message: &Message) {
        if let Ok(Some(counter)) = message.avps.get(avp::RESTART_COUNTER) {
            self.restart_counter.send_if_modified(|known| known.replace(counter) != Some(counter));
        }
    }

    /// Tries each usable peer in turn, until one brings an answer from the BM-SC.
    async fn exchange(&self, action: Avps) -> Result<Avps, Error> {
        let session = self.next_session.fetch_add(1, Ordering::Relaxed);
        let mut request = self.numbered(request::message(&self.settings, session, action));
        let mut states = self.states.subscribe();
        let has_started = states.wait_for(|states| health(&self.settings, states).is_some());
        drop(timeout(self.settings.timeout, has_started).await);

        let mut failure = None;
        for (index, jobs) in self.jobs.iter().enumerate() {
            if states.borrow()[index] != PeerState::Usable {
                continue;
            }
            let (waiter, answer) = oneshot::channel();
            let asking = async {
                jobs.send((request.clone(), waiter)).await.ok()?;
                answer.await.ok()
            };
            let Ok(Some(answer)) = timeout(self.settings.timeout, asking).await else {
                (failure, request.is_resent) = (Some(Error::Unanswered), true);
                continue;
            };
            self.note_restart_counter(&answer);
            match (answer.result(), base::check(&answer)) {
                // An earlier try that may have taken effect is the more important error, so it is kept.
                (Ok(ResultCode::UNABLE_TO_DELIVER | ResultCode::TOO_BUSY), Err(error)) => {
                    failure.get_or_insert(error);
                }
                (_, checked) => return checked.map(|()| answer.avps),
            }
        }
        Err(failure.unwrap_or_else(|| {
            let cause = health(&self.settings, &states.borrow()).and_then(Result::err);
            Error::Unreachable(cause.unwrap_or_else(|| "still connecting".into()))
        }))
    }

    async fn tell_of_changes(&self) -> Option<()> {
        let (mut states, mut heartbeat) =
            (self.states.subscribe(), self.heartbeat_problem.subscribe());
        let mut counter = self.restart_counter.subscribe();
        let (mut was_reachable, mut told_counter) = (None, None);
        loop {
            let new_counter = *counter.borrow_and_update();
            if let Some(new) = new_counter.filter(|&new| told_counter.replace(new) != Some(new)) {
                self.notices.send(Notice::RestartCounter(new)).await.ok()?;
            }
            let missed = heartbeat.borrow_and_update().clone().map_or(Ok(()), Err);
            let now =
                health(&self.settings, &states.borrow_and_update()).map(|link| link.and(missed));
            if let Some(now) =
                now.filter(|now| was_reachable.replace(now.is_ok()) != Some(now.is_ok()))
            {
                let notice = now.map_or_else(Notice::Unreachable, |()| Notice::Reachable);
                self.notices.send(notice).await.ok()?;
            }
            tokio::select! {
                _ = states.changed() => {}
                _ = heartbeat.changed() => {}
                _ = counter.changed() => {}
            }
        }
    }

    async fn beat(&self) {
        let Some(interval) = self.settings.heartbeat else { return };
        let mut missed = 0u32;
        loop {
            let problem = match self.exchange(Avps::default()).await {
                Ok(answer) if answer::lacks(&answer, request::Feature::Heartbeat) => {
                    return drop(self.heartbeat_problem.send_replace(None));
                }
                Err(error @ (Error::Unanswered | Error::Failed { code: 3000..4000, .. })) => {
                    Some(error)
                }
                // A refusal still shows that the BM-SC is there, and the peers' states already tell of a lost link.
                _ => None,
            };
            missed = if problem.is_some() { missed.saturating_add(1) } else { 0 };
            let problem = problem.filter(|_| missed >= MISSED_HEARTBEATS);
            self.heartbeat_problem.send_replace(problem.map(|error| format!("heartbeat: {error}")));
            sleep(interval).await;
        }
    }
}

/// Whether some peer is usable, or why none is; `None` until that is known.
fn health(settings: &Settings, states: &[PeerState]) -> Option<Result<(), String>> {
    if states.contains(&PeerState::Usable) {
        return Some(Ok(()));
    }
    let causes = settings.peers.iter().zip(states).map(|(peer, state)| match state {
        PeerState::Down(cause) => Some(format!("{}: {cause}", peer.address)),
        _ => None,
    });
    Some(Err(causes.collect::<Option<Vec<String>>>()?.join("; ")))
}
