//! Records what `mbms-direct` sends on the IPv4 link, for tshark.

use std::collections::BTreeSet;
use std::iter;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use mbms_lab::Namespace;
use mbms_perf::capture::{Packet, write_pcap};
use mbms_perf::inbox::Inbox;
use mbms_wire::floor::{Kind, Message};
use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

use super::ADDRESS;
use crate::run::PATIENCE;
use crate::tshark::{COMPLAINT, rows_in};

const PORT: u16 = 5000;

pub(super) struct Tap {
    inbox: Inbox,
    packets: Vec<Packet>,
}

impl Tap {
    pub(super) fn on(host: &Namespace, own: &str) -> Self {
        let socket = host.enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((ADDRESS, PORT)).into()).unwrap();
        socket.join_multicast_v4(&ADDRESS, &own.parse().unwrap()).unwrap();
        Self { inbox: Inbox::new([&socket.into()], Instant::now()).unwrap(), packets: Vec::new() }
    }

    pub(super) fn wait_for(&mut self, kind: Kind) {
        let is_kind = |it: &Packet| Message::parse(&it.payload).is_ok_and(|it| it.kind() == kind);
        while !self.packets.iter().any(is_kind) {
            self.packets.push(self.inbox.next(PATIENCE).unwrap().expect("a floor message"));
        }
    }

    /// Once the link has had `last` and is quiet, the distinct rows of its control datagrams.
    /// tshark must find no fault in any datagram.
    pub(super) fn decode(mut self, last: Kind, fields: &str) -> BTreeSet<String> {
        self.wait_for(last);
        self.packets.extend(iter::from_fn(|| self.inbox.next(Duration::from_millis(500)).unwrap()));
        let file = NamedTempFile::new().unwrap();
        let packets = self.packets.iter().filter(|packet| packet.from.port() == PORT);
        write_pcap(&file, SystemTime::now(), packets).unwrap();
        let ports = format!("-d udp.port=={PORT},rtp");
        let rows = |filter, fields| rows_in(file.path(), &ports, filter, fields);
        assert_eq!(rows(COMPLAINT, "frame.number _ws.expert.message"), BTreeSet::new());
        rows("!rtp", fields)
    }
}
