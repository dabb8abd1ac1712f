//! What the gateway says, and does for its listeners, when packets cannot leave or arrive.

#![allow(clippy::unwrap_used)]

use std::io::{self, Write};
use std::net::{TcpStream, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use mbms_lab::{Namespace, privileged_or_skip, veth};
use mbms_perf::gateway::Gateway;
use mbms_perf::server::Talker;
use mbms_perf::site::{Host, Layout, PEER_INTERFACE, Site};
use nix::sys::signal::Signal;

use crate::run::PATIENCE;

const BACKENDS: [&str; 3] = ["af_xdp", "io_uring", "sockets"];
const BEARER_UP: &str = "mbms_bearer_up{pool=\"default\",bearer=\"north\"}";

/// A talker, a BM-SC on the link `radio0`, and a listener in the bearer's coverage.
struct Call {
    gateway: Gateway,
    site: Site,
    talker: Talker,
    server: UdpSocket,
    listener: UdpSocket,
    bmsc: UdpSocket,
}

impl Call {
    /// `prepare` may break the gateway's host before the start.
    fn start(backend: &str, egress: &str, prepare: impl FnOnce(&Namespace)) -> Self {
        let site = Site::linked(Layout { two_links: true, ..Layout::PLAIN }).unwrap();
        let socket = |host, local: &str| {
            let socket = site.on(host, || UdpSocket::bind(local)).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket
        };
        let configuration = format!(
            r#"control.listen = []
            metrics.listen = "127.0.0.1:9464"
            data_plane = {{ backend = "{backend}", interfaces = ["core0", "radio0"], address = "192.0.2.1" }}
            timers.overlap = "100ms"
            [[bearer]]
            id = "north"
            tmgi = "00000100f110"
            multicast = "239.1.0.1"
            bitrate = "100 Mbit/s"
            egress = {{ kind = "mb2u", to = "198.51.100.20:9470"{egress} }}
            [[group]]
            id = "fire"
            uri = "sip:fire@example.org"
            bearers = ["north"]
            server = ["192.0.2.10"]
            port = 20000
            [[group.listeners]]
            user = "sip:engine-1@example.org"
            media = "192.0.2.30:40000"
            bearers = ["north"]"#
        );
        let (server, listener) =
            (socket(Host::Server, "192.0.2.10:0"), socket(Host::Server, "192.0.2.30:40000"));
        let bmsc = socket(Host::BmSc, "0.0.0.0:9470");
        prepare(site.namespace(Host::Gateway).unwrap());
        let program = Path::new(env!("CARGO_BIN_EXE_mbms-gateway"));
        let gateway = Gateway::start(program, &site, &configuration).unwrap();
        Self { gateway, site, talker: Talker::new(1), server, listener, bmsc }
    }

    fn ip(&self, host: Host, arguments: &str) {
        self.site.namespace(host).unwrap().ip(arguments).unwrap();
    }

    fn make_radio_link(&self) {
        let [gateway, bmsc] = [Host::Gateway, Host::BmSc].map(|h| self.site.namespace(h).unwrap());
        veth(gateway, "radio0", bmsc, PEER_INTERFACE, 1).unwrap();
        self.ip(Host::Gateway, "address add 198.51.100.1/24 dev radio0");
        self.ip(Host::BmSc, "address add 198.51.100.20/24 dev gateway0");
    }

    fn get(&self, path: &str) -> String {
        let mut stream =
            self.site.on(Host::Gateway, || TcpStream::connect("127.0.0.1:9464")).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        io::read_to_string(stream).unwrap()
    }

    /// Talks until `done`, which is told whether the last frame came on the bearer, and by unicast.
    #[track_caller]
    fn talk_until(&mut self, what: &str, mut done: impl FnMut(&Self, (bool, bool)) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            assert!(Instant::now() < deadline, "waiting for {what}:\n{}", self.gateway.log());
            let frame = self.talker.voice();
            // The gateway's link may be down.
            drop(self.server.send_to(&frame, "192.0.2.1:20000"));
            std::thread::sleep(Duration::from_millis(20));
            let has_frame = |socket: &UdpSocket| {
                let mut buffer = [0; 1500];
                let packets = std::iter::from_fn(|| {
                    socket.recv(&mut buffer).ok().map(|size| buffer[..size].ends_with(&frame))
                });
                packets.fold(false, |found, is_frame| found | is_frame)
            };
            if done(self, (has_frame(&self.bmsc), has_frame(&self.listener))) {
                return;
            }
        }
    }

    #[track_caller]
    fn expect_on_air(&mut self) {
        self.talk_until("voice on the bearer alone", |call, heard| {
            heard == (true, false) && call.get("/metrics").contains(&format!("{BEARER_UP} 1"))
        });
    }

    #[track_caller]
    fn expect_down(&mut self, cause: &str) {
        self.talk_until(cause, |call, heard| {
            let log = call.gateway.log();
            let last = log.lines().rfind(|line| line.contains("bearer down"));
            heard == (false, true)
                && last.is_some_and(|line| line.contains(cause))
                && call.get("/metrics").contains(&format!("{BEARER_UP} 0"))
        });
    }

    #[track_caller]
    fn expect_readiness(&mut self, answer: &str) {
        self.talk_until(answer, |call, _| call.get("/readyz").contains(answer));
    }
}

