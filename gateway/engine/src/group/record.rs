//! What has become of a group's packets, kept to explain why it is not heard.

use std::net::SocketAddr;

use mbms_wire::floor::Message;
use mbms_wire::{DropCounts, DropReason};

use super::Group;
use crate::arena::Arena;
use crate::bearer::Bearer;
use crate::{Arrival, Explanation, Place, Time};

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

    pub(crate) fn explain(&self, bearers: &Arena<Bearer>, now: Time) -> Explanation {
        let arrival = |(at, from): (Time, SocketAddr)| Arrival { age: now.since(at), from };
        let FromServer { at, port, server } = self.from_server;
        let server = server.and_then(|position| self.servers.get(usize::from(position)));
        let places = self.subchannels.iter().filter(|subchannel| subchannel.voice);
        let places = places.filter_map(|subchannel| {
            let bearer = bearers.get(subchannel.bearer.0)?;
            Some(Place {
                bearer: bearer.spec().name.clone(),
                in_use: subchannel.in_use,
                audience: subchannel.audience(),
                status: bearer.status(),
            })
        });
        let state = self.floor.log.latest().filter(|_| self.floor.number_on_air().is_some());
        let state = state.and_then(|state| Message::parse(state).ok());
        let Record { from_listener, from_stranger, last_drop, drops } = &*self.record;
        Explanation {
            status: self.status(),
            from_server: server.map(|server| arrival((at, (server.address, port).into()))),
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
