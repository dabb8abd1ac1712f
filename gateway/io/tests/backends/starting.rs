//! The choice of a backend, restarts, privileges, and what a failed start says.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::{env, thread};

use caps::{CapSet, Capability};
use mbms_io::BackendKind::{AfXdp, IoUring, Sockets};
use mbms_io::{Network, Settings};
use nix::sys::resource::{Resource, setrlimit};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};

use crate::rig::{DEADLINE, Inbox, Lab, Rig, V4, V6, address, egress, settings};

fn automatic() -> Settings {
    Settings { backend: None, ..settings(AfXdp) }
}

/// Makes io_uring fail on the calling thread as it does in a container.
fn forbid_io_uring() {
    let rules = [(libc::SYS_io_uring_setup, Vec::new())].into();
    let refuse = SeccompAction::Errno(libc::EPERM as u32);
    let architecture = env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refuse, architecture);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

fn give_up(capabilities: &[Capability]) {
    capabilities.iter().for_each(|&each| caps::drop(None, CapSet::Effective, each).unwrap());
}

/// A command that runs one test of this binary, in a process where [`is_child`] holds.
fn child(test: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", &format!("starting::{test}"), "--nocapture"]);
    command.env("MBMS_IO_TEST_CHILD", "1").stdout(Stdio::piped());
    command
}

fn is_child() -> bool {
    env::var_os("MBMS_IO_TEST_CHILD").is_some()
}

fn assert_carries_voice(rig: &mut Rig) {
    for family in [V4, V6] {
        let local = rig.open(family.gateway, 20000);
        rig.lab.peer_socket(family.peer, 0).send_to(b"voice", local).unwrap();
        assert_eq!(rig.payloads(1), [b"voice"]);
        rig.settle(&egress(family), 0, |_| true);
    }
}

#[test]
fn auto_takes_the_best_backend_that_works_and_says_why() {
    let Some(lab) = Lab::new(1) else { return };
    let chosen = |settings: Settings, prepare: fn()| {
        lab.gateway.enter(|| {
            prepare();
            let (network, _) = Network::start(&settings).unwrap();
            (network.kind(), network.describe())
        })
    };
    assert_eq!(chosen(automatic(), || ()).0, AfXdp);
    let (kind, why) = chosen(Settings { interfaces: Vec::new(), ..automatic() }, || ());
    assert!(kind == IoUring && why.contains("af_xdp needs `interfaces`"), "{why}");
    let (kind, why) = chosen(automatic(), || {
        give_up(&[Capability::CAP_NET_RAW]);
        forbid_io_uring();
    });
    let gives_both_causes = why.contains("CAP_NET_RAW") && why.contains("forbids io_uring");
    assert!(kind == Sockets && gives_both_causes, "{why}");
}

#[test]
fn a_backend_asked_for_by_name_fails_with_its_cause() {
    let Some(lab) = Lab::new(1) else { return };
    let on = |names: &[&str]| Settings {
        interfaces: names.iter().map(|name| name.to_string()).collect(),
        ..settings(AfXdp)
    };
    let no_bpf = || give_up(&[Capability::CAP_BPF, Capability::CAP_SYS_ADMIN]);
    for (refusal, cause) in [
        (lab.refusal(&settings(IoUring), forbid_io_uring), "kernel.io_uring_disabled"),
        (lab.refusal(&settings(AfXdp), no_bpf), "AmbientCapabilities=CAP_BPF`"),
        (lab.refusal(&on(&[]), || ()), "no interface is named"),
        (lab.refusal(&on(&["gw0", "gw0"]), || ()), "twice"),
        (lab.refusal(&on(&["gw0", "lo"]), || ()), "lo is not an Ethernet interface"),
        (lab.refusal(&Settings { backend: None, ..on(&["gw9"]) }, || ()), "no interface `gw9`"),
    ] {
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(!lab.gateway.ip("link show gw0").unwrap().contains("xdp"));
}

#[test]
fn low_limits_on_locked_memory_and_descriptors_are_named() {
    // Limits belong to the whole process.
    if is_child() {
        setrlimit(Resource::RLIMIT_MEMLOCK, 1 << 20, 1 << 20).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, 32, 200).unwrap();
        give_up(&[Capability::CAP_IPC_LOCK]);
        let refusal = Network::start(&settings(AfXdp)).err().unwrap().to_string();
        assert!(refusal.contains("CAP_IPC_LOCK") && refusal.contains("LimitMEMLOCK"), "{refusal}");
        let (mut network, _backends) = Network::start(&settings(Sockets)).unwrap();
        let ports: Vec<_> =
            (20000..20200).map(|port| network.open((V4.gateway, port).into())).collect();
        assert!(ports[100].is_ok(), "the soft limit was not raised");
        assert!(ports[199].as_ref().unwrap_err().to_string().contains("LimitNOFILE"));
        return;
    }
    let Some(lab) = Lab::new(1) else { return };
    let mut command = child("low_limits_on_locked_memory_and_descriptors_are_named");
    let output = lab.gateway.enter(|| command.output()).unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}

