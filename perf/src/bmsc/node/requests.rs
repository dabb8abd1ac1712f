//! How the node serves a GCS-Action-Request.

use std::time::Duration;

use mbms_mb2::avp;
use mbms_mb2::diameter::{Avps, Key, Malformed, Message, ResultCode};

use super::{BmscClient, BmscNode, PeerId};
use crate::bmsc::Action;
use crate::bmsc::actions::{Mb2Request, Mb2Responder, Mb2uPortOpener};
use crate::bmsc::messages::{self, REALM_NOT_SERVED};

const MAX_CLIENTS: usize = 4096;
const MAX_HELD_ANSWERS: usize = 4096;

impl BmscNode {
    /// Carries out a GAR and queues its answer, or returns the result that turns it away.
    pub(super) fn act(
        &mut self,
        peer: PeerId,
        message: &Message,
        now: Duration,
        open: Mb2uPortOpener<'_>,
    ) -> Result<Option<ResultCode>, Malformed> {
        if self.turns_away(peer, message) {
            return Ok(None);
        }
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
        if request.is_heartbeat() {
            self.traffic.heartbeats += 1;
            if self.habits.ignores_heartbeats {
                return Ok(None);
            }
        }

        let (ledger, lifetime) = (&mut self.ledger, self.lifetime);
        let mut clerk =
            Mb2Responder { ledger, owner: &owner, now, lifetime, open, done: Vec::new() };
        let answer = self.identity.action_answer(message, clerk.serve(request));
        let mut delay = self.delays.get(&None).copied();
        let mut activated = Vec::new();
        for (action, tmgi, refusal) in clerk.done {
            activated.extend(tmgi.filter(|_| action == Action::Activate && refusal.is_none()));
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
        if self.habits.ends_each_bearer {
            self.end_at_once(&activated);
        }
        Ok(None)
    }
}

fn host_name(avps: &Avps, key: Key) -> Result<String, Malformed> {
    let name: String = avps.require(key)?;
    if messages::is_fit_name(&name) { Ok(name) } else { Err(Malformed::Value(key)) }
}
