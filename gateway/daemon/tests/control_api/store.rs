//! Stores that are old, too new, damaged, taken or out of room.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io, thread};

use mbms_control_api::v1::*;
use mbms_lab::Process;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use redb::{Database, TableDefinition};
use tonic::Code;

use crate::client::{assert_refused, assert_says};
use crate::rig::{File, PATIENCE, PROGRAM, Rig, eventually, setting};

fn store_of(rig: &Rig) -> PathBuf {
    rig.gateway.directory().join("state/gateway.redb")
}

/// Puts a store with these entries in the place of the gateway's.
fn replace_store(rig: &mut Rig, entries: &[(&str, Vec<u8>)]) {
    rig.gateway.kill().unwrap();
    fs::remove_file(store_of(rig)).unwrap();
    let database = Database::create(store_of(rig)).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(TableDefinition::<&str, &[u8]>::new("state")).unwrap();
    for (key, value) in entries {
        table.insert(key, value.as_slice()).unwrap();
    }
    drop(table);
    transaction.commit().unwrap();
}

/// Reads the form that the fixture describes.
fn entries(fixture: &str) -> Vec<(&str, Vec<u8>)> {
    let mut entries: Vec<(&str, Vec<u8>)> = Vec::new();
    for line in fixture.lines().filter_map(|line| line.split('#').next()) {
        if line.starts_with(char::is_alphabetic) {
            entries.push((line.trim(), Vec::new()));
            continue;
        }
        for word in line.split_whitespace() {
            let text = word.strip_prefix('"').and_then(|word| word.strip_suffix('"'));
            let bytes = text.map_or_else(|| hex::decode(word).unwrap(), Vec::from);
            entries.last_mut().unwrap().1.extend(bytes);
        }
    }
    entries
}

#[track_caller]
fn assert_refused_untouched(rig: &mut Rig, words: &str) {
    let before = fs::read(store_of(rig)).unwrap();
    let said = rig.try_restart().expect_err("a refusal").to_string();
    assert_clear_and_untouched(rig, &said, words, &before);
}

#[track_caller]
fn assert_clear_and_untouched(rig: &Rig, said: &str, words: &str, before: &[u8]) {
    for words in ["exit status: 1", "cannot use the state in", words, "left as it is"] {
        assert_says(said, words);
    }
    assert!(!said.contains("panic") && !said.contains("BACKTRACE"), "{said}");
    assert!(fs::read(store_of(rig)).unwrap() == before, "the store has changed");
}

#[tokio::test]
async fn a_store_of_format_1_is_read() {
    let mut rig = Rig::start();
    replace_store(&mut rig, &entries(include_str!("format-1.txt")));
    rig.restart();

    let ports = Some(PortRange { first: 12_000, last: 12_999 });
    let pool = rig.api.get_pool("fire").await.unwrap();
    assert_eq!((&*pool.address, pool.ports, pool.origin()), ("127.1.1.1", ports, Origin::Api));
    let mut north = Bearer {
        general_port: 42_000,
        max_groups: 10,
        max_bursts: Some(2),
        bitrate: 260_000,
        dialect: Dialect::Mccp.into(),
        origin: Origin::Api.into(),
        ..rig.bearer("fire/north")
    };
    let egress = north.egress.as_mut().unwrap();
    (egress.to, egress.mtu) = ("127.1.1.2:9470".into(), 1400);
    assert_eq!(rig.api.bearers("").await, [north]);

    let (media_port, floor_port) = (42_014, 42_016);
    let map = Some(prost_types::Duration { seconds: 2, nanos: 0 });
    let group = Group {
        priority: 5,
        port: 12_006,
        numbering: Numbering::Gateway.into(),
        delivery: Delivery::Mixed.into(),
        timers: Some(Timers { map, ..Default::default() }.into()),
        address: pool.address,
        subchannels: vec![Subchannel {
            bearer: "north".into(),
            number: 3,
            media_port,
            floor_port,
            voice: true,
        }],
        origin: Origin::Api.into(),
        ..rig.group("fire/a", &["north"])
    };
    assert_eq!(rig.api.groups("").await, [group]);
    rig.api.update_bearer(rig.bearer("fire/north"), &["egress"]).await.unwrap();
    assert_eq!(rig.api.take_floor("fire/a", 1).await, 0x1235);
    rig.add_group("fire/b").await;
    assert_eq!(rig.api.take_floor("fire/b", 1).await, 0x0401);
}

#[tokio::test]
async fn a_newer_store_or_an_unreadable_entry_is_refused_and_left_untouched() {
    let mut rig = Rig::start();
    replace_store(&mut rig, &[("format", b"2".into()), ("listeners/a", vec![1])]);
    assert_refused_untouched(&mut rig, "it has format 2");
    replace_store(&mut rig, &[("format", b"1".into()), ("groups/default/a", vec![0xff])]);
    assert_refused_untouched(&mut rig, "\"groups/default/a\" cannot be read");
    replace_store(&mut rig, &[("pools/a", Vec::new())]);
    assert_refused_untouched(&mut rig, "no format version");
}

