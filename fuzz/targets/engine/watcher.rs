//! Checks each packet and event as the engine puts it out.

use std::collections::{BTreeMap, BTreeSet};

use mbms_engine::{Event, EventKind, Name, Sink};
use mbms_wire::srtcp::Sealed;
use mbms_wire::{Outgoing, floor, ip, subchannel};

use crate::specs::{CIPHERS, TUNNEL_PORT};

/// Where peers' indexes begin. Their reports under a key that the group lacks pass unchanged.
pub const PEERS_INDEXES: u32 = 1 << 30;

#[derive(Default)]
pub struct Watcher {
    /// Whether every bearer, group and listener names keys.
    pub is_protected: bool,
    pub sent: u64,
    /// Whether each burst on each bearer holds a slot, as the events have it.
    pub bursts: BTreeMap<(Name, u64), bool>,
    indexes: BTreeSet<(u32, u32)>,
}

impl Sink for Watcher {
    fn send(&mut self, packet: Outgoing<'_>) {
        self.sent += 1;
        if packet.flow.to.port() == TUNNEL_PORT {
            let inner = [packet.header, packet.payload].concat();
            assert_eq!(ip::parse(&inner).map(|inner| inner.payload), Ok(packet.payload));
        }
        if !self.is_protected {
            return;
        }
        assert!(floor::Message::parse(packet.payload).is_err(), "plain: {packet:?}");
        assert!(subchannel::Message::parse(packet.payload).is_err(), "plain: {packet:?}");
        assert!(
            subchannel::ApplicationPaging::parse(packet.payload).is_none(),
            "plain: {packet:?}"
        );
        if let Ok(sealed) = Sealed::parse(packet.payload)
            && sealed.index < PEERS_INDEXES
            && CIPHERS.get(sealed.mki.0 as usize).is_some_and(|key| key.open(&sealed).is_ok())
        {
            assert!(self.indexes.insert((sealed.mki.0, sealed.index)), "used twice: {sealed:?}");
        }
    }

    fn event(&mut self, event: Event) {
        let burst = (event.bearer.clone(), event.burst);
        let holds_slot = match (&event.kind, self.bursts.remove(&burst)) {
            (EventKind::Admitted, None) | (EventKind::Promoted, Some(false)) => true,
            (EventKind::Refused, None) | (EventKind::Preempted { .. }, Some(true)) => false,
            (EventKind::Changed, Some(holds_slot)) => holds_slot,
            (EventKind::Ended(_), Some(_)) => return,
            (_, before) => panic!("{event:?} cannot follow {before:?}"),
        };
        self.bursts.insert(burst, holds_slot);
    }
}
