//! No index is used twice under one secret.

use std::collections::HashMap;

use mbms_wire::ip;
use mbms_wire::srtcp::Sealed;

use super::*;
use crate::client::Client;
use crate::host::{allow_backend, two_cores};

const FIRST_BLOCK: usize = 65_536;
/// So many fit in any socket's buffer.
const WINDOW: usize = 50;

fn kill_and_restart(rig: &mut Rig) {
    rig.gateway.kill().unwrap();
    rig.gateway.restart(&rig.site).unwrap();
    rig.api = Client::to(rig.place(0));
}

/// The rule is about key, SSRC and index. The gateway does not even repeat key and index.
#[tokio::test]
async fn no_index_repeats_across_workers_pools_blocks_and_crashes() {
    if !allow_backend("sockets", 2) {
        return;
    }
    let mut rig = Rig::start();
    let file = format!(
        "[control]\nlisten = '127.0.0.1:0'\n\
         [data_plane]\nbackend = 'sockets'\naddress = '{}'\ncores = {:?}\n",
        rig.address(0),
        two_cores()
    );
    rig.gateway.configure(&file).unwrap();
    kill_and_restart(&mut rig);

    let (bmsc, mut calls) = (socket("127.0.0.1"), Vec::new());
    bmsc.set_nonblocking(true).unwrap();
    for (worker, pool) in [(0, "east"), (1, "west")] {
        let placed = Pool { worker: Some(worker.into()), ..rig.pool(pool, worker + 1) };
        rig.api.create_pool(placed).await.unwrap();
        rig.api.create_key(key(&format!("{pool}/k"), MUSIK), secret(MUSIK)).await.unwrap();
        let mut bearer = Bearer { key: "k".into(), ..rig.bearer(&format!("{pool}/north")) };
        bearer.egress.as_mut().unwrap().to = bmsc.local_addr().unwrap().to_string();
        rig.api.create_bearer(bearer).await.unwrap();
        let group = Group {
            bearer_key: "k".into(),
            plain_server: true,
            max_packet_rate: 1_000_000,
            ..rig.group(&format!("{pool}/a"), &["north"])
        };
        let (group, handset) = (rig.api.create_group(group).await.unwrap(), socket("127.99.0.1"));
        rig.api.create_listener(listener(&group, &handset, "k")).await.unwrap();
        calls.push((group, handset));
    }

    let (cipher, mut used, mut aired) = (cipher(MUSIK), HashMap::new(), 0);
    let mut record = |packet: &[u8], verify: bool| {
        let sealed = Sealed::parse(packet).unwrap();
        assert!(sealed.mki == Mki(MUSIK) && (!verify || cipher.open(&sealed).is_ok()));
        assert_eq!(used.insert(sealed.index, sealed.sender), None, "index {}", sealed.index);
    };
    let deny = message(Kind::DENY, Field::User(USER.as_bytes()));
    for counts in [[500, 500], [FIRST_BLOCK + 2000, 500], [500, 500], [500, 500]] {
        for ((group, handset), count) in calls.iter().zip(counts) {
            rig.air.send(group, &idle(1));
            for _ in 0..count / WINDOW {
                (0..WINDOW).for_each(|_| rig.air.send(group, &deny));
                (0..WINDOW).for_each(|nth| record(&receive(handset), nth == 0));
            }
        }
        kill_and_restart(&mut rig);
        let mut packet = [0; 1500];
        while let Ok(length) = bmsc.recv(&mut packet) {
            record(ip::parse(&packet[..length]).unwrap().payload, true);
            aired += 1;
        }
        for (_, handset) in &calls {
            handset.set_nonblocking(true).unwrap();
            while let Ok(length) = handset.recv(&mut packet) {
                record(&packet[..length], true);
            }
            handset.set_nonblocking(false).unwrap();
        }
    }
    assert!(aired >= 16 && used.len() > FIRST_BLOCK + 5000, "{aired} of {}", used.len());
}
