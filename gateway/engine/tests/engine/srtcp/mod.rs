//! The rig's switch for SRTCP: it gives everything keys, seals what goes in and opens what comes out.

mod keys;
mod passing;
mod scenarios;

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mbms_engine::{Command, KeySpec, Name};
use mbms_wire::srtcp::{Cipher, INDEX_LIMIT, Master, Mki, Sealed};
use mbms_wire::{Datagram, DropReason, rtcp, subchannel};

use crate::packets::*;
use crate::rig::*;

const SPK: Mki = Mki(0x3000_0001);
const MSCCK: Mki = Mki(0x5000_0001);
const MUSIK: Mki = Mki(0x6000_0001);
/// The talkers' key, which the gateway never has. Its MKI goes on with `GUK_ID`.
const GMK: Mki = Mki(0x0123_4567);
const GUK_ID: [u8; 4] = [0x0a; 4];

thread_local!(static IS_ON: Cell<bool> = const { Cell::new(false) });

#[derive(Default)]
pub(crate) struct Protection {
    keys: Vec<Name>,
    last_index: u32,
    /// The key and index of all that the engine has protected.
    used: Vec<(Mki, u32)>,
}

impl Protection {
    /// For every rig that this test makes.
    fn switch_on() {
        IS_ON.set(true);
    }

    pub(crate) fn if_switched_on() -> Option<Self> {
        IS_ON.get().then(Self::default)
    }
}

fn cipher(mki: Mki) -> Cipher {
    Cipher::new(&Master::new(&mki.0.to_be_bytes().repeat(4), &[7; 12]).unwrap(), mki)
}

fn key_name(mki: Mki) -> Name {
    Name::new("default", &format!("{:08x}", mki.0))
}

/// The SPK for the server, and a CSK of its own for anyone else.
fn key_of(party: SocketAddr) -> Mki {
    match party.ip() {
        IpAddr::V4(ip) if ip.octets()[1] == 1 => Mki(0x2000_0000 | ip.to_bits() & 0xffff),
        _ => SPK,
    }
}

fn seal(mki: Mki, index: u32, plain: &[u8]) -> Vec<u8> {
    cipher(mki).seal(plain, None, index).unwrap().to_vec()
}

fn end_to_end(index: u32, report: &[u8]) -> Vec<u8> {
    [&seal(GMK, index, report)[..], &GUK_ID].concat()
}

fn server() -> SocketAddr {
    SERVER.parse().unwrap()
}

impl Recorder {
    pub(crate) fn sealed(&mut self, from: SocketAddr, plain: &[u8]) -> Vec<u8> {
        let Some(protection) = self.protection.as_mut().filter(|_| rtcp::is_rtcp(plain)) else {
            return plain.to_vec();
        };
        protection.last_index += 1;
        match plain[1] {
            200 => end_to_end(protection.last_index, plain),
            _ => seal(key_of(from), protection.last_index, plain),
        }
    }

    /// Insists on the right kind of key, and on an index that is new.
    pub(crate) fn opened(&mut self, to: SocketAddr, packet: Vec<u8>) -> Vec<u8> {
        let Some(protection) = self.protection.as_mut().filter(|_| rtcp::is_rtcp(&packet)) else {
            return packet;
        };
        let sealed = Sealed::parse(packet.strip_suffix(&GUK_ID).unwrap_or(&packet)).unwrap();
        let plain = cipher(sealed.mki).open(&sealed).unwrap().to_vec();
        if sealed.mki != GMK {
            let expected = match subchannel::Message::parse(&plain) {
                Ok(_) => MSCCK,
                Err(_) if subchannel::ApplicationPaging::parse(&plain).is_some() => MSCCK,
                Err(_) if to.ip().is_multicast() => MUSIK,
                Err(_) => key_of(to),
            };
            assert_eq!(sealed.mki.0 & !NEXT, expected.0);
            assert!(!protection.used.contains(&(sealed.mki, sealed.index)));
            protection.used.push((sealed.mki, sealed.index));
        }
        plain
    }
}

/// The bit that sets a key's successor apart.
const NEXT: u32 = 1 << 20;

fn next(mki: Mki) -> Mki {
    Mki(mki.0 | NEXT)
}

impl Rig {
    fn protected() -> Self {
        Protection::switch_on();
        Self::of([bearer(0, 4)], [crate::listeners::served_group(0)])
    }

    /// Names keys wherever a command names none.
    pub(crate) fn with_keys(&mut self, mut command: Command) -> Command {
        match &mut command {
            _ if self.out.protection.is_none() => {}
            Command::PutBearer(spec) if spec.key.is_none() => {
                Arc::make_mut(spec).key = Some(self.key(MSCCK));
            }
            Command::PutGroup(spec) if !spec.is_protected() => {
                let spec = Arc::make_mut(spec);
                (spec.server_keys, spec.bearer_key) = (vec![self.key(SPK)], Some(self.key(MUSIK)));
            }
            Command::PutListener(spec) if spec.keys.is_empty() => {
                Arc::make_mut(spec).keys = vec![self.key(key_of(spec.floor))];
            }
            _ => {}
        }
        command
    }

    /// Adds a key with all its indexes, unless the engine has it.
    fn key(&mut self, mki: Mki) -> Name {
        let (name, known) = (key_name(mki), &mut self.out.protection.as_mut().unwrap().keys);
        if !known.contains(&name) {
            known.push(name.clone());
            self.put_key(&name, Some(cipher(mki)));
            self.command(Command::GrantIndexes(name.clone(), 0..INDEX_LIMIT)).unwrap();
        }
        name
    }

    fn put_key(&mut self, name: &Name, cipher: Option<Cipher>) {
        let key = KeySpec { name: name.clone(), cipher, ssrc: mbms_wire::Ssrc(0x6a7e_0002) };
        self.command(Command::PutKey(Arc::new(key))).unwrap();
    }

    /// Sends to group 0, past the switch.
    fn send_raw(&mut self, from: SocketAddr, payload: &[u8]) -> Result<(), DropReason> {
        let datagram = Datagram { from, to: group_address(0), payload };
        self.engine.receive(self.now(), datagram, &mut self.out)
    }

    fn indexes(&self, mki: Mki) -> Vec<u32> {
        let used = &self.out.protection.as_ref().unwrap().used;
        used.iter().filter(|(of, _)| *of == mki).map(|(_, index)| *index).collect()
    }
}