/// On each backend, breaks the bearer's way out with some commands and mends it with others.
fn check_outage(cause: &str, fault: &[(Host, &str)], mend: &[(Host, &str)]) {
    if !privileged_or_skip() {
        return;
    }
    for backend in BACKENDS {
        let mut call = Call::start(backend, "", |_| ());
        call.expect_on_air();
        fault.iter().for_each(|(host, arguments)| call.ip(*host, arguments));
        call.expect_down(cause);
        mend.iter().for_each(|(host, arguments)| call.ip(*host, arguments));
        call.expect_on_air();
        assert!(call.gateway.log().contains("bearer up"));
    }
}

#[test]
fn a_bearer_with_no_route_is_down_and_its_listener_on_unicast() {
    check_outage(
        "no route to 198.51.100.20",
        &[(Host::Gateway, "route delete 198.51.100.0/24")],
        &[(Host::Gateway, "route add 198.51.100.0/24 dev radio0")],
    );
}

#[test]
fn so_is_one_whose_next_hop_does_not_answer() {
    check_outage(
        "next hop 198.51.100.9 on radio0 does not answer",
        &[(Host::Gateway, "route add 198.51.100.20 via 198.51.100.9")],
        &[(Host::BmSc, "address add 198.51.100.9/24 dev gateway0")],
    );
}

#[test]
fn so_is_one_whose_link_has_no_carrier() {
    check_outage(
        "radio0 has no carrier",
        &[(Host::BmSc, "link set gateway0 down")],
        &[(Host::BmSc, "link set gateway0 up")],
    );
}

#[test]
fn so_is_one_whose_packets_the_host_refuses() {
    if !privileged_or_skip() {
        return;
    }
    // AF_XDP passes by such a rule, and so carries the voice.
    for backend in ["io_uring", "sockets"] {
        let mut call = Call::start(backend, "", |_| ());
        call.ip(Host::Gateway, "rule add dport 9470 prohibit");
        call.expect_down("refuses its packets, as send_failed");
        call.ip(Host::Gateway, "rule delete dport 9470 prohibit");
        call.expect_on_air();
    }
}

#[test]
fn a_bearer_s_interface_is_awaited_and_followed_when_it_is_made_again() {
    if !privileged_or_skip() {
        return;
    }
    for backend in BACKENDS {
        let remove = |host: &Namespace| drop(host.ip("link delete radio0").unwrap());
        let mut call = Call::start(backend, r#", interface = "radio0""#, remove);
        for _ in 0..2 {
            call.expect_down("");
            call.make_radio_link();
            call.expect_on_air();
            call.expect_readiness("200 OK");
            call.ip(Host::Gateway, "link delete radio0");
            if backend == "af_xdp" {
                call.expect_readiness("no interface radio0");
            }
        }
    }
}

#[test]
fn a_gateway_is_not_ready_while_its_address_is_missing_or_has_no_carrier() {
    if !privileged_or_skip() {
        return;
    }
    for backend in BACKENDS {
        let remove = |host: &Namespace| drop(host.ip("address flush dev core0").unwrap());
        let mut call = Call::start(backend, "", remove);
        let answer = call.get("/readyz");
        assert!(answer.contains(" 503 ") && answer.contains("no address 192.0.2.1"), "{answer}");
        assert!(call.get("/metrics").contains("mbms_receive_up 0"));
        call.ip(Host::Gateway, "address add 192.0.2.1/24 dev core0");
        call.expect_on_air();
        call.expect_readiness("200 OK");

        call.ip(Host::Server, "link set gateway0 down");
        call.expect_readiness("core0 has no carrier");
        assert!(call.get("/livez").contains("200 OK"));
    }
}

#[test]
fn links_that_leave_the_namespace_and_return_unseen_are_bound_again() {
    if !privileged_or_skip() {
        return;
    }
    let mut call = Call::start("af_xdp", "", |_| ());
    let away = Namespace::new().unwrap();
    let home = call.site.namespace(Host::Gateway).unwrap().path();
    for (link, address) in [("radio0", "198.51.100.1/24"), ("core0", "192.0.2.1/24")] {
        call.expect_on_air();
        // The link keeps its index and its program, and loses only its sockets.
        call.gateway.signal(Signal::SIGSTOP).unwrap();
        call.ip(Host::Gateway, &format!("link set {link} netns {}", away.path()));
        away.ip(&format!("link set {link} netns {home}")).unwrap();
        call.ip(Host::Gateway, &format!("address add {address} dev {link}"));
        call.ip(Host::Gateway, &format!("link set {link} up"));
        call.gateway.signal(Signal::SIGCONT).unwrap();
        // A few packets may cross by the kernel even so.
        let mut in_a_row = 0;
        call.talk_until("steady voice", |_, (on_bearer, _)| {
            in_a_row = if on_bearer { in_a_row + 1 } else { 0 };
            in_a_row == 20
        });
    }
}
