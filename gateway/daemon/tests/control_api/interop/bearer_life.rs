//! A bearer's life at a BM-SC on python-diameter, with tshark reading along.

use std::collections::BTreeSet;
use std::time::Duration;

use mbms_control_api::v1::*;

use super::python_end::PythonEnd;
use super::tap::{OURS, Tap};
use super::{ORIGIN_HOST, configure_bmsc, installed, plain_bearer};
use crate::rig::{Rig, eventually};

/// The first that `bmsc.py` gives.
const TMGI: &str = "abcd0100f110";
const START: &str = "MBMS-Bearer-Request/MBMS-StartStop-Indication=0";
const STOP: &str = "MBMS-Bearer-Request/MBMS-StartStop-Indication=1";
const FEC: &str = "v=0\r\na=FEC-declaration:0 encoding-id=1\r\n";

struct Life {
    rig: Rig,
    bmsc: PythonEnd,
    tap: Tap,
}

#[tokio::test]
async fn python_diameter_and_tshark_read_the_whole_life_of_a_bearer() {
    let Some(mut life) = Life::start() else { return };
    life.allocate().await;
    let group = life.activate().await;
    life.rig.air.assert_carries(&group);
    life.modify().await;
    life.keep_alive().await;
    life.lose_and_regain().await;
    life.rig.air.assert_carries(&group);
    life.deactivate_and_release().await;
    life.rig.gateway.stop().unwrap();
    life.bmsc.expect("DPR", &["Disconnect-Cause=0"]);

    let capture = life.tap.capture();
    assert_eq!(capture.complaints(OURS), BTreeSet::new());
    for (field, expected) in [
        ("diameter.cmd.code", &["257", "280", "282", "8388662", "8388663"][..]),
        ("diameter.Origin-Host", &[ORIGIN_HOST]),
        ("diameter.MBMS-StartStop-Indication", &["0", "1", "2"]),
        ("diameter.3gpp.mbms_service_id", &["0xabcd01"]),
        ("gtp.mbms_sa_code", &["1", "4660", "65535"]),
        ("diameter.QoS-Class-Identifier", &["66"]),
        ("diameter.Guaranteed-Bitrate-DL", &["1500000"]),
        ("diameter.Priority-Level", &["3", "12"]),
    ] {
        let expected = BTreeSet::from_iter(expected.iter().map(ToString::to_string));
        assert_eq!(capture.values(OURS, field), expected, "{field}");
    }
}

#[tokio::test]
async fn python_diameter_reads_rohc_and_fec_of_which_tshark_lacks_only_the_names() {
    let Some(mut life) = Life::start() else { return };
    let full_header_period = Some(Duration::from_millis(1500).try_into().unwrap());
    let rohc = Some(Rohc { profile: 2, max_cid: Some(31), full_header_period });
    life.rig.api.create_bearer(Bearer { rohc, fec: FEC.into(), ..plain_bearer() }).await.unwrap();

    let request = life.bmsc.expect("GAR", &[START]);
    request.assert_all("MBMS-Bearer-Request/FEC-Request=", &[&FEC.escape_default().to_string()]);
    request.assert_all(
        "MBMS-Bearer-Request/ROHC-",
        &[
            "Max-CID=31",
            "Request/Flow-Description=permit out 17 from any to 239.1.0.1",
            "Request/ROHC-Full-Header-Periodicity=1.5",
            "Request/ROHC-Profile=2",
        ],
    );
    // The dictionary of tshark 4.0 ends at 3517. A later one may know these.
    let mut complaints = life.tap.capture().complaints(OURS);
    for code in [3525, 3526, 3532] {
        complaints.retain(|text| !text.starts_with(&format!("Unknown AVP {code} (vendor=3GPP)")));
    }
    assert_eq!(complaints, BTreeSet::new());
}

impl Life {
    fn start() -> Option<Self> {
        let mut rig = installed("tshark").then(Rig::start)?;
        let bmsc = PythonEnd::start(&rig, rig.address(9), ORIGIN_HOST, 10)?;
        let tap = Tap::before(bmsc.address, &rig.site);
        configure_bmsc(&mut rig, &format!("peers = [\"{}\"]\nheartbeat = \"1s\"", tap.address));
        Some(Self { rig, bmsc, tap })
    }

    async fn allocate(&mut self) {
        let request = AllocateTmgiRequest { bmsc: "carrier".into(), ..Default::default() };
        let held = self.rig.api.raw().allocate_tmgi(request).await.unwrap().into_inner();
        assert_eq!((held.tmgi.as_str(), held.bmsc_restart_counter), (TMGI, Some(7)));

        let hello = self.bmsc.expect("CER", &["Supported-Vendor-Id=10415"]);
        let application = ["Vendor-Id=10415", "Auth-Application-Id=16777335"];
        hello.assert_all("Vendor-Specific-Application-Id/", &application);
        let request = self.bmsc.expect("GAR", &["TMGI-Allocation-Request/TMGI-Number=1"]);
        request.assert_all("Origin-Host=", &[ORIGIN_HOST]);
        request.assert_all("Origin-Realm=", &["mcptt.example"]);
        request.assert_all("Destination-Realm=", &["carrier.example"]);
        request.assert_all("Auth-", &["Application-Id=16777335", "Session-State=1"]);
        let features =
            ["Vendor-Id=10415", "Feature-List-ID=1", &format!("Feature-List={}", 0b11011)];
        request.assert_all("Supported-Features/", &features);
    }

