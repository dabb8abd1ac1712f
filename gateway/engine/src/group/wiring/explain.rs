//! What a group is doing, for those who ask. All of this allocates.

use mbms_wire::floor::Message;

use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::group::talkers::Turn;
use crate::group::{Call, Group, Subchannel};
use crate::{BurstStatus, CallState, Explanation, GroupStatus, Place, Time};

impl Group {
    pub(crate) fn status(&self) -> GroupStatus {
        let Call { spec, talkers, subchannels, floor, class, delivery, .. } = &self.call;
        let bursts = talkers.bursts().map(|turn| BurstStatus {
            id: turn.burst().0,
            group: spec.name.clone(),
            talker: turn.talker(),
            class: turn.grant().class.max(*class),
            priority: spec.priority,
            audience: subchannels.iter().map(Subchannel::audience).fold(0, u32::saturating_add),
        });
        let places = spec.subchannels.iter().zip(subchannels.iter());
        let audience =
            places.filter_map(|(place, s)| Some((place.bearer.clone(), s.told_audience()?)));
        GroupStatus {
            in_conversation: self.conversation.is_on(),
            bursts: bursts.collect(),
            call: CallState {
                class: Some(*class),
                delivery: *delivery,
                audience: audience.collect(),
            },
            listeners: self.unicast.as_ref().map_or(0, |unicast| unicast.count()),
            number: floor.numbers.on_air(),
        }
    }

    pub(crate) fn explain(&self, bearers: &Arena<Bearer>, now: Time) -> Explanation {
        let Call { servers, talkers, subchannels, floor, .. } = &self.call;
        let places = subchannels.iter().filter(|subchannel| subchannel.is_for_voice());
        let places = places.filter_map(|subchannel| {
            let bearer = bearers.get(subchannel.bearer().0)?;
            Some(Place {
                held_back: self.record.held_back(subchannel.bearer(), now),
                bearer: bearer.spec().name.clone(),
                in_use: subchannel.is_in_use(),
                audience: subchannel.audience(),
                status: bearer.status(),
            })
        });
        let state = floor.log.latest().filter(|_| floor.numbers.on_air().is_some());
        let state = state.and_then(|state| Message::parse(state.bytes).ok());
        Explanation {
            status: self.status(),
            from_server: servers.last_arrival(now),
            last_voice: talkers.bursts().filter_map(Turn::last_voice).max().map(|at| now.since(at)),
            floor: state.as_ref().map(Message::kind),
            granted_party: state.and_then(|state| state.granted_party().map(<[u8]>::to_vec)),
            is_replayed: floor.replay.current().is_some() && self.is_replay_periodic(),
            places: places.collect(),
            ..self.record.explain(now)
        }
    }
}
