//! GetAnnouncement.

use mbms_control_api::v1::*;
use mbms_wire::subchannel::Message;
use roxmltree::Document;
use tonic::Code::{FailedPrecondition, InvalidArgument, NotFound};

use crate::client::{Answer, assert_says, assert_violation};
use crate::rig::Rig;

const NAMESPACE: &str = "urn:3gpp:ns:mcpttMbmsUsage:1.0";

/// `number` sets its TMGI, address and port apart from the others'.
fn bearer(rig: &Rig, id: &str, number: u8) -> Bearer {
    Bearer {
        tmgi: format!("{number:06x}00f110"),
        multicast: format!("239.1.0.{number}"),
        general_port: 41_000 + 1_000 * u32::from(number),
        service_areas: vec![1],
        ..rig.bearer(id)
    }
}

fn of(bearers: &[&str]) -> GetAnnouncementRequest {
    let bearers = bearers.iter().map(ToString::to_string).collect();
    GetAnnouncementRequest { bearers, ..Default::default() }
}

async fn announce(rig: &Rig, request: GetAnnouncementRequest) -> Answer<Announcement> {
    Ok(rig.api.raw().get_announcement(request).await?.into_inner())
}

/// Each innermost element of a usage body, in order, as `parent/name=text`.
fn leaves(xml: &str) -> Vec<String> {
    let document = Document::parse(xml).unwrap();
    assert!(document.root_element().has_tag_name("mcptt-mbms-usage-info"));
    let elements = document.descendants().filter(|node| node.is_element());
    let elements =
        elements.inspect(|node| assert_eq!(node.tag_name().namespace(), Some(NAMESPACE)));
    let leaves = elements.filter(|node| node.first_element_child().is_none()).map(|leaf| {
        let [parent, name] = [leaf.parent().unwrap(), leaf].map(|node| node.tag_name().name());
        format!("{parent}/{name}={}", leaf.text().unwrap_or_default())
    });
    leaves.collect()
}

fn general_line(bearer: &BearerAnnouncement) -> Option<u8> {
    let leaves = leaves(&bearer.usage_xml);
    leaves.iter().find_map(|leaf| Some(leaf.strip_prefix("announcement/GPMS=")?.parse().unwrap()))
}

/// The lines of one media description, counted from 1 as a handset counts them.
fn media(sdp: &str, number: u8) -> Vec<&str> {
    sdp.split("\r\nm=").nth(number.into()).unwrap().lines().collect()
}

#[tokio::test]
async fn the_usage_body_has_the_bearers_settings_in_the_order_of_the_schema() {
    let rig = Rig::start();
    let north = Bearer {
        service_areas: vec![1, 0xabcd],
        qci: 66,
        frequency: Some(6300),
        rohc: Some(Rohc { max_cid: Some(31), ..Default::default() }),
        ..bearer(&rig, "north", 1)
    };
    rig.api.create_bearer(north).await.unwrap();
    let request = GetAnnouncementRequest { report_suspension: true, ..of(&["north"]) };
    let announced = announce(&rig, request).await.unwrap().bearers.remove(0);
    assert_eq!((announced.bearer.as_str(), announced.tmgi.as_str()), ("north", "00000100f110"));
    let expected = [
        "announcement/TMGI=00000100f110",
        "announcement/QCI=66",
        "announcement/frequency=6300",
        "mbms-service-areas/mbms-service-area-id=0001",
        "mbms-service-areas/mbms-service-area-id=abcd",
        "announcement/GPMS=3",
        "announcement/report-suspension=true",
        "anyExt/mcptt-mbms-rohc=",
        "anyExt/max-cid=31",
        "mcptt-mbms-usage-info/version=1",
    ];
    assert_eq!(leaves(&announced.usage_xml), expected);
}

#[tokio::test]
async fn a_cancellation_names_the_tmgi_and_no_area() {
    let rig = Rig::start();
    rig.api.create_bearer(bearer(&rig, "north", 1)).await.unwrap();
    let announced = announce(&rig, of(&["north"])).await.unwrap().bearers.remove(0);
    let expected = ["announcement/TMGI=00000100f110", "mcptt-mbms-usage-info/version=1"];
    assert_eq!(leaves(&announced.cancellation_xml), expected);
}

