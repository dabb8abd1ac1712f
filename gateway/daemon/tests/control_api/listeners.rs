//! Listeners and their reports.

use std::net::UdpSocket;

use mbms_control_api::v1::*;
use mbms_perf::server::Talker;
use mbms_wire::floor::{Kind, Message};
use tonic::Code::{AlreadyExists, FailedPrecondition, InvalidArgument, NotFound};

use crate::client::assert_violation;
use crate::rig::{File, PATIENCE, Rig};

fn user(unit: u16) -> String {
    format!("sip:unit-{unit}@example.org")
}

/// Nothing is bound at its address, which is on loopback.
fn listener(group: &str, unit: u16, bearers: &[&str]) -> Listener {
    Listener {
        user: user(unit),
        group: group.into(),
        media: format!("127.99.{}.{}:40000", unit >> 8, unit & 0xff),
        bearers: bearers.iter().map(ToString::to_string).collect(),
        ..Default::default()
    }
}

fn hears(unit: u16, bearers: &[&str]) -> ReportListeningRequest {
    let coverage = Coverage {
        bearers: bearers.iter().map(ToString::to_string).collect(),
        ..Default::default()
    };
    ReportListeningRequest { user: user(unit), coverage: Some(coverage), ..Default::default() }
}

async fn path(rig: &Rig, group: &str, unit: u16) -> Path {
    rig.api.get_listener(group, &user(unit)).await.unwrap().status.unwrap().path()
}

async fn listed(rig: &Rig, mut request: ListListenersRequest) -> Vec<(String, String)> {
    let mut all = Vec::new();
    loop {
        let page = rig.api.list_listeners(request.clone()).await.unwrap();
        all.extend(page.listeners.into_iter().map(|listener| (listener.group, listener.user)));
        if page.next_page_token.is_empty() {
            return all;
        }
        request.page_token = page.next_page_token;
    }
}

/// The groups `a` and `b`, each with unit 1 on the bearer `north`.
async fn two_groups() -> Rig {
    let rig = Rig::with_bearer().await;
    for group in ["a", "b"] {
        rig.add_group(group).await;
        rig.api.create_listener(listener(group, 1, &["north"])).await.unwrap();
    }
    rig
}

#[tokio::test]
async fn a_listener_who_joins_in_mid_call_gets_the_state_and_the_voice_also_after_a_crash() {
    let mut rig = Rig::with_bearer().await;
    let mut group = rig.add_group("a").await;
    rig.api.take_floor("a", 7).await;
    let handset = UdpSocket::bind("127.99.0.1:0").unwrap();
    handset.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut packet = vec![0; 1500];
        let length = mbms_lab::uninterrupted(|| handset.recv(&mut packet)).unwrap();
        packet[..length].to_vec()
    };
    let media = handset.local_addr().unwrap().to_string();
    rig.api.create_listener(Listener { media, ..listener("a", 1, &[]) }).await.unwrap();
    assert_eq!(Message::parse(&next()).unwrap().kind(), Kind::TAKEN);

    let mut talker = Talker::new(9);
    for step in 0..3 {
        match step {
            1 => {
                group =
                    rig.api.update_group(Group { port: 9000, ..group }, &["port"]).await.unwrap()
            }
            2 => rig.restart(),
            _ => {}
        }
        let frame = talker.voice();
        rig.air.send(&group, &frame);
        while next() != frame {}
    }
}

#[tokio::test]
async fn listeners_are_created_listed_changed_and_removed() {
    let rig = two_groups().await;
    let first = rig.api.create_listener(listener("a", 1, &["north"])).await.unwrap();
    let defaults = (&first.floor, first.radio(), first.origin());
    assert_eq!(defaults, (&first.media, Radio::Unknown, Origin::Api));
    let again = rig.api.create_listener(listener("a", 1, &[])).await;
    assert_violation(again, AlreadyExists, "listener.user");
    let crowd = (1..=250).map(|unit| listener("a", unit, &[])).collect();
    rig.api.batch_put_listeners(crowd).await.unwrap();
    assert_eq!(path(&rig, "a", 1).await, Path::Unicast);
    assert_eq!(rig.api.get_group("a").await.unwrap().status.unwrap().listeners, 250);

    let filtered = |group: &str, user: String| ListListenersRequest {
        group: group.into(),
        user,
        ..Default::default()
    };
    assert_eq!(listed(&rig, filtered("", String::new())).await.len(), 251);
    assert_eq!(listed(&rig, filtered("a", String::new())).await.len(), 250);
    let expected = [("a".into(), user(1)), ("b".into(), user(1))];
    assert_eq!(listed(&rig, filtered("", user(1))).await, expected);
    assert_eq!(listed(&rig, filtered("b", user(2))).await, []);

    let moved = Listener { floor: "127.99.9.9:1".into(), ..listener("b", 1, &[]) };
    let updated = rig.api.update_listener(moved, &["floor"]).await.unwrap();
    assert_eq!((updated.floor.as_str(), updated.bearers.len()), ("127.99.9.9:1", 1));

    rig.api.batch_remove_listeners("a", (2..=300).map(user).collect()).await.unwrap();
    rig.api.delete_group("b").await.unwrap();
    rig.add_group("b").await;
    assert_eq!(listed(&rig, filtered("", String::new())).await, [("a".into(), user(1))]);
    assert!(!rig.gateway.log().contains("ERROR"));
}

