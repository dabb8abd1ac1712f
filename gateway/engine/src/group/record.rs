//! What has become of a group's packets, kept to explain why it is not heard.

use std::net::SocketAddr;

use mbms_wire::floor::Message;
use mbms_wire::{DropCounts, DropReason};

use super::Group;
use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::context::BearerKey;
use crate::{Arrival, Explanation, Peer, Place, Time};

/// The last packet from a server, small enough to share a cache line with what voice touches.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FromServer {
    pub(super) at: Time,
    pub(super) port: u16,
    /// Its position in the group's list.
    pub(super) server: Option<u8>,
}

#[derive(Debug, Default)]
pub(super) struct Record {
    pub(super) from_listener: Option<(Time, SocketAddr)>,
    from_stranger: Option<(Time, SocketAddr)>,
    last_drop: Option<(Time, SocketAddr, DropReason)>,
    /// The last voice that had a slot and yet was kept off its bearer.
    pub(super) last_held_back: Option<(Time, BearerKey, DropReason)>,
    drops: DropCounts,
}

impl Group {
    #[cold]
    pub(crate) fn note_drop(&mut self, reason: DropReason, from: SocketAddr, now: Time) {
        self.record.drops.count(reason);
        // A flood of strangers must not hide why the group's own packets are dropped.
        match reason {
            DropReason::Stranger => self.record.from_stranger = Some((now, from)),
            _ => self.record.last_drop = Some((now, from, reason)),
        }
    }

    /// Keeps the last sender's place true for a new list of servers.
    pub(super) fn follow_servers(&mut self, new: &[Peer]) {
        let last =
            self.from_server.server.and_then(|position| self.servers.get(usize::from(position)));
        let position =
            new.iter().position(|peer| last.is_some_and(|last| last.address == peer.address));
        self.from_server.server = position.map(|position| position as u8);
        self.servers = new.into();
    }

    pub(crate) fn explain(&self, bearers: &Arena<Bearer>, now: Time) -> Explanation {
        let arrival = |(at, from): (Time, SocketAddr)| Arrival { age: now.since(at), from };
        let FromServer { at, port, server } = self.from_server;
        let server = server.and_then(|position| self.servers.get(usize::from(position)));
        let places = self.subchannels.iter().filter(|subchannel| subchannel.voice);
        let places = places.filter_map(|subchannel| {
            let bearer = bearers.get(subchannel.bearer.0)?;
            let held_back =
                self.record.last_held_back.filter(|(_, on, _)| *on == subchannel.bearer);
            Some(Place {
                held_back: held_back.map(|(at, _, reason)| (now.since(at), reason)),
                bearer: bearer.spec().name.clone(),
                in_use: subchannel.in_use,
                audience: subchannel.audience(),
                status: bearer.status(),
            })
        });
        let state = self.floor.log.latest().filter(|_| self.floor.number_on_air().is_some());
        let state = state.and_then(|state| Message::parse(state).ok());
        let Record { from_listener, from_stranger, last_drop, drops, .. } = &*self.record;
        Explanation {
            status: self.status(),
            from_server: server.map(|server| arrival((at, (server.address, port).into()))),
            last_voice: self.talkers.last_voice().map(|at| now.since(at)),
            from_listener: from_listener.map(arrival),
            from_stranger: from_stranger.map(arrival),
            last_drop: last_drop.map(|(at, from, reason)| (arrival((at, from)), reason)),
            drops: drops.clone(),
            floor: state.as_ref().map(Message::kind),
            granted_party: state.and_then(|state| state.granted_party().map(<[u8]>::to_vec)),
            is_replayed: self.floor.replay(&self.talkers).is_some(),
            places: places.collect(),
        }
    }
}