#[tokio::test]
async fn the_sdp_has_two_templates_and_then_a_line_for_each_bearer() {
    let rig = Rig::start();
    rig.api.create_bearer(bearer(&rig, "north", 1)).await.unwrap();
    let south = Bearer { multicast: "ff3e::8000:2".into(), ..bearer(&rig, "south", 2) };
    rig.api.create_bearer(south).await.unwrap();

    let request = GetAnnouncementRequest { payload_type: 104, octet_align: true, ..of(&["north"]) };
    let sdp = announce(&rig, request).await.unwrap().sdp;
    let session: u64 = sdp.split(' ').nth(1).unwrap().parse().unwrap();
    let expected = format!(
        "v=0\r\no=- {session} 1 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n\
         m=audio 9 RTP/AVP 104\r\na=rtpmap:104 AMR-WB/16000\r\na=fmtp:104 octet-align=1\r\n\
         m=application 9 udp MCPTT\r\n\
         m=application 42000 udp MCPTT\r\nc=IN IP4 239.1.0.1/64\r\n"
    );
    assert_eq!(sdp, expected);

    let both = announce(&rig, of(&["south", "north", "south"])).await.unwrap();
    let lines: Vec<_> = both.bearers.iter().map(general_line).collect();
    assert_eq!(lines, [Some(3), Some(4)]);
    assert_eq!(media(&both.sdp, 3), ["application 43000 udp MCPTT", "c=IN IP6 ff3e::8000:2"]);
    assert_eq!(media(&both.sdp, 4), ["application 42000 udp MCPTT", "c=IN IP4 239.1.0.1/64"]);
}

#[tokio::test]
async fn a_handset_that_follows_the_announcement_finds_the_map_and_the_lines_that_it_names() {
    let rig = Rig::start();
    let control = Bearer { max_bursts: Some(0), ..bearer(&rig, "control", 3) };
    let south = Bearer { signalling_bearer: "control".into(), ..bearer(&rig, "south", 2) };
    for bearer in [control, bearer(&rig, "north", 1), south] {
        rig.api.create_bearer(bearer).await.unwrap();
    }
    let Announcement { sdp, bearers } = announce(&rig, of(&["south", "north"])).await.unwrap();
    let [south, north, control] = &bearers[..] else { panic!("{bearers:?}") };
    assert_eq!((general_line(south), control.bearer.as_str()), (None, "control"));

    for (voice, signalling) in [(north, north), (south, control)] {
        let id = &voice.bearer;
        let group = rig.api.create_group(rig.group(id, &[id])).await.unwrap();
        rig.api.take_floor(id, 7).await;
        let (to, subchannel) =
            rig.air.find("a Map", |datagram| match Message::parse(datagram.payload) {
                Ok((Message::Map { group: uri, tmgi, subchannel }, _))
                    if uri == group.uri.as_bytes() && tmgi.to_string() == voice.tmgi =>
                {
                    Some((datagram.to, subchannel))
                }
                _ => None,
            });
        let place =
            [format!("application {} udp MCPTT", to.port()), format!("c=IN IP4 {}/64", to.ip())];
        assert_eq!(media(&sdp, general_line(signalling).unwrap()), place);
        let audio = media(&sdp, subchannel.audio_line);
        assert_eq!(audio, ["audio 9 RTP/AVP 97", "a=rtpmap:97 AMR-WB/16000"]);
        assert_eq!(media(&sdp, subchannel.floor_line), ["application 9 udp MCPTT"]);
    }
}

