//! The settings that suit the gateway to particular servers and handsets.

use std::net::UdpSocket;

use mbms_control_api::v1::*;
use mbms_perf::server::{Server, Talker, wanting_ack};
use mbms_wire::floor::{self, Field, Indicator, Kind};
use mbms_wire::subchannel::{ApplicationPaging, Message};
use mbms_wire::{Ssrc, rtcp};
use prost_types::Duration;
use tonic::Code::{FailedPrecondition, InvalidArgument};

use crate::client::assert_violation;
use crate::rig::{File, PATIENCE, Rig, port_of};

const SHORT: Option<Duration> = Some(Duration { seconds: 0, nanos: 10_000_000 });

fn is_taken(packet: &[u8]) -> bool {
    rtcp::is_rtcp(packet) && floor::Message::parse(packet).is_ok_and(|it| it.kind() == Kind::TAKEN)
}

fn header_ssrc(socket: &UdpSocket) -> u32 {
    let mut packet = [0; 1500];
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    mbms_lab::uninterrupted(|| socket.recv(&mut packet)).unwrap();
    u32::from_be_bytes(packet[4..8].try_into().unwrap())
}

/// How often a new Taken goes on air before the fourth Map, which is three default replays later.
async fn copies_of_a_taken(rig: &Rig, group: &Group) -> usize {
    rig.api.take_floor(&group.id, 7).await;
    let (mut maps, mut copies) = (0, 0);
    rig.air.find("four Maps", |datagram| {
        copies += usize::from(is_taken(datagram.payload));
        maps +=
            usize::from(matches!(Message::parse(datagram.payload), Ok((Message::Map { .. }, _))));
        (maps == 4).then_some(())
    });
    rig.api.end_call(&group.id).await.unwrap();
    rig.air.expect_unmap(group);
    copies
}

#[tokio::test]
async fn a_groups_period_overrides_the_gateways_replay_taken_off() {
    // These lines continue the rig's `[timers]`.
    let resources = "replay_taken = \"off\"\nmap = \"800ms\"".into();
    let rig = Rig::start_with(File { resources, ..File::default() }, tempfile::tempdir().unwrap());
    rig.add_bearer("north").await;
    let group = rig.add_group("a").await;
    assert_eq!(copies_of_a_taken(&rig, &group).await, 3);

    let with = |replay_taken, replay_taken_off| {
        let timers = Timers { replay_taken, replay_taken_off, ..Default::default() };
        let group = Group { id: "a".into(), timers: Some(timers.into()), ..Default::default() };
        rig.api.update_group(group, &[])
    };
    with(SHORT, None).await.unwrap();
    assert!(copies_of_a_taken(&rig, &group).await > 3);
    assert_eq!(with(None, Some(true)).await.unwrap().timers.unwrap().replay_taken, None);
    assert_eq!(copies_of_a_taken(&rig, &group).await, 3);
    let refused = with(SHORT, Some(true)).await;
    assert_violation(refused, InvalidArgument, "group.timers.replay_taken_off");
}

#[tokio::test]
async fn a_bearers_mux_moves_its_groups_floor_to_the_media_port_also_after_a_restart() {
    let mut rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    rig.api.update_bearer(Bearer { mux: true, ..rig.bearer("north") }, &["mux"]).await.unwrap();
    let place = rig.api.get_group("a").await.unwrap().subchannels.remove(0);
    assert_eq!((place.media_port, place.floor_port), (41_002, 41_002));
    rig.restart();
    rig.api.take_floor("a", 7).await;
    let port = rig.air.find("the Taken", |it| is_taken(it.payload).then_some(it.to.port()));
    assert_eq!(port, 41_002);
}

#[tokio::test]
async fn a_pre_empted_group_is_paged_unless_its_bearer_says_not_to() {
    for (paging, expected) in [(None, 1), (Some(false), 0)] {
        let rig = Rig::start();
        let north = Bearer { paging, max_bursts: Some(1), ..rig.bearer("north") };
        rig.api.create_bearer(north).await.unwrap();
        let victim = rig.add_group("a").await;
        rig.api.create_group(Group { priority: 9, ..rig.group("b", &["north"]) }).await.unwrap();
        for group in ["a", "b"] {
            rig.api.take_floor(group, 7).await;
        }
        rig.api.end_call("a").await.unwrap();
        let (group, mut pagings) = (victim.uri.as_bytes(), 0);
        rig.air.find("an Unmap", |it| {
            pagings += usize::from(
                ApplicationPaging::parse(it.payload) == Some(ApplicationPaging { group }),
            );
            Message::parse(it.payload).ok().filter(|it| it.0 == Message::Unmap { group }).map(drop)
        });
        assert_eq!(pagings, expected);
    }
}

