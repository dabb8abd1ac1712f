//! SRTCP keys in the real gateway.

mod handover;
mod indexes;
mod libsrtp;
mod rules;
mod secrecy;

use std::net::UdpSocket;

use mbms_control_api::v1::*;
use mbms_wire::Ssrc;
use mbms_wire::floor::{Builder, Field, Kind};
use mbms_wire::srtcp::{Cipher, Master, Mki};

use crate::client;
use crate::rig::{PATIENCE, Rig};

pub(crate) const SPK: u32 = 0x3000_0001;
const CSK: u32 = 0x2000_0001;
const MSCCK: u32 = 0x5000_0001;
pub(crate) const MUSIK: u32 = 0x6000_0001;
pub(crate) const USER: &str = "sip:unit-1@example.org";

/// Each MKI has its own.
pub(crate) fn secret(mki: u32) -> KeySecret {
    let key = [&mki.to_be_bytes()[..], b"never to see"].concat();
    KeySecret { key, salt: b"nor its salt".into(), ..Default::default() }
}

pub(crate) fn cipher(mki: u32) -> Cipher {
    Cipher::new(&Master::new(&secret(mki).key, &secret(mki).salt).unwrap(), Mki(mki))
}

pub(crate) fn key(name: &str, mki: u32) -> Key {
    Key { id: client::id(name), pool: client::pool(name), mki, ..Default::default() }
}

pub(crate) fn message(kind: Kind, field: Field<'_>) -> Vec<u8> {
    Builder::new(kind, Ssrc(0xc0de)).field(field).finish().unwrap().to_vec()
}

fn idle(number: u16) -> Vec<u8> {
    message(Kind::IDLE, Field::SequenceNumber(number))
}

fn socket(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind((address, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut packet = [0; 1500];
    let length = mbms_lab::uninterrupted(|| socket.recv(&mut packet)).unwrap();
    packet[..length].to_vec()
}

fn listener(group: &Group, handset: &UdpSocket, key: &str) -> Listener {
    Listener {
        user: USER.into(),
        group: group.id.clone(),
        pool: group.pool.clone(),
        media: handset.local_addr().unwrap().to_string(),
        keys: vec![key.into()],
        ..Default::default()
    }
}

/// The four keys, the bearer `north`, and a protected group that `server` sends to.
async fn protected_group(rig: &Rig, server: &UdpSocket) -> Group {
    for (id, mki) in [("spk", SPK), ("csk", CSK), ("mscck", MSCCK), ("musik", MUSIK)] {
        rig.api.create_key(key(id, mki), secret(mki)).await.unwrap();
    }
    rig.api.create_bearer(Bearer { key: "mscck".into(), ..rig.bearer("north") }).await.unwrap();
    let group = Group {
        server: vec![server.local_addr().unwrap().to_string()],
        server_keys: vec!["spk".into()],
        bearer_key: "musik".into(),
        ..rig.group("a", &["north"])
    };
    rig.api.create_group(group).await.unwrap()
}
