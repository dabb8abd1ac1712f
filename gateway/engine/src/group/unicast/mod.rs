//! A group's listeners, and all that passes to and from them by unicast.
//!
//! `roster` knows who they are and `speakers` which of them talk. `down` decides who gets a packet,
//! `fan_out` makes the copies, and `up` takes what listeners send.

mod down;
mod fan_out;
mod roster;
mod speakers;
mod up;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use mbms_wire::{DropReason, Flow, Outgoing};

use self::fan_out::Job;
use self::roster::{Index, Listener, Roster};
use self::speakers::Speakers;
use super::Group;
use super::duplicates::Duplicates;
use super::media::Stream;
use super::membership::Subchannel;
use crate::context::{Alarm, Context, GroupKey, Output};
use crate::keyring::{Party, Seal};
use crate::wheel::{Timer, Wheel};
use crate::{GroupSpec, ListenerSpec, ListenerStatus, Notice, Sink, Time};

#[derive(Debug)]
pub(super) struct Unicast {
    roster: Roster,
    speakers: Speakers,
    /// To whom the latest Floor Granted went, and when, until the next Floor Idle.
    floor_holder: Option<(Index, Time)>,
    /// Fan-outs that are too large for one turn of the loop, the oldest first.
    jobs: VecDeque<Job>,
    /// Where the server last sent voice from.
    pub(super) server_media: Option<SocketAddr>,
    uplink_duplicates: Duplicates,
    resend_timer: Timer,
    resend_is_armed: bool,
    probe_timer: Timer,
    next_probe: Time,
}

impl Unicast {
    fn new(group: GroupKey, wheel: &mut Wheel<Alarm>) -> Self {
        Self {
            roster: Roster::default(),
            speakers: Speakers::default(),
            floor_holder: None,
            jobs: VecDeque::new(),
            server_media: None,
            uplink_duplicates: Duplicates::new(),
            resend_timer: wheel.create(Alarm::Resend(group)),
            resend_is_armed: false,
            probe_timer: wheel.create(Alarm::Probe(group)),
            next_probe: Time::ZERO,
        }
    }
}

impl Group {
    pub(crate) fn put_listener(
        &mut self,
        spec: Arc<ListenerSpec>,
        cx: &mut Context<'_, impl Sink>,
    ) {
        let unicast =
            self.unicast.get_or_insert_with(|| Box::new(Unicast::new(self.key, cx.wheel)));
        let old = unicast.roster.named(&spec.user).and_then(|index| unicast.roster.get(index));
        let before = old.map(|old| (old.path(), old.media, old.floor, old.places()));
        let old_seal = old.and_then(|old| old.keys.as_ref()).map(|keys| keys.seal());
        let index = unicast.roster.put(spec, &self.spec, cx.now);
        unicast.reserve_jobs();
        let Some(new) = unicast.roster.get_mut(index) else { return };
        Party::update(&mut new.keys, &new.spec.keys, cx.out.keyring);
        // It could not read what it was told without this key.
        let has_new_key = new.keys.as_ref().map(|keys| keys.seal()) != old_seal;

        let (path, places) = (new.path(), new.places());
        let old_places = before.iter().flat_map(|(.., places)| places.clone());
        recount(&mut self.subchannels, old_places, places.clone().into_iter());
        if before.as_ref().is_some_and(|(old_path, .., old)| (*old_path, old) != (path, &places)) {
            let (group, user) = (self.spec.name.clone(), Arc::clone(&new.spec.user));
            cx.out.notice(Notice::ListenerMoved { group, user, path });
        }
        let has_moved = before != Some((path, new.media, new.floor, places));
        self.find_speakers(cx.now);
        self.choose_bearers(cx);
        if has_moved || has_new_key {
            self.greet(index, before.is_none(), cx);
        }
        // Its coming or going may have taken the call off a bearer.
        if self.spec.min_audience > 0 && before.is_some() {
            self.review_listeners(cx);
        }
    }