#[tokio::test]
async fn each_end_gets_floor_messages_under_the_ssrc_that_it_expects_also_after_a_restart() {
    let mut rig = Rig::start();
    let [server, handset] = [(); 2].map(|()| UdpSocket::bind("127.99.0.1:0").unwrap());
    let group = Group {
        server: vec![server.local_addr().unwrap().to_string()],
        server_ssrc: Some(0x5e),
        numbering: Numbering::Gateway.into(),
        ..rig.group("a", &[])
    };
    let group = rig.api.create_group(group).await.unwrap();
    let listener = Listener {
        user: "sip:unit-1@example.org".into(),
        group: "a".into(),
        media: handset.local_addr().unwrap().to_string(),
        floor_ssrc: Some(0xf1),
        ..Default::default()
    };
    rig.api.create_listener(listener.clone()).await.unwrap();
    let (user, media) = ("sip:unit-2@example.org".into(), "127.99.0.2:40000".into());
    let twin = rig.api.create_listener(Listener { user, media, ..listener }).await;
    assert_violation(twin, FailedPrecondition, "listener.floor_ssrc");

    rig.restart();
    let taken = Server::new(Ssrc(0xc0de)).taken(&Talker::new(9), Indicator::NORMAL);
    server.send_to(&wanting_ack(&taken), port_of(&group)).unwrap();
    assert_eq!([header_ssrc(&server), header_ssrc(&handset)], [0x5e, 0xf1]);
}

#[tokio::test]
async fn a_state_published_in_an_emergency_call_goes_on_air_as_an_emergency() {
    let rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    let state = CallState { call_class: CallClass::Emergency.into(), ..Default::default() };
    rig.api.set_call_state("a", state).await.unwrap();
    rig.api.take_floor("a", 7).await;
    let taken = rig.air.find("the Taken", |it| is_taken(it.payload).then(|| it.payload.to_vec()));
    let fields = Vec::from_iter(floor::Message::parse(&taken).unwrap().fields());
    assert!(fields.contains(&Field::Indicator(Indicator::EMERGENCY)), "{fields:?}");
}

#[tokio::test]
async fn the_files_keys_reach_their_fields_and_a_reload_keeps_what_a_handset_has_reported() {
    let mut rig = Rig::start();
    rig.file.resources = format!(
        r#"[[bearer]]
id = "north"
tmgi = "000001"
multicast = "239.1.0.1"
bitrate = "260 kbit/s"
mux = true
paging = false
egress = {{ kind = "mb2u", to = "{}" }}

[[group]]
id = "a"
uri = "sip:a@example.org"
bearers = ["north"]
server = ["127.0.0.1"]
server_ssrc = 0x5e
timers = {{ replay_taken = "OFF" }}
listeners = [{{ user = "sip:u@x", media = "127.99.0.1:40000", floor_ssrc = "241" }}]
"#,
        rig.air.bmsc
    );
    rig.reload().unwrap();
    let xml = "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>\
               <mbms-listening-status>listening</mbms-listening-status><TMGI>000001</TMGI>\
               </mbms-listening-status></mcptt-mbms-usage-info>";
    let report = ReportListeningRequest {
        user: "sip:u@x".into(),
        usage_xml: xml.into(),
        ..Default::default()
    };
    rig.api.report_listening(report).await.unwrap();
    rig.reload().unwrap();

    let bearer = rig.api.get_bearer("north").await.unwrap();
    assert_eq!((bearer.mux, bearer.paging), (true, Some(false)));
    let group = rig.api.get_group("a").await.unwrap();
    let settings = (group.server_ssrc, group.timers.unwrap().replay_taken_off);
    assert_eq!(settings, (Some(0x5e), Some(true)));
    let listener = rig.api.get_listener("a", "sip:u@x").await.unwrap();
    assert_eq!((listener.floor_ssrc, listener.reported_bearers), (Some(241), vec!["north".into()]));
}
