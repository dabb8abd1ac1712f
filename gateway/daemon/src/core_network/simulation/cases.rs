//! One fault at a time, on a sound network.

use super::model::{Node, Request};
use super::*;
use crate::catalog;
use crate::core_network::driver::{BearerEvent, CoreNotice, RefusalCause};

/// Bearers that are up, spread over two nodes.
async fn settled(bearers: u32) -> World {
    let world = World::new(2, 2);
    (0..bearers).for_each(|bearer| world.gateway.want(bearer, bearer, 65));
    pass(5).await;
    world.assert_agreement("at first");
    world.core().requests.clear();
    world
}

impl World {
    /// Each bearer's node, TMGI and flow.
    fn on_air(&self) -> BTreeSet<(String, String, Option<u32>)> {
        let tmgis = self.gateway.stored().tmgis.into_iter();
        tmgis.map(|it| (it.bmsc_host, it.tmgi, it.activation.map(|it| it.flow))).collect()
    }

    fn problem(&self) -> Option<String> {
        self.gateway.reconciler.problem_of(&catalog::name("", "b0"))
    }

    fn terminate_all(&self) {
        self.core().nodes.iter_mut().for_each(|node| node.terminate(|| true));
    }

    fn lose_notices(&self) {
        self.core().nodes.iter_mut().for_each(|node| node.outbox.clear());
        self.core().tell(CoreNotice::NoticesMayBeLost);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_takes_only_that_nodes_tmgis_also_while_the_gateway_is_down() {
    for crashes in [false, true] {
        let mut world = settled(8).await;
        let (before, other) = (world.on_air(), world.core().nodes[1].name.clone());
        world.core().nodes[0].restart();
        if crashes {
            world.crash(|_| {});
        }
        pass(3).await;
        world.assert_agreement("after the restart");
        let kept: Vec<_> = world.on_air().intersection(&before).cloned().collect();
        assert_eq!(kept, Vec::from_iter(before.into_iter().filter(|it| it.0 == other)));
        assert!((1..8).contains(&kept.len()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_bearer_whose_end_is_lost_with_no_sign_is_found_at_the_next_refresh() {
    let world = World::new(2, 2);
    world.core().nodes.iter_mut().for_each(|node| node.lifetime = Some(Duration::from_secs(40)));
    (0..4).for_each(|bearer| world.gateway.want(bearer, bearer, 65));
    pass(5).await;
    world.terminate_all();
    world.core().nodes.iter_mut().for_each(|node| node.outbox.clear());
    pass(20).await;
    world.assert_agreement("after a refresh");
}

#[tokio::test(start_paused = true)]
async fn a_lower_counter_and_a_strangers_notices_end_nothing() {
    let world = settled(4).await;
    let (before, stranger) = (world.on_air(), Some("other.example.org".to_owned()));
    for (node, tmgi, flow) in before.clone() {
        let (tmgi, event) = (tmgi.parse().unwrap(), BearerEvent::Ended("ended".into()));
        let mut core = world.core();
        let own = core.nodes.iter().find(|it| it.name == node).unwrap().counter;
        for (node, counter) in [
            (Some(node.clone()), 1),
            (Some(node), own),
            (stranger.clone(), 900),
            (stranger.clone(), 901),
        ] {
            core.tell(CoreNotice::RestartCounter { node, counter });
        }
        core.tell(CoreNotice::Expired { node: stranger.clone(), tmgis: vec![tmgi] });
        core.tell(CoreNotice::Bearer { node: stranger.clone(), tmgi, flow: flow.unwrap(), event });
    }
    pass(60).await;
    assert_eq!(world.on_air(), before);
    world.assert_agreement("afterwards");
}

#[tokio::test(start_paused = true)]
async fn records_that_name_no_node_learn_it_and_keep_their_bearers() {
    let mut world = settled(8).await;
    let before = world.on_air();
    world.crash(|stored| stored.tmgis.iter_mut().for_each(|held| held.bmsc_host.clear()));
    pass(5).await;
    assert_eq!(world.on_air(), before);
    world.assert_agreement("afterwards");
}

#[tokio::test(start_paused = true)]
async fn a_bmsc_that_undoes_all_at_once_is_asked_ever_less_often() {
    let habits: [fn(&mut Node); 5] = [
        |node| node.terminate(|| true),
        |node| node.expire(|_| true),
        |node| node.lifetime = Some(Duration::from_millis(20)),
        |node| node.restart(),
        |node| node.outbox.push(CoreNotice::NoticesMayBeLost),
    ];
    for (index, habit) in habits.into_iter().enumerate() {
        let world = World::new(1, 1);
        world.core().habit = habit;
        habit(&mut world.core().nodes[0]);
        world.gateway.want(0, 1, 65);
        pass(10).await;
        let at_first = world.core().requests.drain(..).count();
        pass(300).await;
        let later = world.core().requests.len();
        assert!(at_first <= 40 && later <= 100, "habit {index}: {at_first}, then {later}");
        assert_eq!(world.problem().is_some(), index != 4, "habit {index}");

        world.core().habit = |_| {};
        world.core().nodes[0].lifetime = None;
        pass(31).await;
        world.assert_agreement(&format!("habit {index}"));
        assert_eq!(world.problem(), None);

        // It has been up for long.
        pass(30).await;
        world.terminate_all();
        world.core().flush();
        sleep(Duration::from_millis(20)).await;
        world.assert_agreement(&format!("habit {index}, ended once more"));
    }
}

#[tokio::test(start_paused = true)]
async fn bearers_that_ended_unheard_are_found_at_a_bounded_rate() {
    let world = settled(200).await;
    world.terminate_all();
    world.lose_notices();
    sleep(Duration::from_millis(250)).await;
    let checks =
        world.core().requests.iter().filter(|(_, it)| matches!(it, Request::Modify(..))).count();
    assert!((1..=150).contains(&checks), "{checks}");
    pass(1).await;
    world.assert_agreement("afterwards");
}

#[tokio::test(start_paused = true)]
async fn a_check_that_is_refused_leaves_the_bearer_alone() {
    for cause in [RefusalCause::BadRequest, RefusalCause::AreaOverlaps, RefusalCause::SystemError] {
        let world = settled(1).await;
        let before = world.on_air();
        world.core().nodes.iter_mut().for_each(|node| node.refuses_modifications = Some(cause));
        world.lose_notices();
        pass(600).await;
        assert_eq!((world.on_air(), world.problem()), (before, None));
        assert!((2..=8).contains(&world.core().requests.len()), "{cause:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_that_meets_a_passing_fault_is_repeated() {
    let world = settled(1).await;
    let refuse =
        |cause| world.core().nodes.iter_mut().for_each(|node| node.refuses_modifications = cause);
    refuse(Some(RefusalCause::SystemError));
    world.terminate_all();
    world.lose_notices();
    pass(2).await;
    refuse(None);
    pass(10).await;
    world.assert_agreement("afterwards");
}
