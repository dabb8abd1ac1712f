//! ReportListening, with a handset's XML as it arrived.

use std::net::UdpSocket;
use std::time::Duration;

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use tonic::Code::{InvalidArgument, NotFound};

use crate::client::{assert_says, assert_violation};
use crate::rig::{PATIENCE, Rig, eventually};

const USER: &str = "sip:unit-1@example.org";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttMbmsUsage:1.0";
const NORTH: &str = "00000100f110";
const SOUTH: &str = "00000200f110";
const UNKNOWN: &str = "00000900f110";
const SESSION: &str = "<session-id>sip:call-7@example.org</session-id>";
const GENERAL: &str = "<general-purpose>true</general-purpose>";

/// The groups `a` and `b` on `north` and `south`, with the user on unicast in both.
async fn start() -> Rig {
    let rig = Rig::with_bearer().await;
    rig.api.create_bearer(Bearer { tmgi: SOUTH.into(), ..rig.bearer("south") }).await.unwrap();
    for group in ["a", "b"] {
        rig.api.create_group(rig.group(group, &["north", "south"])).await.unwrap();
        let (user, group, media) = (USER.into(), group.into(), "127.99.0.1:40000".into());
        let listener = Listener { user, group, media, ..Default::default() };
        rig.api.create_listener(listener).await.unwrap();
    }
    rig
}

fn document(body: &str) -> String {
    format!(
        "<mcptt-mbms-usage-info xmlns=\"{NAMESPACE}\">{body}<version>1</version></mcptt-mbms-usage-info>"
    )
}

fn listening(status: &str, tmgis: &[&str], rest: &str) -> String {
    let tmgis: String = tmgis.iter().map(|tmgi| format!("<TMGI>{tmgi}</TMGI>")).collect();
    let status = format!("<mbms-listening-status>{status}</mbms-listening-status>");
    document(&format!("<mbms-listening-status>{status}{tmgis}{rest}</mbms-listening-status>"))
}

fn suspension(status: &str) -> String {
    document(&format!(
        "<mbms-suspension-status><mbms-suspension-status>{status}</mbms-suspension-status>\
         <suspended-TMGI>{NORTH}</suspended-TMGI><other-TMGI>{SOUTH}</other-TMGI>\
         </mbms-suspension-status>"
    ))
}

fn report(xml: impl Into<Vec<u8>>) -> ReportListeningRequest {
    ReportListeningRequest { user: USER.into(), usage_xml: xml.into(), ..Default::default() }
}

/// Reports on the session of the group `a`, on `north`.
async fn report_session(rig: &Rig, status: &str, rest: &str) {
    let xml = listening(status, &[NORTH], &format!("{SESSION}{rest}"));
    let request = ReportListeningRequest { group: "a".into(), ..report(xml) };
    rig.api.report_listening(request).await.unwrap();
}

/// The user's coverage and path in a group.
async fn place(rig: &Rig, group: &str) -> (String, Path) {
    let listener = rig.api.get_listener(group, USER).await.unwrap();
    (listener.bearers.join(" "), listener.status.unwrap().path())
}

#[tokio::test]
async fn general_purpose_reports_add_bearers_to_the_coverage_and_take_them_out() {
    let rig = start().await;
    for (xml, bearers) in [
        (listening("listening", &[NORTH], GENERAL), "north"),
        (listening("listening", &["000002"], ""), "south north"),
        (listening("not-listening", &[NORTH], ""), "south"),
        (listening("not-listening", &[UNKNOWN], ""), "south"),
        (listening("not-listening", &[SOUTH], ""), ""),
    ] {
        assert_eq!(rig.api.report_listening(report(&*xml)).await.unwrap().groups, ["a", "b"]);
        assert_eq!(place(&rig, "b").await, (bearers.into(), Path::Unicast), "{xml}");
        let reported = rig.api.get_listener("b", USER).await.unwrap().reported_bearers.join(" ");
        assert_eq!(reported, bearers);
    }
}