#[test]
fn a_jumbo_mtu_falls_back_to_generic_mode_and_says_so() {
    let Some(lab) = Lab::new(1) else { return };
    lab.gateway.ip("link set gw0 mtu 9000").unwrap();
    lab.peer.ip("link set peer0 mtu 9000").unwrap();
    let mut rig = lab.start(&settings(AfXdp));
    let description = rig.network.describe();
    let says_why = description.contains("generic XDP") && description.contains("MTU 9000");
    assert!(says_why, "{description}");
    assert_carries_voice(&mut rig);
}

#[test]
fn a_foreign_program_is_reported_and_left_alone() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    let refusal = rig.lab.refusal(&settings(AfXdp), || ());
    assert!(refusal.contains("gw0 already has an XDP program (id "), "{refusal}");
    assert_carries_voice(&mut rig);
}

#[test]
fn a_killed_process_leaves_no_program_and_its_queues_can_be_bound_at_once() {
    if is_child() {
        let _running = Network::start(&settings(AfXdp)).unwrap();
        println!("attached");
        return thread::sleep(DEADLINE);
    }
    let Some(lab) = Lab::new(2) else { return };
    let mut command =
        child("a_killed_process_leaves_no_program_and_its_queues_can_be_bound_at_once");
    let mut process = lab.gateway.spawn(&mut command).unwrap();
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("attached")));
    assert!(lab.gateway.ip("link show gw0").unwrap().contains("xdp"));
    drop(process);
    for _ in 0..3 {
        lab.gateway.enter(|| Network::start(&settings(AfXdp))).unwrap();
    }
    assert_carries_voice(&mut lab.start(&settings(AfXdp)));
}

#[test]
fn af_xdp_starts_with_four_capabilities_and_runs_with_none() {
    use Capability::{CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW};
    let Some(lab) = Lab::new(2) else { return };
    let (network, backends) = lab.gateway.enter(|| {
        let few = [CAP_BPF, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW].into();
        caps::set(None, CapSet::Effective, &few).unwrap();
        let (mut network, mut backends) = Network::start(&settings(AfXdp)).unwrap();
        caps::clear(None, CapSet::Permitted).unwrap();
        backends[0].attach(network.open((V4.gateway, 20002).into()).unwrap());
        (network, backends)
    });
    let mut rig = Rig { network, backends, inbox: Inbox::default(), lab };
    rig.lab.peer.wait_until_up("peer0").unwrap();
    rig.lab.peer_socket(V4.peer, 0).send_to(b"plain", (V4.gateway, 20002)).unwrap();
    assert_eq!(rig.payloads(1), [b"plain"]);
    assert_carries_voice(&mut rig);
}

#[test]
fn af_xdp_refuses_loopback_and_warns_once_of_ephemeral_ports() {
    let Some(mut rig) = Rig::new(AfXdp) else { return };
    let log = Arc::new(Log::default());
    rig.lab.gateway.enter(|| {
        let _logging = tracing::subscriber::set_default(log.clone());
        let refusal = rig.network.open((address("127.0.0.1"), 20000).into()).unwrap_err();
        assert!(refusal.to_string().contains("does not hear loopback"), "{refusal}");
        // The worker's own sockets may hold any one of these.
        let ephemeral = mbms_io::ephemeral_ports().unwrap().take(5);
        let ports = [20000].into_iter().chain(ephemeral);
        assert!(
            ports.filter(|&port| rig.network.open((V4.gateway, port).into()).is_ok()).count() > 3
        );
    });
    let lines = log.0.lock().unwrap();
    assert!(lines.len() == 1 && lines[0].contains("ip_local_reserved_ports"), "{lines:?}");
}

/// Keeps the messages that are logged.
#[derive(Default)]
struct Log(Mutex<Vec<String>>);

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event<'_>) {
        let mut lines = self.0.lock().unwrap();
        event
            .record(&mut |_: &Field, value: &dyn std::fmt::Debug| lines.push(format!("{value:?}")));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
