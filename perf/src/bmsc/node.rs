//! The emulator as a Diameter node: bytes, commands and the time go in, and bytes come out.

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;
use std::time::Duration;

use mbms_mb2::avp;
use mbms_mb2::diameter::{self, Avps, Framer, Malformed, Message, ResultCode};

use super::actions::{Mb2Request, Mb2Responder, Mb2uPortOpener};
use super::ledger::TmgiTable;
use super::messages::{self, BmscIdentity, NO_COMMON_APPLICATION, REALM_NOT_SERVED};
use super::{Action, Bearer, Command, Settings, Status};

const MAX_CLIENTS: usize = 4096;
const MAX_HOST_NAME: usize = 255;
const MAX_HELD_ANSWERS: usize = 4096;
const MAX_LOG_LINES: usize = 4096;

/// Names a connection.
pub(super) type PeerId = u64;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum ConnectionAction {
    Send(Vec<u8>),
    Close,
}

#[derive(Default)]
pub(super) struct BmscNode {
    identity: BmscIdentity,
    lifetime: Duration,
    ledger: TmgiTable,
    peers: BTreeMap<PeerId, DiameterPeer>,
    /// By Origin-Host. Behind an agent, many share a peer.
    clients: BTreeMap<String, BmscClient>,
    is_silent: bool,
    delays: BTreeMap<Option<Action>, Duration>,
    held_answers: Vec<(Duration, PeerId, Message)>,
    outputs: Vec<(PeerId, ConnectionAction)>,
    notifications: u32,
    requests: BTreeMap<Action, u64>,
    pub(super) log: Vec<String>,
}

struct DiameterPeer {
    framer: Framer,
    own_address: IpAddr,
    has_greeted: bool,
}

struct BmscClient {
    realm: String,
    restart_counter: Option<u32>,
    /// Where it was last heard, and so where its notifications go.
    peer: PeerId,
}

impl BmscNode {
    pub(super) fn new(Settings { realm, lifetime, restart_counter, .. }: Settings) -> Self {
        let lifetime = Duration::from_secs(lifetime.into());
        Self { identity: BmscIdentity { realm, restart_counter }, lifetime, ..Self::default() }
    }

    pub(super) fn connect(&mut self, peer: PeerId, own_address: IpAddr) {
        self.peers.insert(
            peer,
            DiameterPeer { framer: Framer::default(), own_address, has_greeted: false },
        );
    }

    pub(super) fn close(&mut self, peer: PeerId, cause: &str) {
        if self.peers.remove(&peer).is_some() {
            self.held_answers.retain(|(_, to, _)| *to != peer);
            self.outputs.push((peer, ConnectionAction::Close));
            self.log(format!("a connection has ended: {cause}"));
        }
    }

    pub(super) fn receive(
        &mut self,
        peer: PeerId,
        bytes: &[u8],
        now: Duration,
        open: Mb2uPortOpener,
    ) {
        self.expire(now);
        self.peers.entry(peer).and_modify(|peer| peer.framer.push(bytes));
        while let Some(next) = self.peers.get_mut(&peer).and_then(|it| it.framer.pop().transpose())
        {
            match next {
                Ok(request) if request.is_request && !self.is_silent => {
                    self.answer(peer, &request, now, open)
                }
                Ok(_) => {}
                Err(malformed) => self.close(peer, &malformed.to_string()),
            }
        }
    }

    pub(super) fn command(&mut self, command: Command) {
        self.log(format!("command: {command:?}"));
        let peers: Vec<PeerId> = self.peers.keys().copied().collect();
        match command {
            Command::Refuse(action, bit) => self.ledger.refusals.extend([(action, bit.min(31))]),
            Command::Delay(delay, action) => self.delays.extend([(action, delay)]),
            Command::Silent => self.is_silent = true,
            Command::Normal => {
                (self.is_silent, self.delays, self.ledger.refusals) = Default::default()
            }
            Command::Expire => self.expire(Duration::MAX),
            Command::Terminate => {
                for (tmgi, lease) in self.ledger.terminate() {
                    self.notify(&lease.owner, messages::termination(tmgi, &lease));
                }
            }
            Command::Restart => {
                peers.into_iter().for_each(|peer| self.close(peer, "restart"));
                self.ledger.forget_all();
                self.clients.clear();
                self.identity.restart_counter = self.identity.restart_counter.wrapping_add(1);
            }
            Command::Garble => {
                peers.into_iter().for_each(|peer| self.send(peer, self.identity.garbage()))
            }
        }
    }

    /// Takes what is to be done by `now`, in order.
    pub(super) fn poll(&mut self, now: Duration) -> Vec<(PeerId, ConnectionAction)> {
        self.expire(now);
        let due: Vec<_> = self.held_answers.extract_if(.., |(at, ..)| *at <= now).collect();
        due.into_iter().for_each(|(_, peer, answer)| self.send(peer, answer.to_bytes()));
        mem::take(&mut self.outputs)
    }

    pub(super) fn bearers(&self) -> impl Iterator<Item = &Bearer> {
        self.ledger.leases.values().flat_map(|lease| lease.bearers.values())
    }

    pub(super) fn status(&self) -> Status {
        let counters =
            self.clients.iter().filter_map(|(host, it)| Some((host.clone(), it.restart_counter?)));
        Status {
            restart_counter: self.identity.restart_counter,
            clients: counters.collect(),
            leases: self.ledger.leases.clone(),
            requests: self.requests.clone(),
            ..Status::default()
        }
    }

