//! The real program, on loopback or in network namespaces.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fs, io};

use mbms_perf::gateway::{Counters, Gateway};
use mbms_perf::inbox::Inbox;
use mbms_perf::site::{Addresses, Host, Site};
use socket2::{Domain, Protocol, Socket, Type};

use crate::rig::{Arrival, Rig, Sender};
use crate::setup::{BEARERS, Listener, Setup};

pub(crate) struct ProcessRig {
    gateway: Gateway,
    site: Rc<Site>,
    server: UdpSocket,
    stranger: UdpSocket,
    listeners: Vec<UdpSocket>,
    listener_addresses: [SocketAddr; 2],
    bmsc: SocketAddr,
    inbox: Inbox,
    start: Instant,
}

impl ProcessRig {
    pub(crate) fn start(setup: Setup, site: Rc<Site>) -> anyhow::Result<Self> {
        let addresses = site.addresses;
        let server = site.bind(Host::Server, addresses.server)?;
        let stranger = site.bind(Host::Server, addresses.stranger)?;
        let receiver = match addresses.bmsc {
            IpAddr::V4(own) if setup.multicast => site.on(Host::BmSc, || {
                // A raw socket gives every port's packets in one order, with their IP headers.
                let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP))?;
                for bearer in BEARERS {
                    if let IpAddr::V4(group) = setup.address_of(bearer) {
                        socket.join_multicast_v4(&group, &own)?;
                    }
                }
                io::Result::Ok(socket.into())
            })?,
            own => site.bind(Host::BmSc, own)?,
        };
        let (bmsc, start) = (receiver.local_addr()?, Instant::now());
        let listeners = site.bind_handsets(Listener::BOTH.len())?;
        let listener_addresses = [listeners[0].local_addr()?, listeners[1].local_addr()?];
        let inbox =
            Inbox::new([&server, &stranger, &receiver].into_iter().chain(&listeners), start)?;

        let configuration =
            setup.configuration(addresses, site.interfaces(), bmsc, listener_addresses);
        let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
        let gateway = Gateway::start(program, &site, &configuration)?;
        assert_eq!(Some(gateway.backend()), setup.backend);
        Ok(Self {
            gateway,
            site,
            server,
            stranger,
            listeners,
            listener_addresses,
            bmsc,
            inbox,
            start,
        })
    }
}

impl Rig for ProcessRig {
    fn addresses(&self) -> Addresses {
        self.site.addresses
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn send(&mut self, from: Sender, to: SocketAddr, payload: &[u8]) {
        let socket = match from {
            Sender::Server => &self.server,
            Sender::Stranger => &self.stranger,
            Sender::Listener(listener) => &self.listeners[listener as usize],
        };
        socket.send_to(payload, to).expect("sending to the gateway");
    }

    fn receive(&mut self, patience: Duration) -> Option<Arrival> {
        let packet = self.inbox.next(patience).expect("receiving from the gateway")?;
        Some(match packet.to {
            to if to == self.bmsc => Arrival::Bearer(packet.payload),
            to if to.ip() == self.site.addresses.server => {
                Arrival::Server(packet.from, packet.payload)
            }
            to => Listener::BOTH
                .into_iter()
                .find(|&listener| self.listener_addresses[listener as usize] == to)
                .map_or(Arrival::Elsewhere(to), |listener| {
                    Arrival::Listener(listener, packet.payload)
                }),
        })
    }

    fn stop(&mut self) -> Counters {
        self.gateway.stop().expect("a clean stop")
    }

    fn log(&self) -> String {
        self.gateway.log()
    }
}

pub(crate) fn site_for(setup: Setup) -> Rc<Site> {
    Rc::new(setup.layout.map_or_else(Site::loopback, Site::linked).expect("a network"))
}

/// How many UDP datagrams have left the gateway's host by way of a socket.
pub(crate) fn datagrams_sent_by_kernel(site: &Site) -> u64 {
    let count = |file: &str, row: &str, column: usize| -> Option<u64> {
        let path = format!("/proc/thread-self/net/{file}");
        let table = site.on(Host::Gateway, || fs::read_to_string(path)).ok()?;
        let line = table.lines().rfind(|line| line.starts_with(row))?;
        line.split_whitespace().nth(column)?.parse().ok()
    };
    let both = count("snmp", "Udp:", 4).zip(count("snmp6", "Udp6OutDatagrams", 1));
    both.map(|(ipv4, ipv6)| ipv4 + ipv6).expect("the kernel's UDP counters")
}