#[tokio::test]
async fn after_a_general_purpose_report_alone_unicast_goes_on_and_the_audience_counts_it() {
    let rig = Rig::with_bearer().await;
    let overlap = Duration::from_millis(10);
    let timers = Some(Timers { overlap: overlap.try_into().ok(), ..Default::default() }.into());
    let group = rig.api.create_group(Group { timers, ..rig.group("a", &["north"]) }).await.unwrap();
    let handset = UdpSocket::bind("127.99.0.1:0").unwrap();
    handset.set_read_timeout(Some(PATIENCE)).unwrap();
    let media = handset.local_addr().unwrap().to_string();
    let listener = Listener { user: USER.into(), group: "a".into(), media, ..Default::default() };
    rig.api.create_listener(listener).await.unwrap();
    rig.api.report_listening(report(listening("listening", &[NORTH], GENERAL))).await.unwrap();

    let (mut talker, mut packet) = (Talker::new(9), [0; 1500]);
    for _ in 0..5 {
        let frame = talker.voice();
        rig.air.send(&group, &frame);
        let length = mbms_lab::uninterrupted(|| handset.recv(&mut packet)).unwrap();
        assert_eq!(packet[..length], frame);
        tokio::time::sleep(2 * overlap).await;
    }
    assert_eq!(rig.api.get_bearer("north").await.unwrap().status.unwrap().on_air[0].audience, 1);
}

#[tokio::test]
async fn a_report_for_one_session_moves_the_user_in_that_group_alone() {
    let rig = start().await;
    let xml = listening("listening", &[NORTH], SESSION);
    assert_violation(rig.api.report_listening(report(&*xml)).await, InvalidArgument, "group");
    report_session(&rig, "listening", "").await;
    assert_eq!(place(&rig, "a").await, ("north".into(), Path::Bearer));
    assert_eq!(place(&rig, "b").await, (String::new(), Path::Unicast));

    rig.api.delete_group("a").await.unwrap();
    rig.api.report_listening(report(xml)).await.unwrap();
    assert_eq!(place(&rig, "b").await.1, Path::Bearer);
}

#[tokio::test]
async fn a_session_with_poor_reception_stays_on_unicast() {
    let rig = start().await;
    for (level, path) in [(1, Path::Unicast), (2, Path::Bearer)] {
        let quality =
            format!("<anyExt><mbms-reception-quality>{level}</mbms-reception-quality></anyExt>");
        report_session(&rig, "listening", &quality).await;
        assert_eq!(place(&rig, "a").await.1, path);
    }
}

#[tokio::test]
async fn a_session_ends_with_not_listening_an_unmap_or_a_restart_and_the_coverage_stays() {
    let mut rig = start().await;
    let join = async |rig: &Rig| {
        report_session(rig, "listening", "").await;
        rig.api.report_listening(report(listening("listening", &[NORTH], GENERAL))).await.unwrap();
        assert_eq!(place(rig, "a").await.1, Path::Bearer);
    };
    let covered = ("north".into(), Path::Unicast);
    join(&rig).await;
    report_session(&rig, "not-listening", "").await;
    assert_eq!(place(&rig, "a").await, covered);

    join(&rig).await;
    rig.restart();
    assert_eq!(place(&rig, "a").await, covered);

    rig.api.take_floor("a", 7).await;
    join(&rig).await;
    rig.api.end_call("a").await.unwrap();
    eventually("the Unmap", async || place(&rig, "a").await == covered).await;
}

#[tokio::test]
async fn what_the_server_vouches_for_holds_until_the_handset_leaves_the_session() {
    let rig = start().await;
    let bearers = vec!["north".to_owned()];
    let given = Listener { user: USER.into(), group: "a".into(), bearers, ..Default::default() };
    let path = async || place(&rig, "a").await.1;
    rig.api.update_listener(given.clone(), &["bearers"]).await.unwrap();
    rig.api.report_listening(report(listening("listening", &[NORTH], GENERAL))).await.unwrap();
    assert_eq!(path().await, Path::Bearer);

    report_session(&rig, "not-listening", "").await;
    rig.api.update_listener(given.clone(), &["ssrc"]).await.unwrap();
    assert_eq!(path().await, Path::Unicast);
    rig.api.update_listener(given.clone(), &["bearers"]).await.unwrap();
    assert_eq!(path().await, Path::Bearer);

    report_session(&rig, "not-listening", "").await;
    let coverage = Some(Coverage { bearers: given.bearers, ..Default::default() });
    rig.api.report_listening(ReportListeningRequest { coverage, ..report("") }).await.unwrap();
    assert_eq!(path().await, Path::Bearer);
}

