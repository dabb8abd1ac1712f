//! A group's status and explanation, for the API. All of this may allocate.

use mbms_wire::floor::Message;

use crate::arena::Arena;
use crate::bearer::BearerRuntime;
use crate::command::CallState;
use crate::group::history::PacketHistory;
use crate::group::numbering::SequenceNumbers;
use crate::group::resting::RestingGroup;
use crate::group::servers::ControllingServers;
use crate::group::subchannels::GroupSubchannels;
use crate::group::talkers::TalkerTurn;
use crate::group::unicast::UnicastDelivery;
use crate::group::{AwakeGroup, GroupCall, SubchannelState};
use crate::spec::{Class, Delivery, GroupSpec};
use crate::status::{BurstStatus, Explanation, GroupStatus, ListenerStatus, Place};
use crate::time::Time;

/// A group to look at, awake or resting.
pub(crate) struct GroupView<'a> {
    spec: &'a GroupSpec,
    servers: &'a ControllingServers,
    subchannels: &'a GroupSubchannels,
    numbers: &'a SequenceNumbers,
    unicast: Option<&'a UnicastDelivery>,
    history: Option<&'a PacketHistory>,
    class: Class,
    delivery: Option<Delivery>,
    /// Set during a conversation.
    live: Option<&'a AwakeGroup>,
}

impl AwakeGroup {
    pub(in crate::group) fn view(&self) -> GroupView<'_> {
        let GroupCall { ref spec, ref servers, ref subchannels, class, delivery, .. } = self.call;
        let (numbers, unicast) = (&self.call.floor.numbers, self.unicast.as_deref());
        let (history, live) = (Some(&self.history), self.conversation.is_on().then_some(self));
        GroupView { spec, servers, subchannels, numbers, unicast, history, class, delivery, live }
    }
}

impl RestingGroup {
    pub(in crate::group) fn view<'a>(
        &'a self,
        history: Option<&'a PacketHistory>,
    ) -> GroupView<'a> {
        let Self { ref spec, ref servers, ref subchannels, ref numbers, class, delivery, .. } =
            *self;
        let (unicast, live) = (self.unicast.as_deref(), None);
        GroupView { spec, servers, subchannels, numbers, unicast, history, class, delivery, live }
    }
}

impl GroupView<'_> {
    pub(crate) fn status(&self) -> GroupStatus {
        let Self { spec, subchannels, class, delivery, .. } = *self;
        let bursts = self.bursts().map(|turn| BurstStatus {
            id: turn.burst().0,
            group: spec.name.clone(),
            talker: turn.talker(),
            class: turn.grant().class.max(class),
            priority: spec.priority,
            audience: subchannels
                .iter()
                .map(SubchannelState::audience)
                .fold(0, u32::saturating_add),
        });
        let places = spec.subchannels.iter().zip(subchannels.iter());
        let audience =
            places.filter_map(|(place, s)| Some((place.bearer.clone(), s.told_audience()?)));
        GroupStatus {
            in_conversation: self.live.is_some(),
            bursts: bursts.collect(),
            call: CallState { class: Some(class), delivery, audience: audience.collect() },
            listeners: self.unicast.map_or(0, UnicastDelivery::count),
            number: self.numbers.on_air(),
        }
    }

    pub(crate) fn explain(&self, bearers: &Arena<BearerRuntime>, now: Time) -> Explanation {
        let places = self.subchannels.iter().filter(|subchannel| subchannel.is_for_voice());
        let places = places.filter_map(|subchannel| {
            let bearer = bearers.get(subchannel.bearer().0)?;
            Some(Place {
                held_back: self.history.and_then(|it| it.held_back(subchannel.bearer(), now)),
                bearer: bearer.spec().name.clone(),
                in_use: subchannel.is_in_use(),
                audience: subchannel.audience(),
                status: bearer.status(),
            })
        });
        let live = self.live.filter(|_| self.numbers.on_air().is_some());
        let state = live.and_then(|group| group.call.floor.log.latest());
        let state = state.and_then(|state| Message::parse(state.bytes).ok());
        let is_replayed = |group: &AwakeGroup| {
            group.call.floor.replay.current().is_some() && group.is_replay_periodic()
        };
        let last_voice = self.bursts().filter_map(TalkerTurn::last_voice).max();
        Explanation {
            status: self.status(),
            from_server: self.servers.last_arrival(now),
            last_voice: last_voice.map(|at| now.since(at)),
            floor: state.as_ref().map(Message::kind),
            granted_party: state.and_then(|state| state.granted_party().map(<[u8]>::to_vec)),
            is_replayed: self.live.is_some_and(is_replayed),
            places: places.collect(),
            ..self.history.map(|history| history.explain(now)).unwrap_or_default()
        }
    }

    pub(crate) fn listener_status(&self, user: &str) -> Option<ListenerStatus> {
        self.unicast?.status(user)
    }

    /// The last number, if the gateway gave it.
    pub(crate) fn own_number(&self) -> Option<u16> {
        self.numbers.own()
    }

    fn bursts(&self) -> impl Iterator<Item = &TalkerTurn> {
        self.live.into_iter().flat_map(|group| group.call.talkers.bursts())
    }
}