#[tokio::test]
async fn a_listener_that_could_pass_for_the_server_or_for_another_is_refused() {
    let rig = two_groups().await;
    let at = |media: String| Listener { media, ..listener("a", 2, &[]) };
    for taken in [format!("{}:40000", rig.site.addresses.server), listener("a", 1, &[]).media] {
        let refused = rig.api.create_listener(at(taken)).await;
        assert_violation(refused, FailedPrecondition, "listener.media");
    }
    let with_ssrc = |unit| Listener { ssrc: Some(5), ..listener("a", unit, &[]) };
    let batch = rig.api.batch_put_listeners(vec![with_ssrc(2), with_ssrc(3)]).await;
    assert_violation(batch, FailedPrecondition, "listeners[1].ssrc");
    assert_eq!(rig.api.get_listener("a", &user(2)).await.unwrap_err().code(), NotFound);

    let onto_listener = Group { server: vec!["127.99.0.1".into()], ..rig.group("a", &[]) };
    let refused = rig.api.update_group(onto_listener, &["server"]).await;
    assert_violation(refused, FailedPrecondition, "group.server");
}

#[tokio::test]
async fn a_report_moves_a_user_in_all_its_groups_or_in_one_and_is_stored() {
    let mut rig = two_groups().await;
    let mut watcher = rig.api.watch(WatchEventsRequest::default()).await;
    assert_eq!(rig.api.report_listening(hears(1, &[])).await.unwrap().groups, ["a", "b"]);
    for group in ["a", "b"] {
        let event = watcher.expect(EventKind::ListenerMoved, group).await;
        assert_eq!((event.path(), event.user), (Path::Unicast, user(1)));
    }
    let in_one_group = ReportListeningRequest { group: "b".into(), ..hears(1, &["north"]) };
    rig.api.report_listening(in_one_group).await.unwrap();
    assert_eq!(watcher.expect(EventKind::ListenerMoved, "b").await.path(), Path::Bearer);
    let radio =
        ReportListeningRequest { coverage: None, radio: Radio::Connected.into(), ..hears(1, &[]) };
    rig.api.report_listening(radio).await.unwrap();

    rig.restart();
    assert_eq!([path(&rig, "a", 1).await, path(&rig, "b", 1).await], [Path::Unicast, Path::Bearer]);
    assert_eq!(rig.api.get_listener("a", &user(1)).await.unwrap().radio(), Radio::Connected);
}

#[tokio::test]
async fn a_report_of_what_is_unknown_is_refused_by_name_and_changes_nothing() {
    let rig = two_groups().await;
    let refused = rig.api.report_listening(hears(1, &["nrth"])).await;
    let said = assert_violation(refused, NotFound, "coverage.bearers");
    assert!(said.contains("\"nrth\""), "{said}");
    assert_violation(rig.api.report_listening(hears(2, &[])).await, NotFound, "user");
    let refused = rig.api.report_listening(hears(1, &["north"; 9])).await;
    assert_violation(refused, InvalidArgument, "coverage.bearers");
    let suspension = ReportListeningRequest {
        suspending: vec!["north".into(), "south".into()],
        ..hears(1, &[])
    };
    assert_violation(rig.api.report_listening(suspension).await, NotFound, "suspending");
    assert_eq!(path(&rig, "a", 1).await, Path::Bearer);
    assert!(!rig.api.get_bearer("north").await.unwrap().suspended);
}

