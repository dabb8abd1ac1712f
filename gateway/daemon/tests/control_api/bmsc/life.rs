//! A bearer's life at a BM-SC that behaves.

use super::*;

#[tokio::test]
async fn one_call_gives_a_bearer_that_carries_voice_and_deleting_it_gives_all_back() {
    let lab = Lab::start();
    let wanted =
        Bearer { cells: vec!["00f11001234567".into()], gbr: 64_000, ..lab.bearer("north") };
    let status = lab.rig.api.create_bearer(wanted).await.unwrap().status.unwrap();
    assert_eq!((status.state(), status.problem.as_str()), (BearerState::Active, ""));
    assert_eq!(lab.given(), [(status.tmgi, vec![status.destination])]);
    let cells = vec![[0x00, 0xf1, 0x10, 0x01, 0x23, 0x45, 0x67]];
    let wish = Wish { service_areas: vec![1], cells, qos: Some((65, 64_000)), priority: Some(8) };
    assert_eq!(lab.wish(), wish);
    lab.rig.air.assert_carries(&lab.rig.add_group("a").await);
    assert_eq!(lab.bmsc.status().strays, 0);

    lab.rig.api.delete_group("a").await.unwrap();
    lab.rig.api.delete_bearer("north").await.unwrap();
    lab.all_is_given_back().await;
}

#[tokio::test]
async fn a_bearer_in_the_file_comes_up_and_is_given_back_when_it_leaves_the_file() {
    let mut lab = Lab::start();
    let without = lab.rig.file.resources.clone();
    lab.rig.file.resources += r#"[[bearer]]
id = "north"
bmsc = "core"
service_areas = [7]
multicast = "239.1.0.1"
bitrate = "1 Mbit/s"
"#;
    lab.rig.restart();
    let tmgi = lab.agreed().await;
    lab.rig.reload().unwrap();
    lab.rig.restart();
    assert_eq!((lab.agreed().await, lab.asked(Action::Activate)), (tmgi, 1));

    lab.rig.file.resources = without;
    lab.rig.reload().unwrap();
    lab.all_is_given_back().await;
}

#[tokio::test]
async fn a_tmgi_that_lasts_seconds_is_kept_alive() {
    let lab = Lab::start_with(4, "");
    let (group, tmgi) = lab.on_air().await;
    let talk = lab.rig.air.talk(&group).await;
    eventually("two lifetimes", async || lab.asked(Action::Refresh) >= 5).await;
    talk.assert_nothing_lost().await;
    assert_eq!((lab.agreed().await, lab.asked(Action::Activate)), (tmgi, 1));
}

#[tokio::test]
async fn areas_and_priority_change_in_place_with_no_voice_lost() {
    let lab = Lab::start();
    let (group, tmgi) = lab.on_air().await;
    let talk = lab.rig.air.talk(&group).await;
    let arp = Some(Arp { priority: 2, ..Default::default() });
    let wider = Bearer { service_areas: vec![1, 2], arp, ..lab.bearer("north") };
    let updated = lab.rig.api.update_bearer(wider, &["service_areas", "arp"]).await.unwrap();
    assert_eq!(updated.status.unwrap().tmgi, tmgi);
    assert_eq!((lab.wish().service_areas, lab.wish().priority), (vec![1, 2], Some(2)));
    assert_eq!(lab.asked(Action::Activate), 1);
    talk.assert_nothing_lost().await;
}

#[tokio::test]
async fn another_class_brings_a_new_bearer_and_the_old_one_is_given_back() {
    let lab = Lab::start();
    let (group, old) = lab.on_air().await;
    let mut events = lab.watch().await;
    let other = Bearer { qci: 66, ..lab.bearer("north") };
    let new = lab.rig.api.update_bearer(other, &["qci"]).await.unwrap().status.unwrap().tmgi;
    assert_ne!(new, old);
    while next_of(&mut events, EventKind::TmgiChanged).await.tmgi != new {}
    assert_eq!(lab.agreed().await, new);
    assert_eq!(lab.wish().qos, Some((66, 100_000_000)));
    lab.rig.air.assert_carries(&group);
}

#[tokio::test]
async fn compression_that_the_bmsc_lacks_is_shown_and_is_not_asked_for_by_clearing_a_part() {
    let lab = Lab::start();
    lab.rig.api.create_bearer(lab.bearer("north")).await.unwrap();
    let cleared = lab.rig.api.update_bearer(lab.bearer("north"), &["rohc.max_cid"]).await.unwrap();
    assert_eq!(cleared.rohc, None);
    let compressed = Bearer { rohc: Some(Rohc::default()), ..lab.bearer("north") };
    let status = lab.rig.api.update_bearer(compressed, &["rohc"]).await.unwrap().status.unwrap();
    assert_eq!(status.problem, "ROHC: the BM-SC does not offer it");
}

#[tokio::test]
async fn a_pool_that_holds_a_tmgi_keeps_its_identity() {
    let mut lab = Lab::start();
    let pool = Pool { id: "fire".into(), ..Pool::default() };
    lab.rig.api.create_pool(pool.clone()).await.unwrap();
    lab.rig.api.create_bearer(Bearer { pool: "fire".into(), ..lab.bearer("north") }).await.unwrap();
    let renamed = Pool { origin_host: "other.example.org".into(), ..pool };
    let refusal = lab.rig.api.update_pool(renamed, &["origin_host"]).await.unwrap_err();
    assert!(refusal.message().contains("holds TMGIs"), "{refusal}");

    lab.rig.file.resources += "[[pool]]\nid = \"fire\"\norigin_host = \"other.example.org\"\n";
    assert!(lab.rig.reload().unwrap_err().to_string().contains("holds TMGIs"));
}
