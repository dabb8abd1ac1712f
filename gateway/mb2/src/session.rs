//! Carries requests and answers over one open connection, and watches it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};
use tracing::warn;

use crate::connection::DiameterConnection;
use crate::diameter::{Avps, Command, Frame, Message, ResultCode};
use crate::peer::{End, PeerState, PeerTask, Terms};
use crate::ticket::Ticket;
use crate::watchdog::{Watchdog, WatchdogAction};
use crate::{avp, base, inbox, notice};

/// How long a stop waits for the DPA.
const FAREWELL: Duration = Duration::from_millis(500);
const MAX_JITTER: Duration = Duration::from_secs(2);
/// How many unanswered requests a connection remembers. Beyond it the oldest is forgotten.
const MAX_UNANSWERED: usize = 4096;

struct Session<'a> {
    task: &'a mut PeerTask,
    connection: DiameterConnection,
    /// With their Hop-by-Hop Identifiers, oldest first.
    unanswered: VecDeque<(u32, Ticket)>,
    watchdog: Watchdog,
    /// The Hop-by-Hop Identifier of the DWR that is unanswered.
    probe: Option<u32>,
    expiry: Instant,
    has_warned: bool,
}

pub(crate) async fn serve(
    task: &mut PeerTask,
    connection: DiameterConnection,
    is_first: bool,
) -> End {
    let (watchdog, expiry) = (Watchdog::new(is_first), next_expiry(&task.terms));
    let unanswered = VecDeque::new();
    let mut session =
        Session { task, connection, unanswered, watchdog, probe: None, expiry, has_warned: false };
    let Err(end) = session.run(is_first).await;
    if matches!(end, End::Unused | End::Outdated) {
        session.task.terms.report(PeerState::Starting);
        drop(timeout(FAREWELL, session.take_leave()).await);
    }
    session.fail_over();
    end
}