#[tokio::test]
async fn a_damaged_store_is_refused_and_left_untouched() {
    const PAGE: usize = 4096;
    for killed in [false, true] {
        let mut rig = Rig::with_bearer().await;
        let group = rig.add_group("the-last-change").await;
        if killed { rig.gateway.kill() } else { rig.gateway.stop().map(drop) }.unwrap();
        let good = fs::read(store_of(&rig)).unwrap();

        let mut random = fastrand::Rng::with_seed(1);
        let mut garbage = |length| Vec::from_iter((0..length).map(|_| random.u8(..)));
        let uri = group.uri.as_bytes();
        let copies = Vec::from_iter((0..good.len()).filter(|&at| good[at..].starts_with(uri)));
        let flipped = |place: fn(usize) -> usize| {
            let mut bytes = good.clone();
            copies.iter().for_each(|&at| bytes[place(at)] ^= 0x40);
            bytes
        };
        for damaged in [
            garbage(good.len()),
            [&good[..PAGE], &garbage(good.len() - PAGE)].concat(),
            [&good[..PAGE], &vec![0; good.len() - PAGE]].concat(),
            vec![0; good.len()],
            good[..copies[0]].to_vec(),
            good[..PAGE].to_vec(),
            good[..100].to_vec(),
            Vec::new(),
            flipped(|at| at + 5),
            flipped(|at| at / PAGE * PAGE),
            flipped(|at| at / PAGE * PAGE + 3),
        ] {
            fs::write(store_of(&rig), damaged).unwrap();
            assert_refused_untouched(&mut rig, "it is damaged");
        }
        fs::write(store_of(&rig), good).unwrap();
        rig.restart();
        assert_eq!(rig.api.groups("").await, [group]);
    }
}

/// `MBMS_DAMAGE_ROUNDS` makes the run longer.
#[tokio::test]
async fn no_flipped_bit_loses_a_change_in_silence() {
    const HEADER: usize = 320;
    let mut random = fastrand::Rng::with_seed(1);
    for killed in [false, true] {
        let mut rig = Rig::with_bearer().await;
        for number in 0..3 {
            rig.add_group(&format!("g{number}")).await;
        }
        let groups = rig.api.groups("").await;
        if killed { rig.gateway.kill() } else { rig.gateway.stop().map(drop) }.unwrap();
        let good = fs::read(store_of(&rig)).unwrap();
        let written = Vec::from_iter((0..good.len()).filter(|&at| !matches!(good[at], 0 | 0xff)));
        for round in 0..setting("MBMS_DAMAGE_ROUNDS", 20) {
            let at = if round % 2 == 0 {
                random.usize(..HEADER)
            } else {
                *random.choice(&written).unwrap()
            };
            let mut damaged = good.clone();
            damaged[at] ^= 1 << random.u8(..8);
            rig.gateway.kill().unwrap();
            fs::write(store_of(&rig), &damaged).unwrap();
            match rig.try_restart() {
                Ok(()) => {
                    assert_eq!(rig.api.groups("").await, groups, "byte {at}");
                    rig.add_group("next").await;
                }
                Err(said) => {
                    assert_clear_and_untouched(&rig, &said.to_string(), "damaged", &damaged)
                }
            }
        }
    }
}

#[tokio::test]
async fn a_second_gateway_on_one_directory_is_refused() {
    let rig = Rig::with_bearer().await;
    let mut command = Command::new(PROGRAM);
    command.args(["run", "--config"]).arg(rig.gateway.directory().join("gateway.toml"));
    let mut second = Process::spawn(command.stderr(Stdio::piped())).unwrap();
    assert_eq!(second.wait_for(PATIENCE).unwrap().code(), Some(1));
    assert_says(io::read_to_string(second.stderr.take().unwrap()).unwrap(), "another gateway");
    rig.air.assert_carries(&rig.add_group("a").await);
}

#[test]
fn a_full_disk_fails_the_call_and_not_the_voice() {
    if !mbms_lab::privileged_or_skip() {
        return;
    }
    // A mount namespace belongs to a thread, and ends with it.
    let test = thread::spawn(|| {
        let directory = tempfile::tempdir().unwrap();
        let disk = directory.path().join("state");
        mount_small_disk(&disk);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let mut rig = Rig::start_with(File::default(), directory);
            fill_and_free(&mut rig, &disk.join("filler")).await;
            umount2(&disk, MntFlags::MNT_DETACH).unwrap();
        });
    });
    test.join().unwrap();
}

fn mount_small_disk(place: &Path) {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
    fs::create_dir(place).unwrap();
    mount(Some("tmpfs"), place, Some("tmpfs"), MsFlags::empty(), Some("size=8m")).unwrap();
}

async fn fill_and_free(rig: &mut Rig, filler: &Path) {
    rig.add_bearer("north").await;
    let steady = rig.add_group("steady").await;
    let talk = rig.air.talk(&steady).await;
    let fill = || fs::write(filler, vec![1; 8 << 20]).unwrap_err().kind();
    assert_eq!(fill(), io::ErrorKind::StorageFull);
    // More than the store's free pages can take.
    let large =
        |number| Group { uri: "u".repeat(255), mux: true, ..rig.group(&format!("g{number}"), &[]) };
    let batch = Vec::from_iter((0..800).map(large));
    for _ in 0..3 {
        let answer = rig.api.batch_create_groups(batch.clone()).await.map(drop);
        assert_refused(answer, Code::ResourceExhausted, "disk is full");
    }
    assert_says(rig.api.get_status().await.unwrap().store_error, "disk is full");
    assert_eq!(rig.api.groups("").await, std::slice::from_ref(&steady));
    rig.api.reserve_burst("steady").await.unwrap();
    talk.assert_nothing_lost().await;

    rig.restart();
    let talk = rig.air.talk(&steady).await;
    let refused = rig.api.batch_create_groups(batch.clone()).await.map(drop);
    assert_refused(refused, Code::ResourceExhausted, "full");
    fs::remove_file(filler).unwrap();
    let stores = async || rig.api.get_status().await.unwrap().store_error.is_empty();
    eventually("the store to recover by itself", stores).await;
    rig.api.batch_create_groups(batch).await.unwrap();
    talk.assert_nothing_lost().await;
    rig.restart();
    assert_eq!(rig.api.get_status().await.unwrap().groups, 801);
}
