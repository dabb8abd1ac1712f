//! Each setting reaches the engine.

use std::time::Duration;

use mbms_engine::{Delivery, Encapsulation, Numbering, Probe, Timers};
use mbms_wire::subchannel::Dialect;
use mbms_wire::{Marking, Ssrc};

use crate::{BEARER, Specs, group};

#[test]
fn a_bearer_has_the_documented_defaults() {
    let specs = Specs::parse(BEARER);
    let bearer = &specs.bearers[0];
    let settings = (bearer.general_port, bearer.max_bursts, bearer.signalling_bitrate);
    assert_eq!(settings, (41000, 4, 52_000));
    let egress = bearer.egress;
    assert_eq!((egress.mtu, egress.flow.marking), (1500, Marking { ttl: 64, dscp: 46 }));
    let tunnel =
        Encapsulation::Tunnel { inner_source: [127, 0, 0, 1].into(), teid: None, sync: None };
    assert_eq!(bearer.egress.encapsulation, tunnel);
}

#[test]
fn a_bearers_own_settings_come_before_the_gateways() {
    let egress = "9470\", source = \"127.0.0.5\", interface = \"lo\", dscp = 0, mtu = 1400, inner_source = \"10.0.0.1\"";
    let bearer = BEARER.replace("9470\"", egress);
    let text = format!(
        "[data_plane]\nttl = 9\ndscp = 8\n{bearer}dialect = \"mccp\"\nsignalling_bitrate = 30000"
    );
    let specs = Specs::parse(&text);
    let (bearer, egress) = (&specs.bearers[0], specs.bearers[0].egress);
    let settings = (bearer.dialect, bearer.signalling_bitrate, egress.mtu);
    assert_eq!(settings, (Dialect::Mccp, 30_000, 1400));
    assert_eq!(
        (egress.flow.marking, egress.flow.from),
        (Marking { ttl: 9, dscp: 0 }, ([127, 0, 0, 5], 0).into())
    );
    assert_eq!(egress.flow.interface.map(u32::from), Some(1));
    let tunnel =
        Encapsulation::Tunnel { inner_source: [10, 0, 0, 1].into(), teid: None, sync: None };
    assert_eq!(egress.encapsulation, tunnel);
}

#[test]
fn a_groups_timers_come_before_the_gateways() {
    let own =
        "timers = { map = \"0.25s\", unmap_repeats = 0 }\nnumbering = \"gateway\"\npriority = 5";
    let text = format!("[timers]\nmap = \"2s\"\nburst = \"6s\"\n{BEARER}{}{own}", group("a"));
    let specs = Specs::parse(&text);
    let (map, burst) = (Duration::from_millis(250), Duration::from_secs(6));
    let group = &specs.groups[0];
    assert_eq!(group.timers, Timers { map, burst, unmap_repeats: 0, ..Timers::default() });
    assert_eq!((group.numbering, group.priority), (Numbering::Gateway, 5));
}

#[test]
fn ports_are_handed_out_around_those_that_later_groups_name() {
    let text = format!(
        "{BEARER}{}{}mux = true\n{}{}port = 10001",
        group("a"),
        group("b"),
        group("c"),
        group("d")
    );
    let specs = Specs::parse(&text);
    let places = specs.groups.iter().map(|g| (g.address.port(), g.subchannels[0].media_port));
    let expected = [(10004, 41002), (10006, 41006), (10008, 41010), (10001, 41014)];
    assert_eq!(places.collect::<Vec<_>>(), expected);
}

#[test]
fn pools_have_their_own_addresses_and_names() {
    let pool = "[[pool]]\nid = \"police\"\naddress = \"127.0.0.2\"\nports = \"12000-12999\"\n";
    let text = format!(
        "{pool}{BEARER}{}{BEARER}pool = \"police\"\n{}pool = \"police\"",
        group("a"),
        group("a")
    );
    let specs = Specs::parse(&text);
    let addresses: Vec<_> =
        specs.groups.iter().map(|g| format!("{} {}", g.name, g.address)).collect();
    assert_eq!(addresses, ["default/a 127.0.0.1:10000", "police/a 127.0.0.2:12000"]);
}

#[test]
fn a_signalling_copy_gives_each_group_one_floor_subchannel_beyond_its_group_limit() {
    let named = |id: &str| BEARER.replace("north", id);
    let served = format!(
        "{}signalling_bearer = \"s\"\n{}signalling_bearer = \"s\"\n",
        BEARER,
        named("south")
    );
    let both = group("a").replace("[\"north\"]", "[\"north\", \"south\"]");
    let specs = Specs::parse(&format!(
        "{served}{}signalling_copy = true\nmax_bursts = 0\nmax_groups = 1\n{both}{}",
        named("s"),
        group("b")
    ));
    let places = |group: usize| -> Vec<_> {
        let places = specs.groups[group].subchannels.iter();
        places.map(|p| (p.bearer.id(), p.mapped_on.id(), p.media_port, p.voice)).collect()
    };
    let expected =
        [("north", "s", 41002, true), ("south", "s", 41002, true), ("s", "s", 41002, false)];
    assert_eq!(places(0), expected);
    assert_eq!(places(1), [("north", "s", 41006, true), ("s", "s", 41006, false)]);
    assert_eq!(specs.bearers[1].signalling_bitrate, 260_000);
}

#[test]
fn a_groups_listeners_and_their_settings_reach_the_engine() {
    let settings = r#"delivery = "Broadcast"
min_audience = 3
follow_nat = true
probe = { misses = 2 }
timers = { overlap = "2s" }
uplink = { media = "127.0.0.1:5004", floor = "127.0.0.1:5005" }
listeners = [
  { user = "sip:unit-1@example.org", media = "127.0.0.2:40000", ssrc = 7, reception = "poor" },
  { user = "sip:unit-2@example.org", media = "127.0.0.3:40000", floor = "127.0.0.3:40001", bearers = ["north"], radio = "connected" },
]"#;
    let specs = Specs::parse(&format!("{BEARER}{}{settings}", group("a")));
    let (group, [first, second]) = (&specs.groups[0], &specs.listeners[..]) else { panic!() };
    let settings = (group.delivery, group.min_audience, group.follow_nat);
    assert_eq!(settings, (Delivery::Broadcast, 3, true));
    assert_eq!(group.probe, Some(Probe { interval: Duration::from_secs(10), misses: 2 }));
    assert_eq!((group.uplink.unwrap().floor.port(), group.timers.overlap.as_secs()), (5005, 2));
    assert_eq!((first.floor, first.ssrc, first.poor_reception), (first.media, Some(Ssrc(7)), true));
    let settings = (second.floor.port(), second.bearers[0].id(), second.connected);
    assert_eq!(settings, (40001, "north", true));
}
