//! The task that keeps one peer connected, and carries requests and answers to and from it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use crate::client::SharedClientState;
use crate::connection::DiameterConnection;
use crate::diameter::{Command, Message, ResultCode};
use crate::watchdog::{WatchdogAction, WatchdogState};
use crate::{avp, base, notice, request};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// After a connection has lasted this long, its failure counts as new, not as a repeat of the last.
const SETTLED: Duration = Duration::from_secs(5);
/// How long a stop waits for the DPA.
const FAREWELL: Duration = Duration::from_millis(500);
const MAX_JITTER: Duration = Duration::from_secs(2);

/// A request, and who waits for its answer. If the connection fails, the sender is dropped.
pub(crate) type PendingRequest = (Message, oneshot::Sender<Message>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PeerState {
    /// The first try has not ended.
    Starting,
    Usable,
    Down(String),
}

pub(crate) struct PeerTask {
    pub(crate) shared: Arc<SharedClientState>,
    pub(crate) index: usize,
    pub(crate) jobs: mpsc::Receiver<PendingRequest>,
}

/// Why a connection has ended.
enum DisconnectReason {
    Failed(String),
    /// The peer has asked to be left alone.
    Dismissed,
}

impl From<String> for DisconnectReason {
    fn from(cause: String) -> Self {
        Self::Failed(cause)
    }
}

impl PeerTask {
    pub(crate) async fn run(mut self) {
        let (shared, mut pause, mut is_first) = (Arc::clone(&self.shared), FIRST_PAUSE, true);
        loop {
            let (opened, start) = tokio::select! {
                opened = timeout(shared.settings.timeout, self.open()) => (opened, Instant::now()),
                () = shared.stopped() => return,
            };
            let end = match opened.unwrap_or_else(|_| Err("it did not answer in time".into())) {
                Ok(connection) => match self.serve(connection, std::mem::take(&mut is_first)).await
                {
                    Ok(()) => return,
                    Err(end) => end,
                },
                Err(cause) => DisconnectReason::Failed(cause),
            };
            let cause;
            (cause, pause) = match end {
                DisconnectReason::Failed(cause) if start.elapsed() > SETTLED => {
                    (cause, FIRST_PAUSE)
                }
                DisconnectReason::Failed(cause) => (cause, pause.min(shared.settings.reconnect)),
                DisconnectReason::Dismissed => {
                    ("it is busy, or does not want us".into(), shared.settings.reconnect)
                }
            };
            self.report(PeerState::Down(cause));
            while self.jobs.try_recv().is_ok() {}
            tokio::select! {
                () = sleep(pause.mul_f64(0.75 + fastrand::f64() / 4.0)) => pause *= 2,
                () = shared.stopped() => return,
            }
        }
    }

    async fn open(&self) -> Result<DiameterConnection, String> {
        let settings = &self.shared.settings;
        let peer = &settings.peers[self.index];
        let mut connection = DiameterConnection::open(peer, settings.timeout).await?;
        let request = base::capabilities(settings, connection.local_address);
        connection.ask(self.shared.numbered(request)).await?;
        let name = base::accept(&connection.receive().await?);
        let name = name.map_err(|error| format!("capabilities exchange: {error}"))?;
        info!(origin_host = settings.origin_host, "Diameter peer {} is {name}", peer.address);
        Ok(connection)
    }

    /// Returns `Ok` when the client stops.
    async fn serve(
        &mut self,
        mut connection: DiameterConnection,
        is_first: bool,
    ) -> Result<(), DisconnectReason> {
        let shared = Arc::clone(&self.shared);
        let mut pending: HashMap<u32, oneshot::Sender<Message>> = HashMap::new();
        let (mut watchdog, mut action) = WatchdogState::new(is_first);
        let mut expiry = self.next_expiry();
        loop {
            match action.take() {
                Some(WatchdogAction::Close) => {
                    return Err(DisconnectReason::Failed("it has gone silent".into()));
                }
                Some(WatchdogAction::Probe) => {
                    connection.ask(shared.numbered(base::watchdog(&shared.settings))).await?;
                }
                None if watchdog == WatchdogState::Suspect => {
                    self.report(PeerState::Down("it does not answer the watchdog".into()));
                    pending.clear();
                }
                None if watchdog.is_usable() => self.report(PeerState::Usable),
                None => {}
            }
            tokio::select! {
                message = connection.receive() => {
                    let message = message?;
                    expiry = self.next_expiry();
                    action = watchdog.heard(!message.is_request && message.command == Command::WATCHDOG);
                    if message.is_request {
                        self.answer(&mut connection, &message).await?;
                    } else if let Some(waiter) = pending.remove(&message.hop_by_hop) {
                        drop(waiter.send(message));
                    }
                }
                Some((request, waiter)) = self.jobs.recv() => {
                    pending.retain(|_, waiter| !waiter.is_closed());
                    if watchdog.is_usable() && !waiter.is_closed() {
                        pending.insert(connection.ask(request).await?, waiter);
                    }
                }
                () = sleep_until(expiry) => (action, expiry) = (watchdog.expired(), self.next_expiry()),
                () = shared.stopped() => {
                    drop(timeout(FAREWELL, take_leave(&shared, &mut connection)).await);
                    return Ok(());
                }
            }
        }
    }

    async fn answer(
        &mut self,
        connection: &mut DiameterConnection,
        request: &Message,
    ) -> Result<(), DisconnectReason> {
        let result = match request.command {
            Command::NOTIFICATION => return Ok(connection.send(self.notify(request)).await?),
            Command::WATCHDOG | Command::DISCONNECT => ResultCode::SUCCESS,
            Command { application: 0 | avp::MB2C, .. } => ResultCode::COMMAND_UNSUPPORTED,
            _ => ResultCode::APPLICATION_UNSUPPORTED,
        };
        connection.send(request.answer(result, base::origin(&self.shared.settings))).await?;
        match request.command {
            Command::DISCONNECT if base::is_rebooting(request) => {
                Err(DisconnectReason::Failed("it is restarting".into()))
            }
            Command::DISCONNECT => Err(DisconnectReason::Dismissed),
            _ => Ok(()),
        }
    }

    /// Passes on all the notices in a GNR or none, and returns the answer that says which.
    fn notify(&self, request: &Message) -> Message {
        let settings = &self.shared.settings;
        let notices = match notice::read(settings, request) {
            Ok(notices) => notices,
            Err(refusal) => return refusal,
        };
        self.shared.note_restart_counter(request);
        let Ok(permits) = self.shared.notices.try_reserve_many(notices.len()) else {
            return request.answer(ResultCode::TOO_BUSY, base::origin(settings));
        };
        permits.zip(notices).for_each(|(permit, notice)| permit.send(notice));
        request.answer(ResultCode::SUCCESS, request::common(settings))
    }

    /// The jitter keeps many connections from probing in step.
    fn next_expiry(&self) -> Instant {
        let interval = self.shared.settings.watchdog;
        let jitter = MAX_JITTER.min(interval / 3);
        Instant::now() + interval - jitter + jitter.mul_f64(2.0 * fastrand::f64())
    }

    fn report(&self, state: PeerState) {
        let settings = &self.shared.settings;
        self.shared.states.send_if_modified(|states| {
            let is_new = states[self.index] != state;
            if let (true, PeerState::Down(cause)) = (is_new, &state) {
                let address = settings.peers[self.index].address;
                let origin_host = &settings.origin_host;
                warn!(origin_host, "Diameter peer {address} is down: {cause}");
            }
            states[self.index] = state;
            is_new
        });
    }
}

async fn take_leave(
    shared: &SharedClientState,
    connection: &mut DiameterConnection,
) -> Result<(), String> {
    connection.ask(shared.numbered(base::disconnect(&shared.settings))).await?;
    while connection.receive().await?.command != Command::DISCONNECT {}
    Ok(())
}
