//! A few of each resource, with only such values as the control plane lets through.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use mbms_engine::*;
use mbms_fuzz::Input;
use mbms_wire::gtp::Teid;
use mbms_wire::srtcp::{Cipher, Mki};
use mbms_wire::subchannel::Dialect;
use mbms_wire::{Flow, Marking, Ssrc, Tmgi};

pub const BEARERS: u8 = 2;
pub const GROUPS: u8 = 4;
pub const UNITS: u8 = 6;
pub const KEYS: u8 = 3;
/// Bearers tunnel bare IP packets to this port, and those behind SYNC to the next.
pub const TUNNEL_PORT: u16 = 9000;
pub const DELIVERIES: [Delivery; 3] = [Delivery::Mixed, Delivery::Unicast, Delivery::Broadcast];
pub const CLASSES: [Class; 3] = [Class::Normal, Class::ImminentPeril, Class::Emergency];

pub static CIPHERS: LazyLock<[Cipher; KEYS as usize]> = LazyLock::new(|| {
    [0, 1, 2].map(|key| Cipher::from_session(&[key; 16], &[key; 12], Mki(key.into())))
});

pub fn name(index: u8) -> Name {
    Name::new("default", &index.to_string())
}

pub fn user(unit: u8) -> String {
    format!("sip:{unit}@example.org")
}

pub fn server(port: u16) -> SocketAddr {
    ([127, 0, 0, 9], 5000 + port).into()
}

pub fn unit_address(unit: u8, port: u16) -> SocketAddr {
    ([127, 1, 0, unit], 40000 + port).into()
}

pub fn group_address(group: u8, port: u16) -> SocketAddr {
    ([127, 0, 0, 1], 20000 + 2 * u16::from(group) + port).into()
}

pub fn key(index: u8, has_secret: bool) -> KeySpec {
    let cipher = has_secret.then(|| CIPHERS[usize::from(index)].clone());
    KeySpec { name: name(index), cipher, ssrc: Ssrc(0x6a7e_0100 + u32::from(index)) }
}

pub fn bearer(index: u8, is_protected: bool, input: &mut Input<'_>) -> BearerSpec {
    let multicast = [239, 1, 0, index].into();
    let sync = SyncSpec {
        sequence: Duration::from_millis(320),
        period: Duration::from_secs(32),
        delay: Duration::from_millis(100),
        epoch: 0,
        uses_tai: false,
        closing: input.pick(&[Closing::Totals, Closing::Lengths, Closing::LengthsNumberedAsLast]),
        closing_copies: 1,
    };
    let local = [127, 0, 0, 1].into();
    let tunnel = |teid, sync| Encapsulation::Tunnel { inner_source: local, teid, sync };
    let (encapsulation, to) = input.pick(&[
        (tunnel(None, None), (local, TUNNEL_PORT)),
        (tunnel(None, Some(sync)), (local, TUNNEL_PORT + 1)),
        (tunnel(Some(Teid(1)), Some(sync)), (local, TUNNEL_PORT + 1)),
        (Encapsulation::None, (multicast, 0)),
    ]);
    let (from, marking) = ((local, 0).into(), Marking::default());
    let flow = Flow { from, to: to.into(), marking, interface: None };
    let (bitrate, signalling_bitrate) = input.pick(&[(200_000, 50_000), (30_000, 8_000)]);
    let service = input.byte();
    BearerSpec {
        name: name(index),
        tmgi: Tmgi::from_bytes(&[0, service, index]).ok().filter(|_| service != u8::MAX),
        multicast,
        general_port: 41000,
        max_bursts: 1 + input.below(3),
        bitrate,
        signalling_bitrate,
        dialect: input.pick(&[Dialect::Mcmc, Dialect::Mccp]),
        egress: Egress { encapsulation, flow, mtu: 1500 },
        up: !input.flag() && service != u8::MAX,
        key: is_protected.then(|| any_key(input)),
    }
}

pub fn group(index: u8, is_protected: bool, input: &mut Input<'_>) -> GroupSpec {
    let bearers: &[u8] = input.pick(&[&[0, 1][..], &[0], &[1], &[1, 0], &[]]);
    let subchannels = bearers.iter().enumerate().map(|(place, &bearer)| SubchannelSpec {
        bearer: name(bearer),
        mapped_on: name(if input.flag() { bearers[0] } else { bearer }),
        media_port: 41002 + 4 * u16::from(index),
        voice: place == 0 || !input.flag(),
    });
    GroupSpec {
        subchannels: subchannels.collect(),
        name: name(index),
        uri: format!("sip:g{index}@example.org"),
        address: group_address(index, 0),
        mux: input.flag(),
        servers: vec![Peer { address: server(0).ip(), port: None }],
        priority: input.below(3).into(),
        numbering: input.pick(&[Numbering::Server, Numbering::Gateway]),
        timers: Timers { conversation: Duration::from_secs(5), ..Timers::default() },
        marking: Marking::default(),
        delivery: input.pick(&DELIVERIES),
        min_audience: input.below(3).into(),
        uplink: input.flag().then_some(Uplink { media: server(0), floor: server(1) }),
        follow_nat: input.flag(),
        probe: input.flag().then_some(Probe { interval: Duration::from_secs(1), misses: 1 }),
        max_packet_rate: input.pick(&[2_000, 50]),
        server_keys: keys(is_protected, input),
        bearer_key: is_protected.then(|| any_key(input)),
    }
}

pub fn listener(is_protected: bool, input: &mut Input<'_>) -> ListenerSpec {
    let unit = input.below(UNITS);
    ListenerSpec {
        group: name(input.below(GROUPS)),
        user: user(unit).into(),
        media: unit_address(unit, 0),
        floor: unit_address(unit, input.below(2).into()),
        ssrc: input.flag().then_some(Ssrc(unit.into())),
        bearers: (0..BEARERS).filter(|_| input.flag()).map(name).collect(),
        poor_reception: input.flag(),
        connected: input.flag(),
        report: input.byte().into(),
        keys: keys(is_protected, input),
    }
}

fn keys(is_protected: bool, input: &mut Input<'_>) -> Vec<Name> {
    let first = input.below(KEYS);
    let count = if is_protected { 1 + input.below(2) } else { 0 };
    (first..first + count).map(name).collect()
}

/// One of the names has no key.
fn any_key(input: &mut Input<'_>) -> Name {
    name(input.below(KEYS + 1))
}
