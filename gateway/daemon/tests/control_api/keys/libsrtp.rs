//! libsrtp as the server and the handsets.

use std::path::PathBuf;
use std::process::Command;

use mbms_wire::floor::Message;
use mbms_wire::subchannel;

use super::*;
use crate::host::skip;
use crate::rig::port_of;

struct Libsrtp(PathBuf);

impl Libsrtp {
    fn compile(rig: &Rig) -> Option<Self> {
        let found = Command::new("pkg-config").args(["--exists", "libsrtp2"]).status();
        if !found.is_ok_and(|status| status.success()) && !skip("libsrtp2-dev") {
            return None;
        }
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/control_api/keys/libsrtp.c");
        let program = rig.gateway.directory().join("libsrtp");
        let built = Command::new("cc").args([source, "-lsrtp2", "-o"]).arg(&program).status();
        assert!(built.unwrap().success());
        Some(Self(program))
    }

    /// The packets pass through one session, and so through its replay protection.
    fn run(&self, verb: &str, mki: u32, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let secret = hex::encode([secret(mki).key, secret(mki).salt].concat());
        let mut command = Command::new(&self.0);
        command.args([verb, &secret, &format!("{mki:08x}")]).args(packets.iter().map(hex::encode));
        let output = command.output().unwrap();
        assert!(output.status.success(), "{verb} under {mki:x}: {output:?}");
        let lines = String::from_utf8(output.stdout).unwrap();
        lines.lines().map(|line| hex::decode(line).unwrap()).collect()
    }

    fn kinds(&self, mki: u32, packets: &[Vec<u8>]) -> Vec<Kind> {
        let plain = self.run("unprotect", mki, packets);
        plain.iter().map(|message| Message::parse(message).unwrap().kind()).collect()
    }
}

#[tokio::test]
async fn libsrtp_and_the_gateway_read_each_other_under_every_kind_of_key() {
    let rig = Rig::start();
    let Some(libsrtp) = Libsrtp::compile(&rig) else { return };
    let (server, handset) = (socket("127.98.0.1"), socket("127.99.0.1"));
    let group = protected_group(&rig, &server).await;
    rig.api.create_listener(listener(&group, &handset, "csk")).await.unwrap();

    let mut asking = idle(7);
    asking[0] |= 0x10;
    server.send_to(&libsrtp.run("protect", SPK, &[asking])[0], port_of(&group)).unwrap();
    assert_eq!(libsrtp.kinds(SPK, &[receive(&server)]), [Kind::ACK]);
    assert_eq!(libsrtp.kinds(CSK, &[0; 3].map(|_| receive(&handset))), [Kind::IDLE; 3]);

    let on_air = |port| {
        let pick = |d: mbms_wire::Datagram<'_>| {
            (u32::from(d.to.port()) == port).then(|| d.payload.to_vec())
        };
        [0; 2].map(|_| rig.air.find("SRTCP", pick))
    };
    for state in libsrtp.run("unprotect", MUSIK, &on_air(group.subchannels[0].floor_port)) {
        assert_eq!((&state[..4], &state[8..]), (&idle(7)[..4], &idle(7)[8..]));
    }
    for map in libsrtp.run("unprotect", MSCCK, &on_air(41000)) {
        let (map, _) = subchannel::Message::parse(&map).unwrap();
        assert!(
            matches!(map, subchannel::Message::Map { group: uri, .. } if uri == group.uri.as_bytes())
        );
    }

    let up = [Kind::REQUEST, Kind::RELEASE];
    for packet in libsrtp.run("protect", CSK, &up.map(|kind| message(kind, Field::Priority(1)))) {
        handset.send_to(&packet, port_of(&group)).unwrap();
    }
    assert_eq!(libsrtp.kinds(SPK, &[0; 2].map(|_| receive(&server))), up);
}