    async fn activate(&mut self) -> Group {
        let bearer = Bearer {
            tmgi: TMGI.into(),
            cells: vec!["00f11001234567".into(), "1300140fffffff".into()],
            qci: 66,
            gbr: 1_500_000,
            arp: Some(Arp { priority: 3, may_preempt: true, preemptable: false }),
            ..plain_bearer()
        };
        let status = self.rig.api.create_bearer(bearer).await.unwrap().status.unwrap();
        assert_eq!((status.state(), status.tmgi.as_str()), (BearerState::Active, TMGI));
        assert_eq!(status.destination, self.rig.air.bmsc.to_string());
        let activation = self.tmgis().await.remove(0).activation.unwrap();
        assert_eq!((activation.flow, activation.frequencies), (0x0102, vec![6300]));

        self.bmsc.expect("GAR", &[START]).assert_all(
            "MBMS-Bearer-Request/",
            &[
                "MBMS-StartStop-Indication=0",
                &format!("TMGI={TMGI}"),
                "MBMS-Service-Area=0100011234",
                "MBMS-Cell-List=000100f110012345671300140fffffff",
                "QoS-Information/QoS-Class-Identifier=66",
                "QoS-Information/Max-Requested-Bandwidth-DL=1500000",
                "QoS-Information/Guaranteed-Bitrate-DL=1500000",
                "QoS-Information/Allocation-Retention-Priority/Priority-Level=3",
                // In both of these, 0 is "enabled".
                "QoS-Information/Allocation-Retention-Priority/Pre-emption-Capability=0",
                "QoS-Information/Allocation-Retention-Priority/Pre-emption-Vulnerability=1",
            ],
        );
        self.rig.add_group("fire").await
    }

    async fn modify(&mut self) {
        let arp = Some(Arp { priority: 12, may_preempt: false, preemptable: true });
        let bearer = Bearer { service_areas: vec![65_535], arp, ..plain_bearer() };
        self.rig.api.update_bearer(bearer, &["service_areas", "arp"]).await.unwrap();

        let request = self.bmsc.expect("GAR", &["MBMS-Bearer-Request/MBMS-Service-Area=00ffff"]);
        request.assert_all("MBMS-Bearer-Request/MBMS-StartStop-Indication=", &["2"]);
        request.assert_all("MBMS-Bearer-Request/TMGI=", &[TMGI]);
        request.assert_all("MBMS-Bearer-Request/MBMS-Flow-Identifier=", &["0102"]);
        request.assert_all(
            "MBMS-Bearer-Request/QoS-Information/Allocation-Retention-Priority/",
            &["Priority-Level=12", "Pre-emption-Capability=1", "Pre-emption-Vulnerability=0"],
        );
    }

    async fn keep_alive(&mut self) {
        let expiry = self.tmgis().await[0].expire_time;
        eventually("a refresh", async || self.tmgis().await[0].expire_time != expiry).await;
        let refresh = self.bmsc.expect("GAR", &["TMGI-Allocation-Request/TMGI-Number=0"]);
        refresh.assert_all("TMGI-Allocation-Request/TMGI=", &[TMGI]);

        let counter = self.rig.api.get_pool("default").await.unwrap().restart_counter;
        self.bmsc.expect_heartbeat().assert_all("Restart-Counter=", &[&counter.to_string()]);
        self.bmsc.order("watchdog");
        self.bmsc.expect("DWA", &["Result-Code=2001"]);
    }

    async fn lose_and_regain(&mut self) {
        let north = WatchEventsRequest { bearer: "north".into(), ..Default::default() };
        let mut watcher = self.rig.api.watch(north).await;
        self.bmsc.order("end-bearer");
        let answer = self.bmsc.expect("GNA", &["Result-Code=2001"]);
        answer.assert_all("Auth-", &["Application-Id=16777335", "Session-State=1"]);
        while watcher.next().await.kind() != EventKind::BearerDown {}
        while watcher.next().await.kind() != EventKind::BearerUp {}
        self.bmsc.expect("GAR", &[START, "MBMS-Bearer-Request/MBMS-Service-Area=00ffff"]);
    }

    async fn deactivate_and_release(&mut self) {
        let tmgi = format!("TMGI={TMGI}");
        self.rig.api.delete_group("fire").await.unwrap();
        self.rig.api.delete_bearer("north").await.unwrap();
        let expected = ["MBMS-StartStop-Indication=1", &tmgi, "MBMS-Flow-Identifier=0102"];
        self.bmsc.expect("GAR", &[STOP]).assert_all("MBMS-Bearer-Request/", &expected);
        let (bmsc, tmgi) = ("carrier".into(), TMGI.into());
        let request = ReleaseTmgiRequest { tmgi, bmsc, ..Default::default() };
        self.rig.api.raw().release_tmgi(request).await.unwrap();
        self.bmsc.expect("GAR", &[&format!("TMGI-Deallocation-Request/TMGI={TMGI}")]);
        eventually("no TMGI", async || self.tmgis().await.is_empty()).await;
    }

    async fn tmgis(&self) -> Vec<Tmgi> {
        let answer = self.rig.api.raw().list_tmgis(ListTmgisRequest::default()).await;
        answer.unwrap().into_inner().tmgis
    }
}
