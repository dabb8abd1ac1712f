//! A group's listeners, and all that passes to and from them by unicast.
//!
//! `roster` knows who they are, `speakers` which of them talk and `requests` which want to. `downlink`
//! decides who gets a packet, `fan_out` and `sender` make the copies, `answers` passes what is for one
//! listener, and `uplink` takes what listeners send, once `identity` has said whose it is.

mod answers;
mod downlink;
mod fan_out;
mod identity;
mod listener;
mod requests;
mod roster;
mod saved_listeners;
mod sender;
mod speakers;
mod uplink;

use std::net::SocketAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use mbms_wire::{DropReason, Flow, MAX_PAYLOAD, Outgoing, rtcp};

use self::answers::{FloorHolder, HeldFloorAnswers};
pub(super) use self::fan_out::FanOut;
use self::fan_out::QueuedFanOuts;
use self::listener::{SubchannelIndexes, UnicastListener};
use self::requests::OpenFloorRequests;
use self::roster::{ListenerRoster, RosterIndex};
use self::speakers::TalkingListeners;
use super::GroupCall;
use super::duplicates::DuplicateFilter;
use super::state_log::RelayedMessage;
use super::subchannels::{StreamKind, SubchannelSet};
use super::talkers::GroupTalkers;
use crate::event::Notice;
use crate::group::GroupContext;
use crate::ids::GroupKey;
use crate::keyring::{PeerKeys, SealMode};
use crate::options::ListenerOptions;
use crate::output::{CountingSink, Sink};
use crate::spec::{GroupSpec, ListenerSpec, Name};
use crate::status::ListenerStatus;
use crate::time::Time;
use crate::timer_kind::TimerKind;
use crate::wheel::{TimerHandle, TimerWheel};

#[derive(Debug)]
pub(super) struct UnicastDelivery {
    roster: ListenerRoster,
    speakers: TalkingListeners,
    requests: OpenFloorRequests,
    /// Until the next Floor Idle, or a Taken for another.
    floor_holder: Option<FloorHolder>,
    last_taken: Option<Time>,
    held: HeldFloorAnswers,
    grant_timer: TimerHandle,
    /// Whether any handset has reported a session.
    has_sessions: bool,
    queued: QueuedFanOuts,
    /// Where the server last sent voice from.
    server_media: Option<SocketAddr>,
    uplink_duplicates: DuplicateFilter,
    resend_timer: TimerHandle,
    resend_is_armed: bool,
    probe_timer: TimerHandle,
    next_probe: Time,
}

/// What putting a listener has changed.
pub(super) struct ListenerChange {
    pub(super) index: RosterIndex,
    pub(super) is_new: bool,
    /// Whether it may lack the floor state.
    pub(super) needs_state: bool,
    pub(super) old_places: SubchannelIndexes,
    pub(super) places: SubchannelIndexes,
}

impl UnicastDelivery {
    pub(super) fn new(group: GroupKey, wheel: &mut TimerWheel<TimerKind>) -> Self {
        Self {
            roster: ListenerRoster::default(),
            speakers: TalkingListeners::default(),
            requests: OpenFloorRequests::default(),
            floor_holder: None,
            last_taken: None,
            held: HeldFloorAnswers::new(),
            grant_timer: wheel.create(TimerKind::Grant(group)),
            has_sessions: false,
            queued: QueuedFanOuts::default(),
            server_media: None,
            uplink_duplicates: DuplicateFilter::new(),
            resend_timer: wheel.create(TimerKind::Resend(group)),
            resend_is_armed: false,
            probe_timer: wheel.create(TimerKind::Probe(group)),
            next_probe: Time::ZERO,
        }
    }

    pub(super) fn destroy(&self, cx: &mut GroupContext<'_, impl Sink>) {
        for timer in [self.resend_timer, self.probe_timer, self.grant_timer] {
            cx.wheel.destroy(timer);
        }
        self.roster.iter().for_each(|(_, listener)| listener.note_removal(&mut cx.out));
    }

