//! A TCP proxy that records what the gateway and a Diameter peer send each other.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use mbms_perf::site::{Host, Site};

use super::capture::Capture;

/// Selects what the gateway sent.
pub(super) const OURS: &str = "tcp.dstport == 3868";

pub(super) struct Tap {
    pub(super) address: SocketAddr,
    record: Arc<Mutex<Record>>,
}

#[derive(Default)]
struct Record {
    capture: Capture,
    /// The bytes from the gateway, and to it.
    streams: [Vec<u8>; 2],
}

impl Tap {
    /// It serves one connection, so that a test fails if that is reset.
    pub(super) fn before(peer: SocketAddr, site: &Site) -> Self {
        site.on(Host::BmSc, || {
            let listener = TcpListener::bind((site.addresses.bmsc, 0)).unwrap();
            let tap = Self { address: listener.local_addr().unwrap(), record: Arc::default() };
            let record = Arc::clone(&tap.record);
            thread::spawn(move || {
                let (gateway, _) = listener.accept().unwrap();
                let peer = TcpStream::connect(peer).unwrap();
                thread::scope(|scope| {
                    scope.spawn(|| pass(&gateway, &peer, 0, &record));
                    pass(&peer, &gateway, 1, &record);
                });
            });
            tap
        })
    }

    pub(super) fn capture(&self) -> Capture {
        self.record.lock().unwrap().capture.clone()
    }

    /// Whether the gateway has been sent an answer to this command.
    pub(super) fn has_answer_to(&self, command: u32) -> bool {
        let record = self.record.lock().unwrap();
        let mut rest = &record.streams[1][..];
        while let [_, a, b, c, flags, x, y, z, ..] = *rest {
            if flags & 0x80 == 0 && u32::from_be_bytes([0, x, y, z]) == command {
                return true;
            }
            rest = rest.get(u32::from_be_bytes([0, a, b, c]) as usize..).unwrap_or_default();
        }
        false
    }
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, side: usize, record: &Mutex<Record>) {
    let (ports, mut buffer) = ([50_000, 3868], [0; 4096]);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let (bytes, mut record) = (&buffer[..length], record.lock().unwrap());
        let sent = [side, 1 - side].map(|side| record.streams[side].len() as u32);
        record.capture.add_tcp([ports[side], ports[1 - side]], sent, bytes);
        record.streams[side].extend(bytes);
        if to.write_all(bytes).is_err() {
            break;
        }
    }
    // It fails only if that end has gone already.
    let _ = to.shutdown(Shutdown::Write);
}
