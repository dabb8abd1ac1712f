//! ReportListening, with a handset's XML as it arrived.

use mbms_control_api::v1::*;
use tonic::Code::{InvalidArgument, NotFound};

use crate::client::{assert_says, assert_violation};
use crate::rig::Rig;

const USER: &str = "sip:unit-1@example.org";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttMbmsUsage:1.0";
const NORTH: &str = "00000100f110";
const SOUTH: &str = "00000200f110";
const UNKNOWN: &str = "00000900f110";

/// The groups `a` and `b` on `north` and `south`, with the user on unicast in both.
async fn start() -> Rig {
    let rig = Rig::with_bearer().await;
    rig.api.create_bearer(Bearer { tmgi: SOUTH.into(), ..rig.bearer("south") }).await.unwrap();
    for group in ["a", "b"] {
        rig.api.create_group(rig.group(group, &["north", "south"])).await.unwrap();
        let (user, group, media) = (USER.into(), group.into(), "127.99.0.1:40000".into());
        rig.api
            .create_listener(Listener { user, group, media, ..Default::default() })
            .await
            .unwrap();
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

/// The user's coverage and path in a group.
async fn place(rig: &Rig, group: &str) -> (String, Path) {
    let listener = rig.api.get_listener(group, USER).await.unwrap();
    (listener.bearers.join(" "), listener.status.unwrap().path())
}

#[tokio::test]
async fn reports_add_bearers_to_the_coverage_and_take_them_out() {
    let rig = start().await;
    let quality = |level| {
        format!("<anyExt><mbms-reception-quality>{level}</mbms-reception-quality></anyExt>")
    };
    for (xml, bearers, path) in [
        (listening("listening", &[NORTH], ""), "north", Path::Bearer),
        (listening("listening", &["000002"], ""), "south north", Path::Bearer),
        (listening("not-listening", &[NORTH], ""), "south", Path::Bearer),
        (listening("listening", &[SOUTH], &quality(1)), "south", Path::Unicast),
        (listening("listening", &[SOUTH], &quality(2)), "south", Path::Bearer),
        (listening("not-listening", &[UNKNOWN], ""), "south", Path::Bearer),
        (listening("not-listening", &[SOUTH], ""), "", Path::Unicast),
    ] {
        assert_eq!(rig.api.report_listening(report(&*xml)).await.unwrap().groups, ["a", "b"]);
        assert_eq!(place(&rig, "b").await, (bearers.into(), path), "{xml}");
    }
}

#[tokio::test]
async fn a_report_for_one_session_moves_the_user_in_that_group_alone() {
    let rig = start().await;
    let xml = listening("listening", &[NORTH], "<session-id>sip:call-7@example.org</session-id>");
    rig.api
        .report_listening(ReportListeningRequest { group: "a".into(), ..report(xml) })
        .await
        .unwrap();
    assert_eq!([place(&rig, "a").await.1, place(&rig, "b").await.1], [Path::Bearer, Path::Unicast]);
}

#[tokio::test]
async fn a_tmgi_of_somebody_else_is_skipped_unless_it_is_the_only_one() {
    let rig = start().await;
    let answer = rig.api.report_listening(report(listening("listening", &[UNKNOWN], ""))).await;
    assert_says(assert_violation(answer, NotFound, "usage_xml"), UNKNOWN);
    rig.api.report_listening(report(listening("listening", &[UNKNOWN, NORTH], ""))).await.unwrap();
    assert_eq!(place(&rig, "a").await, ("north".into(), Path::Bearer));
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
    assert_eq!(place(&rig, "a").await, ("north".into(), Path::Bearer));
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