    pub(super) fn put(
        &mut self,
        spec: Arc<ListenerSpec>,
        options: &ListenerOptions,
        group: &GroupSpec,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> ListenerChange {
        let standing = |l: &UnicastListener| (l.path(), l.places());
        // If its address, key or SSRC changes, it may have missed the floor state, which is sent again.
        let access = |l: &UnicastListener| {
            (l.media, l.floor, l.keys.as_ref().map(|keys| keys.seal()), l.signalled_floor_ssrc)
        };
        let old = self.roster.named(&spec.user).and_then(|index| self.roster.get(index));
        let (old_standing, old_access) = (old.map(standing), old.map(access));
        let index = self.roster.put(spec, options, group, cx.now);
        self.requests.reserve(self.roster.count());
        let mut put = ListenerChange {
            index,
            is_new: old_standing.is_none(),
            needs_state: true,
            old_places: old_standing.clone().map(|(_, places)| places).unwrap_or_default(),
            places: SubchannelIndexes::new(),
        };
        if let Some(new) = self.roster.get_mut(index) {
            PeerKeys::update(&mut new.keys, &new.spec.keys, cx.out.keyring);
            new.save_again(&mut cx.out);
            let has_moved = old_standing.is_some_and(|old| old != standing(new));
            if has_moved {
                note_move(group, new, &mut cx.out);
            }
            (put.places, put.needs_state) =
                (new.places(), has_moved || old_access != Some(access(new)));
        }
        put
    }

    /// Removes a listener, and returns the places in whose audience it counted.
    pub(super) fn remove(
        &mut self,
        user: &str,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Option<SubchannelIndexes> {
        let (index, gone) = self.roster.remove(user)?;
        gone.note_removal(&mut cx.out);
        self.speakers.forget(index);
        self.requests.forget(index);
        self.floor_holder.take_if(|holder| holder.listener == index);
        Some(gone.places())
    }

    /// Follows the group's new settings, and shows `count` each listener's places.
    pub(super) fn follow_group(
        &mut self,
        old: &GroupSpec,
        new: &GroupSpec,
        cx: &mut GroupContext<'_, impl Sink>,
        mut count: impl FnMut(&[u16]),
    ) {
        if old.servers != new.servers {
            self.server_media = None;
        }
        let mut moved = SubchannelSet::default();
        if (&old.subchannels, &old.uri) != (&new.subchannels, &new.uri) {
            let places = new.subchannels.iter().enumerate();
            let places = places.filter(|(_, s)| old.uri != new.uri || !old.subchannels.contains(s));
            places.for_each(|(place, _)| moved.add(place));
        }
        for listener in self.roster.iter_mut() {
            listener.follow_group(new, cx.now);
            count(&listener.places());
        }
        self.end_sessions(&moved, new, cx);
    }

    pub(super) fn report_session(
        &mut self,
        user: &str,
        (bearers, has_joined): (&[Name], bool),
        call: &GroupCall,
        cx: &mut GroupContext<'_, impl Sink>,
    ) -> Result<(), DropReason> {
        let index = self.roster.named(user).ok_or(DropReason::NoListener)?;
        let listener = self.roster.get_mut(index).ok_or(DropReason::NoListener)?;
        let before = listener.path();
        listener.report_session(bearers, has_joined, cx.now + call.spec.timers.overlap);
        listener.note_change(&mut cx.out);
        self.has_sessions |= has_joined;
        if listener.path() != before {
            note_move(&call.spec, listener, &mut cx.out);
        }
        if !has_joined {
            self.send_state_to(index, false, call, cx);
        }
        Ok(())
    }

    pub(super) fn end_sessions(
        &mut self,
        places: &SubchannelSet,
        group: &GroupSpec,
        cx: &mut GroupContext<'_, impl Sink>,
    ) {
        if !std::mem::take(&mut self.has_sessions) {
            return;
        }
        for listener in self.roster.iter_mut() {
            let before = listener.path();
            self.has_sessions |= listener.end_sessions(places);
            listener.save_again(&mut cx.out);
            if listener.path() != before {
                note_move(group, listener, &mut cx.out);
            }
        }
    }

    pub(super) fn end_conversation(&mut self) {
        self.requests.clear();
        self.floor_holder = None;
    }

    /// Says whether that is news.
    #[inline]
    pub(super) fn note_server_media(&mut self, from: SocketAddr) -> bool {
        self.server_media.replace(from) != Some(from)
    }

    pub(super) fn server_media(&self) -> Option<SocketAddr> {
        self.server_media
    }

    pub(super) fn find_speakers(&mut self, talkers: &GroupTalkers, now: Time) {
        self.speakers.find(talkers, &self.roster, now);
    }

    /// Until when a listener's Floor Request is unanswered.
    pub(super) fn unanswered_until(&self) -> Option<Time> {
        self.requests.unanswered_until()
    }

    pub(super) fn status(&self, user: &str) -> Option<ListenerStatus> {
        let listener = self.roster.get(self.roster.named(user)?)?;
        Some(ListenerStatus { path: listener.path(), media: listener.media, floor: listener.floor })
    }

    pub(super) fn count(&self) -> usize {
        self.roster.count()
    }
}

fn note_move(group: &GroupSpec, listener: &UnicastListener, out: &mut CountingSink<'_, impl Sink>) {
    let (group, user) = (group.name.clone(), Arc::clone(&listener.spec.user));
    out.sink.notice(Notice::ListenerMoved { group, user, path: listener.path() });
}

/// Sends a control message to a listener: under the SSRC that it expects and under its key, and
/// never plain if the group is protected.
fn send_control(
    group: &GroupSpec,
    listener: &UnicastListener,
    message: RelayedMessage<'_>,
    out: &mut CountingSink<'_, impl Sink>,
) -> Result<(), DropReason> {
    let mut copy = ArrayVec::<u8, MAX_PAYLOAD>::new();
    copy.try_extend_from_slice(message.bytes).map_err(|_| DropReason::Oversize)?;
    rtcp::set_sender(&mut copy, listener.signalled_floor_ssrc.unwrap_or(message.sender));
    let unkeyed = if group.is_protected() { SealMode::Missing } else { SealMode::Plain };
    let seal = listener.keys.as_ref().map_or(unkeyed, |keys| keys.seal());
    out.sealed(seal, &copy, |out, message| {
        send(group, StreamKind::Floor, listener.floor, message, out)
    })
}

#[inline]
fn send(
    group: &GroupSpec,
    stream: StreamKind,
    to: SocketAddr,
    payload: &[u8],
    out: &mut CountingSink<'_, impl Sink>,
) {
    out.send(Outgoing { flow: &flow(group, stream, to), header: &[], payload });
}

/// Voice leaves from the group's first port, and all else from its last.
#[inline]
fn flow(group: &GroupSpec, stream: StreamKind, to: SocketAddr) -> Flow {
    let mut from = group.address;
    from.set_port(from.port().saturating_add(u16::from(stream != StreamKind::Voice && !group.mux)));
    Flow { from, to, marking: group.marking, interface: None }
}