#[tokio::test]
async fn a_suspended_bearer_has_no_slots_until_the_suspension_is_over() {
    let mut rig = two_groups().await;
    rig.api.take_floor("a", 7).await;
    let mut watcher = rig.api.watch(WatchEventsRequest::default()).await;
    let north = || vec!["north".to_string()];
    let suspending = ReportListeningRequest { suspending: north(), ..Default::default() };
    rig.api.report_listening(suspending).await.unwrap();
    while watcher.next().await.kind() != EventKind::BearerDown {}
    watcher.expect(EventKind::BurstPreempted, "a").await;

    rig.api.update_bearer(rig.bearer("north"), &["*"]).await.unwrap();
    rig.restart();
    let state = rig.api.get_bearer("north").await.unwrap().status.unwrap().state();
    assert_eq!(state, BearerState::Suspended);
    assert_eq!(rig.api.reserve_burst("a").await.unwrap().waiting_on, north());
    let resuming = ReportListeningRequest { not_suspending: north(), ..Default::default() };
    rig.api.report_listening(resuming).await.unwrap();
    assert_eq!(rig.api.reserve_burst("a").await.unwrap().admitted_on, north());
}

#[tokio::test]
async fn a_new_tmgi_puts_its_listeners_on_unicast_until_they_report() {
    let rig = two_groups().await;
    let mut watcher = rig.api.watch(WatchEventsRequest::default()).await;
    let renamed = Bearer { tmgi: "00000200f110".into(), ..rig.bearer("north") };
    rig.api.update_bearer(renamed, &["tmgi"]).await.unwrap();
    watcher.expect(EventKind::TmgiChanged, "").await;
    assert_eq!(path(&rig, "a", 1).await, Path::Unicast);
    rig.api.report_listening(hears(1, &["north"])).await.unwrap();
    assert_eq!(path(&rig, "a", 1).await, Path::Bearer);
}

#[tokio::test]
async fn the_delivery_of_one_call_is_set_and_forgotten() {
    let rig = two_groups().await;
    let unicast = CallState { delivery: Delivery::Unicast.into(), ..Default::default() };
    assert_eq!(rig.api.set_call_state("a", unicast).await.unwrap().delivery(), Delivery::Unicast);
    assert_eq!(rig.api.reserve_burst("a").await.unwrap(), ReserveBurstResponse::default());
    rig.api.end_call("a").await.unwrap();
    assert_eq!(rig.api.reserve_burst("a").await.unwrap().admitted_on, ["north"]);
}

#[tokio::test]
async fn what_the_api_says_of_the_files_listeners_outlasts_a_reload_and_a_crash() {
    let declared = |unit| {
        format!(
            "{{ user = \"{}\", media = \"127.99.0.{unit}:40000\", bearers = [\"north\"] }}",
            user(unit)
        )
    };
    let resources = format!(
        r#"[[bearer]]
id = "north"
tmgi = "00000100f110"
multicast = "239.1.0.1"
bitrate = 260000
egress = {{ kind = "mb2u", to = "127.99.0.99:9470" }}

[[group]]
id = "a"
uri = "sip:a@example.org"
bearers = ["north"]
server = ["127.0.0.1"]
listeners = [{}]"#,
        [1, 2, 3].map(declared).join(", ")
    );
    let mut rig =
        Rig::start_with(File { resources, ..File::default() }, tempfile::tempdir().unwrap());
    rig.api.report_listening(hears(1, &[])).await.unwrap();
    let moved = Listener { media: "127.99.9.9:1".into(), ..listener("a", 2, &["north"]) };
    rig.api.batch_put_listeners(vec![moved, listener("a", 4, &["north"])]).await.unwrap();

    rig.reload().unwrap();
    rig.restart();
    assert_eq!(rig.api.get_listener("a", &user(2)).await.unwrap().media, "127.99.9.9:1");
    for (unit, expected) in
        [(1, Path::Unicast), (2, Path::Bearer), (3, Path::Bearer), (4, Path::Bearer)]
    {
        assert_eq!(path(&rig, "a", unit).await, expected, "unit {unit}");
    }

    rig.api.batch_remove_listeners("a", vec![user(3)]).await.unwrap();
    rig.reload().unwrap();
    assert_eq!(path(&rig, "a", 3).await, Path::Bearer);

    rig.api.batch_remove_listeners("a", vec![user(1)]).await.unwrap();
    let heir = Listener { media: listener("a", 1, &[]).media, ..listener("a", 5, &[]) };
    rig.api.create_listener(heir).await.unwrap();
    rig.file.resources = rig.file.resources.replace("00000100f110", "00000200f110");
    rig.restart();
    assert_eq!([path(&rig, "a", 3).await, path(&rig, "a", 4).await], [Path::Unicast; 2]);
}
