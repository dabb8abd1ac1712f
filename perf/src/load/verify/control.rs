//! Judges the control messages that come back: Maps, floor states, requests and answers.

use std::time::Duration;

use mbms_wire::Ssrc;
use mbms_wire::floor::{Kind, Message};
use mbms_wire::subchannel::Subchannel;

use super::{HeardAt, Verifier, widen};
use crate::air::is_copy;
use crate::load::{names, traffic};
use crate::manners::HandsetManner;

/// Each method gives `None` for a packet that should not exist.
impl Verifier<'_> {
    pub(super) fn map(
        &mut self,
        bearer: usize,
        uri: &[u8],
        subchannel: Subchannel,
        sender: Ssrc,
    ) -> Option<()> {
        let group = names::group_at(uri).filter(|&group| group < self.group_count)?;
        let place = self.groups[group].path(HeardAt::Bearer { bearer, port: 0 })?;
        self.floor_ports.insert((bearer, subchannel.floor_port), (group, sender));
        let mut is_unmoved = true;
        // Its overriding talkers use the same subchannel.
        for record in self.groups.iter_mut().skip(group).step_by(self.group_count) {
            let path = &mut record.paths[place];
            path.floor.mapped();
            is_unmoved &= *path.subchannel.get_or_insert(subchannel) == subchannel;
        }
        is_unmoved.then_some(())
    }

    /// Application Paging belongs on its own group's floor port.
    pub(super) fn paging(&self, bearer: usize, port: u16, uri: &[u8]) -> Option<()> {
        let (group, _) = self.floor_ports.get(&(bearer, port))?;
        (names::group_at(uri)? == *group).then_some(())
    }

    pub(super) fn floor_message(
        &mut self,
        now: Duration,
        message: &Message,
        place: HeardAt,
    ) -> Option<()> {
        // On a bearer the sender is the gateway, so only the port tells the group.
        let (mapped, sender) = (self.mapped_at(place), message.sender());
        let group = mapped.map_or(traffic::group_of(sender), |(group, _)| group);
        let record = self.groups.get_mut(group)?;
        let path = record.path(place)?;
        let path = &mut record.paths[path];
        match place {
            HeardAt::Listener(0) if message.kind() == Kind::DENY => {
                return settle(&mut record.answers);
            }
            HeardAt::Bearer { .. } if path.subchannel.is_some() && mapped.is_none() => return None,
            _ => {}
        }
        let needs_map_ssrc =
            self.equipment.get(group).is_some_and(|it| it.handsets.has(HandsetManner::MapSsrc));
        let is_heard = mapped.is_none_or(|(_, mapper)| {
            sender == mapper || !needs_map_ssrc && traffic::group_of(sender) == group
        });
        // However a server counts, the states of a run must be heard as 1, 2, 3 and so on.
        let state = message.number().and_then(|it| widen(it, record.states.len() as u64));
        let is_as_sent = |state: &u64| {
            let sent = state.checked_sub(1).and_then(|index| record.states.get(index as usize));
            sent.and_then(|sent| Message::parse(sent).ok()).is_some_and(|it| is_copy(message, &it))
        };
        let times = matches!(place, HeardAt::Bearer { .. }).then_some(&mut self.floor_times);
        let taken = message.kind() == Kind::TAKEN;
        let current = (state.filter(|state| is_heard && is_as_sent(state)))
            .is_some_and(|state| path.floor.hear(now, state, taken, times));
        self.totals.miscorrelated += u64::from(!current);
        Some(())
    }

    /// Takes a datagram for the server: a listener's request, or the gateway's Floor Ack.
    pub(in crate::load) fn on_server(&mut self, payload: &[u8]) {
        let due = Message::parse(payload).ok().and_then(|message| match message.kind() {
            Kind::REQUEST => settle(&mut self.requests),
            Kind::ACK => settle(&mut self.acks),
            _ => None,
        });
        self.totals.corrupt += u64::from(due.is_none());
    }

    fn mapped_at(&self, place: HeardAt) -> Option<(usize, Ssrc)> {
        let HeardAt::Bearer { bearer, port } = place else { return None };
        self.floor_ports.get(&(bearer, port)).copied()
    }
}

fn settle(due: &mut u64) -> Option<()> {
    due.checked_sub(1).map(|rest| *due = rest)
}
