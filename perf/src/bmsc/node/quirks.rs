//! How the node acts out each quirk.

use mbms_mb2::avp;
use mbms_mb2::diameter::{Avps, Message, ResultCode};

use super::{BmscNode, PeerId};
use crate::bmsc::messages::BmscIdentity;
use crate::bmsc::{Flaw, NoticeAnswer, Quirk, Tmgi, flaws, messages};

const MAX_KEPT_ANSWERS: usize = 256;

/// The quirks that last until `normal`, but for the ledger's.
#[derive(Default)]
pub(super) struct Habits {
    pub(super) ends_each_bearer: bool,
    pub(super) ignores_heartbeats: bool,
    pub(super) is_offline: bool,
    swallows: bool,
    /// With the Redirect-Host.
    rejection: Option<(ResultCode, Option<String>)>,
}

impl BmscNode {
    /// Dialing needs a socket, so that is the server's part.
    pub(in crate::bmsc) fn act_out(&mut self, quirk: Quirk) {
        if !matches!(quirk, Quirk::Command(_)) {
            self.log(format!("command: {quirk:?}"));
        }
        match quirk {
            Quirk::Command(command) => self.command(command),
            Quirk::Identity(host, realm) => {
                self.identity.host = host;
                self.identity.realm = realm.unwrap_or_else(|| self.identity.realm.clone());
            }
            Quirk::Counter(counter) => self.identity.restart_counter = counter,
            Quirk::Heartbeat(other) => self.send_heartbeats(other),
            Quirk::FirstTmgi(id) => self.ledger.number_from(id),
            Quirk::Quota(most) => self.ledger.quota = Some(most),
            Quirk::ReuseFlows => self.ledger.reuses_flows = true,
            Quirk::TerminateEach => self.habits.ends_each_bearer = true,
            Quirk::TerminateQuietly => drop(self.ledger.terminate()),
            Quirk::Repeat => self.repeat_notice(),
            Quirk::Swallow => self.habits.swallows = true,
            Quirk::Answer(code, host) => self.habits.rejection = Some((ResultCode(code), host)),
            Quirk::IgnoreHeartbeats => self.habits.ignores_heartbeats = true,
            Quirk::Offline => {
                self.habits.is_offline = true;
                let peers: Vec<PeerId> = self.peers.keys().copied().collect();
                peers.into_iter().for_each(|peer| self.close(peer, "offline"));
            }
            Quirk::BadNotice(flaw) => self.send_bad_notices(flaw),
            Quirk::Dial(_) => {}
        }
    }

    /// Whether a GAR is dropped or refused unread.
    pub(super) fn turns_away(&mut self, peer: PeerId, request: &Message) -> bool {
        match &self.habits {
            Habits { swallows: true, .. } => {}
            Habits { rejection: Some((result, host)), .. } => {
                let answer = self.identity.rejection(request, *result, host.as_deref());
                self.send(peer, answer.to_bytes());
            }
            _ => return false,
        }
        self.traffic.turned_away += 1;
        true
    }

    /// Ends the bearers that one request has just activated under these TMGIs.
    pub(super) fn end_at_once(&mut self, tmgis: &[Tmgi]) {
        for (tmgi, lease) in self.ledger.terminate_where(|tmgi| tmgis.contains(tmgi)) {
            self.notify(&lease.owner, messages::termination(tmgi, &lease));
        }
    }

    pub(super) fn note_answer(&mut self, answer: &Message) {
        let failed = answer.avps.0.iter().find(|avp| avp.key == avp::FAILED_AVP);
        let answer = NoticeAnswer {
            result: answer.result().ok().map(|result| result.0),
            failed_avp: failed.map(|avp| avp.data.clone()),
        };
        self.log(format!("a notice was answered with {answer}"));
        if self.traffic.answers.len() == MAX_KEPT_ANSWERS {
            self.traffic.answers.remove(0);
        }
        self.traffic.answers.push(answer);
    }

    fn send_heartbeats(&mut self, other: Option<(String, u32)>) {
        let own = self.identity.clone();
        let sender = match other {
            Some((host, restart_counter)) => BmscIdentity { host, restart_counter, ..own },
            None => own,
        };
        for owner in self.clients.keys().cloned().collect::<Vec<_>>() {
            self.notify_as(&sender, &owner, Avps::default());
        }
    }

    /// Only the Hop-by-Hop Identifier is new (RFC 6733 3).
    fn repeat_notice(&mut self) {
        let Some((owner, notice)) = self.latest_notice.clone() else {
            return self.log("there is no notice to repeat".into());
        };
        let Some(peer) = self.clients.get(&owner).map(|client| client.peer) else { return };
        let hop_by_hop = self.next_number();
        self.send(peer, Message { is_resent: true, hop_by_hop, ..notice }.to_bytes());
    }

    /// Each tells of the end of a bearer that goes on, so a client that believes it shows that.
    fn send_bad_notices(&mut self, flaw: Flaw) {
        let clients =
            self.clients.iter().map(|(host, it)| (host.clone(), it.realm.clone(), it.peer));
        for (owner, realm, peer) in clients.collect::<Vec<_>>() {
            let mut owned = self.ledger.leases.iter().filter(|(_, lease)| lease.owner == owner);
            let bearer = owned.find_map(|(tmgi, it)| Some((*tmgi, *it.bearers.keys().next()?)));
            let number = self.next_number();
            let notice = self.identity.notification(number, &owner, &realm, Avps::default());
            self.send(peer, flaws::spoil(notice, bearer.unwrap_or((Tmgi([0; 6]), 1)), flaw));
        }
    }
}