#[tokio::test]
async fn a_tmgi_of_somebody_else_is_skipped_unless_it_is_the_only_one() {
    let rig = start().await;
    let answer = rig.api.report_listening(report(listening("listening", &[UNKNOWN], ""))).await;
    assert_says(assert_violation(answer, NotFound, "usage_xml"), UNKNOWN);
    rig.api.report_listening(report(listening("listening", &[UNKNOWN, NORTH], ""))).await.unwrap();
    assert_eq!(place(&rig, "a").await.0, "north");
}

#[tokio::test]
async fn prefixes_comments_white_space_and_foreign_elements_are_read_past() {
    let rig = start().await;
    let xml = format!(
        "\u{feff}\r\n<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
         <u:mcptt-mbms-usage-info xmlns:u=\"{NAMESPACE}\" xmlns:x=\"urn:example:other\">\r\n\
         <u:mbms-listening-status><u:mbms-listening-status> listening\r\n</u:mbms-listening-status>\
         <u:TMGI>\r\n<!-- north -->00000100F110</u:TMGI><x:TMGI>{SOUTH}</x:TMGI>\
         </u:mbms-listening-status></u:mcptt-mbms-usage-info>\r\n"
    );
    rig.api.report_listening(report(xml)).await.unwrap();
    assert_eq!(place(&rig, "a").await.0, "north");
}

#[tokio::test]
async fn a_listener_suspends_the_bearer_that_it_names_and_a_stranger_does_not() {
    let rig = start().await;
    let suspended = async || -> Vec<bool> {
        rig.api.bearers("").await.iter().map(|bearer| bearer.suspended).collect()
    };
    let stranger = ReportListeningRequest {
        user: "sip:stranger@example.org".into(),
        ..report(suspension("suspending"))
    };
    assert_violation(rig.api.report_listening(stranger).await, NotFound, "user");
    assert_eq!(suspended().await, [false, false]);
    for (status, expected) in [("suspending", [true, false]), ("not-suspending", [false, false])] {
        rig.api.report_listening(report(suspension(status))).await.unwrap();
        assert_eq!(suspended().await, expected);
    }
}

#[tokio::test]
async fn a_bad_report_is_refused_with_its_cause_and_changes_nothing() {
    let rig = start().await;
    let good = listening("listening", &[NORTH], "");
    let with_entity = listening("listening", &["&north;"], "");
    let nested = format!("{}{}", "<a>".repeat(2_000), "</a>".repeat(2_000));
    for (xml, cause) in [
        (format!("<!DOCTYPE a [<!ENTITY north \"{NORTH}\">]>{with_entity}"), "DTD"),
        (with_entity, "entity"),
        (format!("{good}{}", " ".repeat(16 << 10)), "16384 bytes"),
        (listening("listening", &[NORTH], &nested), "400 tags"),
        (good[..good.len() - 1].into(), "not plain XML"),
        (good.replace(NAMESPACE, "urn:example:other"), NAMESPACE),
        (good.replace("<version>", "<announcement/><version>"), "no announcement"),
        (document(""), "no listening or suspension status"),
        (listening("dozing", &[NORTH], ""), "neither listening nor not-listening"),
        (listening("listening", &[], ""), "no <TMGI>"),
        (listening("listening", &["0001"], ""), "hexadecimal"),
    ] {
        let answer = rig.api.report_listening(report(xml)).await;
        assert_says(assert_violation(answer, InvalidArgument, "usage_xml"), cause);
    }
    let both = ReportListeningRequest { coverage: Some(Coverage::default()), ..report(good) };
    for request in [both, report(b"<\xff/>")] {
        assert_violation(rig.api.report_listening(request).await, InvalidArgument, "usage_xml");
    }
    assert_eq!(place(&rig, "a").await, (String::new(), Path::Unicast));
}

#[tokio::test]
async fn the_deepest_report_within_the_limits_leaves_the_gateway_running() {
    let rig = start().await;
    let answer = rig.api.report_listening(report("<a>".repeat(400))).await;
    assert_violation(answer, InvalidArgument, "usage_xml");
    assert_eq!(place(&rig, "a").await.1, Path::Unicast);
}