    pub(crate) fn remove_listener(&mut self, user: &str, cx: &mut Context<'_, impl Sink>) {
        let Some(unicast) = &mut self.unicast else { return };
        let Some((index, gone)) = unicast.roster.remove(user) else { return };
        unicast.speakers.forget(index);
        unicast.floor_holder.take_if(|(holder, _)| *holder == index);
        recount(&mut self.subchannels, gone.places().into_iter(), std::iter::empty());
        self.choose_bearers(cx);
        if self.spec.min_audience > 0 {
            self.review_listeners(cx);
        }
    }

    pub(in crate::group) fn remove_listeners(&mut self, cx: &mut Context<'_, impl Sink>) {
        if let Some(unicast) = self.unicast.take() {
            cx.wheel.destroy(unicast.resend_timer);
            cx.wheel.destroy(unicast.probe_timer);
            cx.fanning_out.retain(|&group| group != self.key);
        }
    }

    /// Brings the listeners in line with the group's new settings.
    pub(in crate::group) fn place_listeners(&mut self, old: &GroupSpec, now: Time) {
        let Some(unicast) = &mut self.unicast else { return };
        if old.servers != self.spec.servers {
            unicast.server_media = None;
        }
        if old.subchannels != self.spec.subchannels {
            unicast.jobs.iter_mut().for_each(Job::forget_coverage);
        }
        self.subchannels.iter_mut().for_each(|subchannel| subchannel.listeners = 0);
        for listener in unicast.roster.iter_mut() {
            listener.follow_group(&self.spec, now);
            recount(&mut self.subchannels, std::iter::empty(), listener.places().into_iter());
        }
    }

    pub(crate) fn listener_status(&self, user: &str) -> Option<ListenerStatus> {
        let roster = &self.unicast.as_ref()?.roster;
        let listener = roster.get(roster.named(user)?)?;
        Some(ListenerStatus { path: listener.path(), media: listener.media, floor: listener.floor })
    }

    pub(in crate::group) fn listener_count(&self) -> usize {
        self.unicast.as_ref().map_or(0, |unicast| unicast.roster.count())
    }
}

/// Moves one listener from the audiences of some subchannels to those of others.
fn recount(
    subchannels: &mut [Subchannel],
    from: impl Iterator<Item = u16>,
    to: impl Iterator<Item = u16>,
) {
    for (place, change) in from.map(|place| (place, -1)).chain(to.map(|place| (place, 1))) {
        if let Some(subchannel) = subchannels.get_mut(usize::from(place)) {
            subchannel.listeners = subchannel.listeners.saturating_add_signed(change);
        }
    }
}

/// Sends a floor message to a listener: under its key, and never plain if the group is protected.
fn tell(
    group: &GroupSpec,
    listener: &Listener,
    message: &[u8],
    out: &mut Output<'_, impl Sink>,
) -> Result<(), DropReason> {
    let unkeyed = if group.is_protected() { Seal::Missing } else { Seal::Plain };
    let seal = listener.keys.as_ref().map_or(unkeyed, |keys| keys.seal());
    out.sealed(seal, message, false, |out, message| {
        send(group, Stream::Floor, listener.floor, message, out)
    })
}

#[inline]
fn send(
    group: &GroupSpec,
    stream: Stream,
    to: SocketAddr,
    payload: &[u8],
    out: &mut Output<'_, impl Sink>,
) {
    out.send(Outgoing { flow: &flow(group, stream, to), header: &[], payload });
}

/// Voice leaves from the group's first port, and all else from its last.
#[inline]
fn flow(group: &GroupSpec, stream: Stream, to: SocketAddr) -> Flow {
    let mut from = group.address;
    from.set_port(from.port().saturating_add(u16::from(stream != Stream::Voice && !group.mux)));
    Flow { from, to, marking: group.marking, interface: None }
}
