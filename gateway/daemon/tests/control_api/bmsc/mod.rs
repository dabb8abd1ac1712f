//! Bearers that the gateway keeps up at a BM-SC, which here is the emulator.

mod carrier;
mod crashes;
mod faults;
mod handover;
mod life;
mod refusals;
mod reserved;

use mbms_control_api::v1::*;
use mbms_perf::bmsc::{self, Action, Emulator, NoticeAnswer, REALM, Settings, Wish};

use crate::client::Watcher;
use crate::rig::{Rig, eventually};

const HOUR: u32 = 3600;

/// A gateway with the BM-SC `core`, whose bearers come out on the rig's air.
struct Lab {
    rig: Rig,
    bmsc: Emulator,
}

impl Lab {
    fn start() -> Self {
        Self::start_with(HOUR, r#"timeout = "20s""#)
    }

    /// TMGIs last `lifetime` seconds, and `keys` go into `[[bmsc]]`.
    fn start_with(lifetime: u32, keys: &str) -> Self {
        Self::around(Rig::start(), lifetime, keys)
    }

    fn around(mut rig: Rig, lifetime: u32, keys: &str) -> Self {
        let (defaults, forward) = (Settings::at(([127, 0, 0, 1], 0).into()), Some(rig.air.bmsc));
        let bmsc = Emulator::start(Settings { lifetime, forward, ..defaults }).unwrap();
        let peer = bmsc.address();
        rig.file.resources += &format!(
            r#"[[bmsc]]
id = "core"
peers = ["{peer}"]
realm = "{REALM}"
reconnect = "100ms"
{keys}
"#
        );
        rig.reload().unwrap();
        Self { rig, bmsc }
    }

    fn tell(&self, command: &str) {
        self.bmsc.act_out(command.parse().unwrap()).unwrap();
    }

    /// Gives a command that sends one notice, and waits for the gateway's answer.
    async fn answer_to(&self, command: &str) -> NoticeAnswer {
        let before = self.bmsc.traffic().answers.len();
        self.tell(command);
        let what = format!("an answer to {command}");
        eventually(&what, async || self.bmsc.traffic().answers.len() > before).await;
        self.bmsc.traffic().answers.remove(before)
    }

    /// Returns once the gateway has acted on the notices that it has answered: it takes them in
    /// order with the BM-SC's answers, and a change to `north` needs one of those.
    async fn catch_up(&self) {
        let mut bearer = self.rig.api.get_bearer("north").await.unwrap();
        bearer.service_areas[0] += 1;
        self.rig.api.update_bearer(bearer, &["service_areas"]).await.unwrap();
    }

    fn bearer(&self, name: &str) -> Bearer {
        let (bmsc, tmgi) = ("core".into(), String::new());
        Bearer { bmsc, tmgi, service_areas: vec![1], egress: None, ..self.rig.bearer(name) }
    }

    /// Creates the bearer `north` with a group on it, and returns the group and the TMGI.
    async fn on_air(&self) -> (Group, String) {
        let bearer = self.rig.api.create_bearer(self.bearer("north")).await.unwrap();
        (self.rig.add_group("a").await, bearer.status.unwrap().tmgi)
    }

    async fn status(&self) -> BearerStatus {
        *self.rig.api.get_bearer("north").await.unwrap().status.unwrap()
    }

    async fn watch(&self) -> Watcher {
        self.rig.api.watch(WatchEventsRequest::default()).await
    }

    /// The TMGIs that the gateway holds.
    async fn tmgis(&self) -> Vec<Tmgi> {
        self.rig.api.raw().list_tmgis(ListTmgisRequest::default()).await.unwrap().into_inner().tmgis
    }

    /// The TMGIs that the BM-SC has given, each with its bearers' addresses.
    fn given(&self) -> Vec<(String, Vec<String>)> {
        let leases = self.bmsc.status().leases.into_iter();
        let addresses =
            |lease: bmsc::Lease| lease.bearers.values().map(|it| it.address.to_string()).collect();
        leases.map(|(tmgi, lease)| (tmgi.to_string(), addresses(lease))).collect()
    }

    /// What the BM-SC's first bearer was asked to be.
    fn wish(&self) -> Wish {
        let leases = self.bmsc.status().leases.into_values();
        leases.flat_map(|lease| lease.bearers.into_values()).next().unwrap().wish
    }

    fn asked(&self, action: Action) -> u64 {
        self.bmsc.status().requests.get(&action).copied().unwrap_or(0)
    }

    /// Waits until `north` is up and is all that either side holds, and returns its TMGI.
    async fn agreed(&self) -> String {
        eventually("both sides to hold one bearer", async || {
            let BearerStatus { tmgi, destination, .. } = self.status().await;
            self.given() == [(tmgi, vec![destination])] && self.tmgis().await.len() == 1
        })
        .await;
        self.status().await.tmgi
    }

    async fn all_is_given_back(&self) {
        let is_clear = async || self.given().is_empty() && self.tmgis().await.is_empty();
        eventually("every TMGI to be given back", is_clear).await;
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.bmsc
                .take_log()
                .iter()
                .rev()
                .take(30)
                .rev()
                .for_each(|it| eprintln!("BM-SC: {it}"));
        }
    }
}

/// Skips events of other kinds.
async fn next_of(watcher: &mut Watcher, kind: EventKind) -> Event {
    loop {
        let event = watcher.next().await;
        if event.kind() == kind {
            return event;
        }
    }
}
