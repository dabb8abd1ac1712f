//! The emulator as a Diameter node: bytes, commands and the time go in, and bytes come out.

mod quirks;
mod requests;

use std::collections::BTreeMap;
use std::mem;
use std::net::IpAddr;
use std::time::Duration;

use mbms_mb2::avp;
use mbms_mb2::diameter::{self, Avps, Framer, Message, ResultCode};

use self::quirks::Habits;
use super::actions::Mb2uPortOpener;
use super::ledger::TmgiTable;
use super::messages::{self, BmscIdentity, NO_COMMON_APPLICATION};
use super::{Action, Bearer, Command, Settings, Status, Traffic};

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
    /// How many requests it has sent.
    sent: u32,
    /// With its addressee.
    latest_notice: Option<(String, Message)>,
    habits: Habits,
    traffic: Traffic,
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
        let identity = BmscIdentity { host: format!("bmsc.{realm}"), realm, restart_counter };
        Self { identity, lifetime, ..Self::default() }
    }

    pub(super) fn connect(&mut self, peer: PeerId, own_address: IpAddr) {
        self.peers.insert(
            peer,
            DiameterPeer { framer: Framer::default(), own_address, has_greeted: false },
        );
        if self.habits.is_offline {
            self.close(peer, "offline");
        }
    }

    /// Begins a connection that this end has opened.
    pub(super) fn greet(&mut self, peer: PeerId, own_address: IpAddr) {
        let number = self.next_number();
        self.send(peer, self.identity.greeting(number, own_address).to_bytes());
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
                Ok(_) if self.is_silent => {}
                Ok(request) if request.is_request => self.answer(peer, &request, now, open),
                Ok(answer) => self.take_answer(peer, &answer),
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
                (self.is_silent, self.delays, self.ledger.refusals) = Default::default();
                (self.habits, self.ledger.quota, self.ledger.reuses_flows) = Default::default();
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

    pub(super) fn traffic(&self) -> Traffic {
        let connections = self.peers.values().filter(|peer| peer.has_greeted).count();
        Traffic { connections, ..self.traffic.clone() }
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

    fn take_answer(&mut self, peer: PeerId, answer: &Message) {
        match (answer.command, answer.result()) {
            (diameter::Command::CAPABILITIES, Ok(ResultCode::SUCCESS)) => {
                self.peers.entry(peer).and_modify(|peer| peer.has_greeted = true);
            }
            (diameter::Command::CAPABILITIES, result) => {
                let result =
                    result.map_or_else(|error| error.to_string(), |code| code.0.to_string());
                self.close(peer, &format!("the peer has refused the CER: {result}"));
            }
            (diameter::Command::NOTIFICATION, _) => self.note_answer(answer),
            _ => {}
        }
    }

    fn expire(&mut self, now: Duration) {
        for (tmgi, lease) in self.ledger.expire(now) {
            self.log(format!("TMGI {tmgi} has expired"));
            self.notify(&lease.owner, messages::expiry(tmgi, &lease));
        }
    }

    fn notify(&mut self, owner: &str, news: Avps) {
        self.notify_as(&self.identity.clone(), owner, news);
    }

    fn notify_as(&mut self, sender: &BmscIdentity, owner: &str, news: Avps) {
        let number = self.next_number();
        let Some(BmscClient { realm, peer, .. }) = self.clients.get(owner) else { return };
        let request = sender.notification(number, owner, realm, news);
        self.send(*peer, request.to_bytes());
        self.latest_notice = Some((owner.into(), request));
    }

    fn next_number(&mut self) -> u32 {
        self.sent = self.sent.wrapping_add(1);
        self.sent
    }

    fn send(&mut self, peer: PeerId, bytes: Vec<u8>) {
        if !self.is_silent {
            self.outputs.push((peer, ConnectionAction::Send(bytes)));
        }
    }
}