#[tokio::test]
async fn the_floor_line_is_left_out_when_every_subchannel_is_muxed() {
    let rig = Rig::start();
    let control = Bearer { max_bursts: Some(0), ..bearer(&rig, "control", 3) };
    let south =
        Bearer { mux: true, signalling_bearer: "control".into(), ..bearer(&rig, "south", 2) };
    for bearer in [control, bearer(&rig, "north", 1), south.clone()] {
        rig.api.create_bearer(bearer).await.unwrap();
    }
    let check = async |ids: &[&str], line: u8| {
        let Announcement { sdp, bearers } = announce(&rig, of(ids)).await.unwrap();
        assert_eq!(media(&sdp, 1).last(), Some(&"a=rtcp-mux"));
        assert_eq!(sdp.contains("m=application 9 "), line > 2, "{sdp}");
        assert_eq!(bearers.last().and_then(general_line), Some(line));
        assert_eq!(media(&sdp, line)[0], "application 44000 udp MCPTT");
    };
    check(&["south"], 2).await;
    check(&["south", "control"], 2).await;
    check(&["south", "north"], 4).await;
    let copied = Bearer { signalling_copy: Some(true), ..south };
    rig.api.update_bearer(copied, &["signalling_copy"]).await.unwrap();
    check(&["south"], 3).await;
}

#[tokio::test]
async fn the_mcop_form_has_the_areas_as_text_and_warns_of_what_mcop_cannot_follow() {
    let rig = Rig::start();
    let north = Bearer { service_areas: vec![1, 2], ..bearer(&rig, "north", 1) };
    rig.api.create_bearer(north.clone()).await.unwrap();
    let in_form = async |form: AnnouncementForm| {
        let request = GetAnnouncementRequest { form: form.into(), ..of(&["north"]) };
        announce(&rig, request).await.unwrap().bearers.remove(0)
    };
    let announced = in_form(AnnouncementForm::Mcop).await;
    let expected = [
        "announcement/TMGI=00000100f110",
        "announcement/QCI=65",
        "announcement/mbms-service-areas=0100010002",
        "announcement/report-suspension=false",
        "mcptt-mbms-usage-info/GPMS=3",
        "mcptt-mbms-usage-info/version=1",
    ];
    assert_eq!(leaves(&announced.usage_xml), expected);
    assert_eq!(leaves(&announced.cancellation_xml)[1], "announcement/mbms-service-areas=0");
    assert!(in_form(AnnouncementForm::Standard).await.warnings.is_empty());

    for (general_port, mux, words) in
        [(32_686, false, ""), (32_688, false, "32768"), (30_000, true, "`mux`")]
    {
        let north = Bearer { general_port, mux, ..north.clone() };
        rig.api.update_bearer(north, &["general_port", "mux"]).await.unwrap();
        let warnings = in_form(AnnouncementForm::Mcop).await.warnings.concat();
        assert!(warnings.contains(words) && warnings.is_empty() == words.is_empty(), "{warnings}");
    }
    let unknown = GetAnnouncementRequest { form: 9, ..of(&["north"]) };
    assert_violation(announce(&rig, unknown).await, InvalidArgument, "form");
}

#[tokio::test]
async fn no_text_of_a_user_reaches_the_bodies() {
    let rig = Rig::start();
    rig.api.create_bearer(bearer(&rig, "marker", 1)).await.unwrap();
    let uri = "sip:marker</TMGI>&\"]]>@example.org".into();
    rig.api.create_group(Group { uri, ..rig.group("a", &["marker"]) }).await.unwrap();
    let Announcement { sdp, bearers } = announce(&rig, of(&["marker"])).await.unwrap();
    for body in [&sdp, &bearers[0].usage_xml, &bearers[0].cancellation_xml] {
        assert!(!body.contains("marker"), "{body}");
    }
}

#[tokio::test]
async fn what_cannot_be_announced_is_refused() {
    let rig = Rig::with_bearer().await;
    let refusal =
        assert_violation(announce(&rig, of(&["north"])).await, FailedPrecondition, "bearers");
    assert_says(refusal, "service_areas");
    assert_violation(announce(&rig, of(&["south"])).await, NotFound, "bearers");
    for count in [0, 13] {
        let refused = announce(&rig, of(&vec!["north"; count])).await;
        assert_violation(refused, InvalidArgument, "bearers");
    }
    for payload_type in [95, 128] {
        let request = GetAnnouncementRequest { payload_type, ..of(&["north"]) };
        assert_violation(announce(&rig, request).await, InvalidArgument, "payload_type");
    }
}