    pub(super) fn log(&mut self, line: String) {
        if self.log.len() < MAX_LOG_LINES {
            self.log.push(line);
        }
    }

    fn answer(&mut self, peer: PeerId, request: &Message, now: Duration, open: Mb2uPortOpener<'_>) {
        use diameter::Command as Kind;
        let Some(connection) = self.peers.get_mut(&peer) else { return };
        let mut avps = self.identity.origin();
        let result = match request.command {
            Kind::CAPABILITIES => {
                connection.has_greeted = messages::offers_mb2c(&request.avps);
                avps = self.identity.capabilities(connection.own_address);
                if connection.has_greeted { ResultCode::SUCCESS } else { NO_COMMON_APPLICATION }
            }
            _ if !connection.has_greeted => return self.close(peer, "it did not begin with a CER"),
            Kind::ACTION => match self.act(peer, request, now, open) {
                Ok(None) => return,
                Ok(Some(refusal)) => refusal,
                Err(malformed) => {
                    self.log(format!("a bad request: {malformed}"));
                    return self.send(peer, self.identity.complaint(request, malformed).to_bytes());
                }
            },
            Kind::WATCHDOG | Kind::DISCONNECT => ResultCode::SUCCESS,
            Kind { application: 0 | avp::MB2C, .. } => ResultCode::COMMAND_UNSUPPORTED,
            _ => ResultCode::APPLICATION_UNSUPPORTED,
        };
        self.send(peer, request.answer(result, avps).to_bytes());
        if result == NO_COMMON_APPLICATION {
            self.close(peer, "the peer does not speak MB2-C");
        }
    }

    /// Carries out a GAR and queues its answer, or returns the result that turns it away.
    fn act(
        &mut self,
        peer: PeerId,
        message: &Message,
        now: Duration,
        open: Mb2uPortOpener<'_>,
    ) -> Result<Option<ResultCode>, Malformed> {
        let (avps, request) = (&message.avps, Mb2Request::read(&message.avps)?);
        let (owner, realm) =
            (host_name(avps, avp::ORIGIN_HOST)?, host_name(avps, avp::ORIGIN_REALM)?);
        let restart_counter = avps.get(avp::RESTART_COUNTER)?;
        if !host_name(avps, avp::DESTINATION_REALM)?.eq_ignore_ascii_case(&self.identity.realm) {
            return Ok(Some(REALM_NOT_SERVED));
        }
        let known = self.clients.get(&owner).map(|client| client.restart_counter);
        if self.held_answers.len() >= MAX_HELD_ANSWERS
            || known.is_none() && self.clients.len() >= MAX_CLIENTS
        {
            return Ok(Some(ResultCode::TOO_BUSY));
        }
        let known = known.flatten();
        if known.is_some() && restart_counter > known {
            self.log(format!("{owner} has restarted, and loses its TMGIs"));
            self.ledger.leases.retain(|_, lease| lease.owner != owner);
        }
        let client = BmscClient { realm, restart_counter: restart_counter.or(known), peer };
        self.clients.insert(owner.clone(), client);

        let (ledger, lifetime) = (&mut self.ledger, self.lifetime);
        let mut clerk =
            Mb2Responder { ledger, owner: &owner, now, lifetime, open, done: Vec::new() };
        let answer = self.identity.action_answer(message, clerk.serve(request));
        let mut delay = self.delays.get(&None).copied();
        for (action, tmgi, refusal) in clerk.done {
            delay = delay.max(self.delays.get(&Some(action)).copied());
            *self.requests.entry(action).or_default() += 1;
            let tmgi = tmgi.map_or(String::new(), |tmgi| format!(" {tmgi}"));
            let refusal = refusal.map_or(String::new(), |bit| format!(", refused with bit {bit}"));
            self.log(format!("{owner}: {action:?}{tmgi}{refusal}"));
        }
        match delay {
            Some(delay) => self.held_answers.push((now.saturating_add(delay), peer, answer)),
            None => self.send(peer, answer.to_bytes()),
        }
        Ok(None)
    }

    fn expire(&mut self, now: Duration) {
        for (tmgi, lease) in self.ledger.expire(now) {
            self.log(format!("TMGI {tmgi} has expired"));
            self.notify(&lease.owner, messages::expiry(tmgi, &lease));
        }
    }

    fn notify(&mut self, owner: &str, news: Avps) {
        let Some(BmscClient { realm, peer, .. }) = self.clients.get(owner) else { return };
        self.notifications = self.notifications.wrapping_add(1);
        let request = self.identity.notification(self.notifications, owner, realm, news);
        self.send(*peer, request.to_bytes());
    }

    fn send(&mut self, peer: PeerId, bytes: Vec<u8>) {
        if !self.is_silent {
            self.outputs.push((peer, ConnectionAction::Send(bytes)));
        }
    }
}

/// These are kept and printed, so they must be short and printable.
fn host_name(avps: &Avps, key: diameter::Key) -> Result<String, Malformed> {
    let name: String = avps.require(key)?;
    let is_fit =
        (1..=MAX_HOST_NAME).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_graphic());
    if is_fit { Ok(name) } else { Err(Malformed::Value(key)) }
}
