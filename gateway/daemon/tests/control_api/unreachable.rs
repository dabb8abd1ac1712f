//! A group on a real link, where some listeners do not answer ARP and the gateway may stand still.

#![allow(clippy::unwrap_used)]

use std::io::{self, Write};
use std::net::{TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use mbms_lab::{privileged_or_skip, uninterrupted};
use mbms_perf::gateway::Gateway;
use mbms_perf::server::Talker;
use mbms_perf::site::{Host, Layout, Site};
use nix::sys::signal::Signal;

use crate::client::Client;
use crate::rig::{PATIENCE, PROGRAM};

const BACKENDS: [&str; 3] = ["af_xdp", "io_uring", "sockets"];
/// Odd, so that only the gateway's word makes the next port its partner.
const PORT: u16 = 20001;
const LIVE_HOST: u8 = 30;

struct Call {
    gateway: Gateway,
    site: Site,
    talker: Talker,
    server: UdpSocket,
    listener: UdpSocket,
}

fn user(host: u8) -> String {
    format!("sip:unit-{host}@example.org")
}

impl Call {
    /// The live listener comes after `dead` others.
    fn start(backend: &str, dead: u8) -> Self {
        let site = Site::linked(Layout { two_links: true, ..Layout::PLAIN }).unwrap();
        let socket = |local: &str| site.on(Host::Server, || UdpSocket::bind(local)).unwrap();
        let (server, listener) = (socket("192.0.2.10:0"), socket("192.0.2.30:40000"));
        listener.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut configuration = format!(
            r#"control.listen = ["unix:control.sock"]
            metrics.listen = "127.0.0.1:9464"
            data_plane = {{ backend = "{backend}", interfaces = ["core0"], address = "192.0.2.1" }}
            [[group]]
            id = "fire"
            uri = "sip:fire@example.org"
            server = ["192.0.2.10"]
            port = {PORT}
            "#
        );
        for host in (200..200 + dead).chain([LIVE_HOST]) {
            let user = user(host);
            configuration +=
                &format!("[[group.listeners]]\nuser = '{user}'\nmedia = '192.0.2.{host}:40000'\n");
        }
        let gateway = Gateway::start(Path::new(PROGRAM), &site, &configuration).unwrap();
        Self { gateway, site, talker: Talker::new(1), server, listener }
    }

    fn say(&mut self, port: u16) -> Vec<u8> {
        let frame = self.talker.voice().to_vec();
        self.server.send_to(&frame, ("192.0.2.1", port)).unwrap();
        frame
    }

    fn hear(&self) -> Vec<u8> {
        let mut buffer = [0; 1500];
        let length = uninterrupted(|| self.listener.recv(&mut buffer)).unwrap();
        buffer[..length].to_vec()
    }

    fn has_counted_unreachable(&self) -> bool {
        let mut stream =
            self.site.on(Host::Gateway, || TcpStream::connect("127.0.0.1:9464")).unwrap();
        write!(stream, "GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        io::read_to_string(stream).unwrap().lines().any(|line| {
            line.starts_with("mbms_unsent_packets_total")
                && line.contains("\"unreachable\"")
                && !line.ends_with(" 0")
        })
    }
}

#[tokio::test]
async fn dead_listeners_are_counted_logged_and_shown_while_another_hears_every_frame() {
    if !privileged_or_skip() {
        return;
    }
    for backend in BACKENDS {
        let mut call = Call::start(backend, 20);
        for _ in 0..150 {
            assert_eq!(call.say(PORT), call.hear(), "{backend}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let api = Client::to(call.gateway.control().next().unwrap());
        for (host, is_dead) in [(200, true), (219, true), (LIVE_HOST, false)] {
            let status = api.get_listener("fire", &user(host)).await.unwrap().status.unwrap();
            assert_eq!(status.unreachable, is_dead, "{backend}, host {host}");
        }
        assert!(call.has_counted_unreachable(), "{backend}");
        assert!(call.gateway.log().contains("skipping listeners"), "{}", call.gateway.log());
    }
}

#[test]
fn what_waits_at_both_ports_through_a_stall_goes_out_whole_and_in_order() {
    if !privileged_or_skip() {
        return;
    }
    for backend in BACKENDS {
        let mut call = Call::start(backend, 0);
        assert_eq!(call.say(PORT), call.hear());
        call.gateway.signal(Signal::SIGSTOP).unwrap();
        // Content, not port, tells voice from floor control, so voice can show the order at both.
        let said: Vec<_> = (0..75).map(|frame| call.say(PORT + frame / 5 % 2)).collect();
        std::thread::sleep(Duration::from_millis(700));
        call.gateway.signal(Signal::SIGCONT).unwrap();
        said.iter().for_each(|frame| assert_eq!(*frame, call.hear(), "{backend}"));
    }
}