impl Session<'_> {
    async fn run(&mut self, is_first: bool) -> Result<Infallible, End> {
        if !is_first {
            self.probe_now().await?;
        }
        loop {
            if self.watchdog.is_usable() {
                self.task.terms.report(PeerState::Usable);
            } else if self.probe.is_none() && self.task.terms.is_needed() {
                // The RFC waits Tw between the probes of a reopened connection. With no other way
                // to the BM-SC, that would keep its bearers off the air for a minute.
                self.probe_now().await?;
            }
            tokio::select! {
                frame = self.connection.receive() => self.take(frame?).await?,
                Some((request, ticket)) = self.task.jobs.recv() => self.ask(request, ticket).await?,
                () = sleep_until(self.expiry) => self.expired().await?,
                Some(caller) = self.task.doorman.callers.recv() => {
                    caller.reject(&self.task.terms.settings).await;
                    // A peer that dials again may have lost this connection without a word.
                    if self.watchdog.is_usable() {
                        self.probe_now().await?;
                    }
                }
                _ = self.task.terms.changes.changed() => {
                    let interval = self.task.terms.settings.watchdog;
                    self.task.terms.review()?;
                    if self.task.terms.settings.watchdog < interval {
                        self.expiry = self.expiry.min(next_expiry(&self.task.terms));
                    }
                }
            }
        }
    }

    async fn ask(&mut self, request: Message, ticket: Ticket) -> Result<(), String> {
        if !self.watchdog.is_usable() || !ticket.is_awaited() {
            ticket.fail_over();
            return Ok(());
        }
        if self.unanswered.len() >= MAX_UNANSWERED {
            self.unanswered.retain(|(_, ticket)| ticket.matters());
        }
        if self.unanswered.len() >= MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        let hop_by_hop = self.connection.ask(request).await.inspect_err(|_| ticket.fail_over())?;
        self.unanswered.push_back((hop_by_hop, ticket));
        Ok(())
    }

    /// The tickets stay, since a suspect peer may still answer.
    fn fail_over(&self) {
        self.unanswered.iter().for_each(|(_, ticket)| ticket.fail_over());
    }

    async fn probe_now(&mut self) -> Result<(), String> {
        if self.probe.is_some() { Ok(()) } else { self.expired().await }
    }

    async fn expired(&mut self) -> Result<(), String> {
        let terms = &self.task.terms;
        self.expiry = next_expiry(terms);
        match self.watchdog.expired() {
            Some(WatchdogAction::Probe) => {
                let request = terms.identity.numbered(base::watchdog(&terms.settings));
                self.probe = Some(self.connection.ask(request).await?);
            }
            Some(WatchdogAction::FailOver) => {
                terms.report(PeerState::Down("it does not answer the watchdog".into()));
                self.fail_over();
            }
            Some(WatchdogAction::Close) => return Err("it has gone silent".into()),
            None => {}
        }
        Ok(())
    }

    async fn take(&mut self, frame: Frame) -> Result<(), End> {
        let Message { is_request, command, hop_by_hop, .. } = frame.message;
        let is_dwa = !is_request && command == Command::WATCHDOG;
        if self.watchdog.heard(self.probe.take_if(|id| is_dwa && *id == hop_by_hop).is_some()) {
            self.expiry = next_expiry(&self.task.terms);
        }
        if let Some(key) = frame.misfit
            && !std::mem::replace(&mut self.has_warned, true)
        {
            let peer = &self.task.terms.peer.text;
            warn!("Diameter peer {peer} has sent AVP {key} with a length that does not fit");
        }
        if is_request {
            return self.answer(frame).await;
        }
        self.hand_over(frame);
        Ok(())
    }

    fn hand_over(&mut self, answer: Frame) {
        let place = self.unanswered.iter().rposition(|(id, _)| *id == answer.message.hop_by_hop);
        if let Some((_, ticket)) = place.and_then(|place| self.unanswered.remove(place)) {
            ticket.answer(answer);
        }
    }

    async fn answer(&mut self, Frame { message: request, misfit }: Frame) -> Result<(), End> {
        let Terms { identity, peer, settings, .. } = &self.task.terms;
        let plain = |result| request.answer(result, base::origin(settings));
        let answer = match (misfit, request.command) {
            (Some(key), _) => {
                let avps =
                    base::origin(settings).with(avp::FAILED_AVP, Avps(vec![notice::example(key)]));
                request.answer(ResultCode::INVALID_AVP_LENGTH, avps)
            }
            (_, Command::NOTIFICATION) => inbox::take(identity, peer, settings, &request),
            (_, Command::WATCHDOG | Command::DISCONNECT) => plain(ResultCode::SUCCESS),
            (_, Command::CAPABILITIES) => {
                let avps = base::capabilities(settings, &self.connection.local_addresses);
                request.answer(ResultCode::SUCCESS, avps)
            }
            (_, Command { application: 0 | avp::MB2C, .. }) => {
                plain(ResultCode::COMMAND_UNSUPPORTED)
            }
            _ => plain(ResultCode::APPLICATION_UNSUPPORTED),
        };
        self.connection.send(answer).await?;
        match (misfit, request.command) {
            (None, Command::DISCONNECT) if base::is_rebooting(&request) => {
                Err("it is restarting".to_owned().into())
            }
            (None, Command::DISCONNECT) => Err(End::Dismissed),
            _ => Ok(()),
        }
    }

    async fn take_leave(&mut self) -> Result<(), String> {
        let Terms { identity, settings, .. } = &self.task.terms;
        self.connection.ask(identity.numbered(base::disconnect(settings))).await?;
        loop {
            match self.connection.receive().await? {
                frame if frame.message.command == Command::DISCONNECT => return Ok(()),
                frame if frame.message.is_request => {}
                frame => self.hand_over(frame),
            }
        }
    }
}

/// The jitter keeps many connections from probing in step.
fn next_expiry(terms: &Terms) -> Instant {
    let interval = terms.settings.watchdog;
    let jitter = MAX_JITTER.min(interval / 3);
    Instant::now() + interval - jitter + jitter.mul_f64(2.0 * fastrand::f64())
}
