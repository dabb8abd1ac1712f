//! WatchEvents.

use mbms_control_api::v1::EventKind::*;
use mbms_control_api::v1::publish_floor_request::State;
use mbms_control_api::v1::*;
use mbms_perf::site::Host;
use tonic::Code;

use crate::client::{Client, assert_refused, endpoint, floor};
use crate::rig::Rig;

const KEPT_EVENTS: u64 = 65_536;

fn after(after: u64) -> WatchEventsRequest {
    WatchEventsRequest { after, ..Default::default() }
}

#[tokio::test]
async fn events_tell_each_burst_from_start_to_end() {
    let rig = Rig::start();
    rig.api.create_bearer(Bearer { max_bursts: Some(1), ..rig.bearer("north") }).await.unwrap();
    rig.add_group("a").await;
    rig.add_group("b").await;
    let mut watcher = rig.api.watch(after(0)).await;

    rig.api.take_floor("a", 1).await;
    let admitted = watcher.expect(BurstAdmitted, "a").await;
    assert_eq!((&*admitted.pool, &*admitted.bearer), ("default", "north"));
    let burst = admitted.burst.unwrap();
    assert!(burst.talker_ssrc == Some(1) && admitted.time.is_some());
    rig.api.take_floor("a", 2).await;
    let changed = watcher.expect(BurstChanged, "a").await.burst;
    assert_eq!(changed, Some(Burst { talker_ssrc: Some(2), ..burst }));
    rig.api.take_floor("b", 3).await;
    watcher.expect(BurstRefused, "b").await;
    rig.api.publish_floor(floor("a", State::Idle(FloorIdle {}))).await.unwrap();
    assert_eq!(watcher.expect(BurstEnded, "a").await.burst_end(), BurstEnd::Floor);
    watcher.expect(BurstPromoted, "b").await;
    rig.api.end_call("b").await.unwrap();
    assert_eq!(watcher.expect(BurstEnded, "b").await.burst_end(), BurstEnd::CallEnded);

    let burst = Some(prost_types::Duration { seconds: 0, nanos: 10_000_000 });
    let timers = Some(Timers { burst, ..Default::default() }.into());
    rig.api.create_group(Group { timers, ..rig.group("c", &["north"]) }).await.unwrap();
    rig.api.take_floor("c", 4).await;
    watcher.expect(BurstAdmitted, "c").await;
    assert_eq!(watcher.expect(BurstEnded, "c").await.burst_end(), BurstEnd::Silence);
}

#[tokio::test]
async fn a_filter_keeps_one_pool_bearer_or_group() {
    let rig = Rig::with_bearer().await;
    rig.add_pool("fire", 1).await;
    rig.add_bearer("fire/north").await;
    rig.add_bearer("fire/south").await;
    let groups = [("a", "north"), ("fire/b", "north"), ("fire/c", "south"), ("fire/last", "south")];
    let mut watchers = Vec::new();
    for (pool, bearer, group, heard) in [
        ("fire", "", "", &["b", "c", "last"][..]),
        ("", "south", "", &["c", "last"]),
        ("", "", "last", &["last"]),
        ("fire", "north", "", &["b"]),
    ] {
        let (pool, bearer, group) = (pool.into(), bearer.into(), group.into());
        let watcher = rig.api.watch(WatchEventsRequest { pool, bearer, group, after: 0 }).await;
        watchers.push((watcher, heard));
    }
    for (name, bearer) in groups {
        rig.api.create_group(rig.group(name, &[bearer])).await.unwrap();
        rig.api.take_floor(name, 1).await;
    }
    for (mut watcher, heard) in watchers {
        for group in heard {
            watcher.expect(BurstAdmitted, group).await;
        }
    }
}

#[tokio::test]
async fn a_watcher_resumes_where_it_left_off_and_is_told_of_a_restart() {
    let mut rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    let mut first = rig.api.watch(after(0)).await;
    rig.api.take_floor("a", 1).await;
    let seen = first.expect(BurstAdmitted, "a").await.number;
    rig.api.end_call("a").await.unwrap();
    let ended = first.expect(BurstEnded, "a").await;
    assert_eq!(rig.api.watch(after(seen)).await.next().await, ended);

    rig.restart();
    rig.api.take_floor("a", 1).await;
    let mut resumed = rig.api.watch(after(ended.number)).await;
    assert_eq!(resumed.expect(Gap, "").await.missed, 0);
    resumed.expect(BurstAdmitted, "a").await;
}

#[tokio::test]
async fn a_clean_stop_tells_watchers_of_the_last_bursts_and_then_to_come_back() {
    let mut rig = Rig::with_bearer().await;
    rig.add_group("a").await;
    let mut watcher = rig.api.watch(after(0)).await;
    rig.api.take_floor("a", 1).await;
    watcher.expect(BurstAdmitted, "a").await;
    let stopping = tokio::task::spawn_blocking(move || rig.gateway.stop().map(|_| rig));
    watcher.expect(BurstEnded, "a").await;
    assert_refused(watcher.try_next().await, Code::Unavailable, "watch again");
    stopping.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_watcher_that_never_reads_holds_nobody_up_and_learns_what_it_missed() {
    const BEARERS: u64 = 200;
    const ROUNDS: u64 = 240;
    const EVENTS: u64 = 2 * BEARERS * ROUNDS;
    let rig = Rig::with_bearer().await;
    let sink = rig.site.bind(Host::BmSc, rig.site.addresses.bmsc).unwrap();
    let mut wide = rig.group("wide", &[]);
    wide.bearers = (0..BEARERS).map(|number| format!("b{number}")).collect();
    let bearers = wide.bearers.iter().map(|id| {
        let mut bearer = rig.bearer(id);
        bearer.egress.as_mut().unwrap().to = sink.local_addr().unwrap().to_string();
        rig.api.create_bearer(bearer)
    });
    futures_util::future::try_join_all(bearers).await.unwrap();
    rig.api.create_group(wide).await.unwrap();
    let talk = rig.air.talk(&rig.add_group("steady").await).await;

    // They share a connection, whose buffers hold a few thousand events for each.
    let shared = Client(endpoint(rig.place(0)).initial_stream_window_size(65_535).connect_lazy());
    let filter = WatchEventsRequest { group: "wide".into(), ..after(0) };
    let (mut stalled, mut reading) =
        (shared.watch(filter.clone()).await, shared.watch(filter).await);
    for _ in 0..ROUNDS {
        rig.api.reserve_burst("wide").await.unwrap();
        rig.api.end_call("wide").await.unwrap();
        for kind in [BurstAdmitted, BurstEnded] {
            for _ in 0..BEARERS {
                reading.expect(kind, "wide").await;
            }
        }
    }
    talk.assert_nothing_lost().await;

    let (mut before, mut missed, mut since) = (0, 0, 0);
    while stalled.last < reading.last {
        match stalled.next().await {
            gap if gap.kind() == Gap => missed += gap.missed,
            _ if missed == 0 => before += 1,
            _ => since += 1,
        }
    }
    assert_eq!((before + missed + since, since), (EVENTS, KEPT_EVENTS));
}
