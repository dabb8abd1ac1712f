//! The configuration of the gateway under a soak.

use std::fmt::Write as _;
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;

use super::calls::{self, SLOTS, SrtcpKeyKind, VoicePath};
use super::traffic::SoakSockets;
use crate::bmsc::REALM;
use crate::site::Site;

pub(crate) const GENERAL_PORT: u16 = 41_000;

pub(crate) fn multicast(bearer: VoicePath) -> IpAddr {
    [239, 128, 0, 1 + bearer as u8].into()
}

pub(crate) fn group_id(group: usize) -> String {
    format!("call-{group}")
}

/// The name and the text of a key's file.
pub(super) fn key_file(key: SrtcpKeyKind) -> (String, String) {
    let byte = format!("{:02x}", key.number());
    (format!("{key:?}.key"), format!("key = {}\nsalt = {}\n", byte.repeat(16), byte.repeat(12)))
}

/// Two files between which reloads alternate. They differ in a timer of every call, and a group.
pub(super) fn configurations(
    site: &Site,
    sockets: &SoakSockets,
    bmsc: SocketAddr,
    state: &std::path::Path,
) -> Result<[String; 2]> {
    let (interfaces, gateway) = (site.interfaces(), site.addresses.gateway[0]);
    let mut text = format!(
        r#"control.listen = "unix:api.sock"
metrics.listen = []
state.dir = {state:?}
data_plane = {{ backend = "af_xdp", interfaces = {interfaces:?}, address = "{gateway}" }}
[[bmsc]]
id = "bmsc"
peers = ["{bmsc}"]
realm = "{REALM}"
reconnect = "500ms"
heartbeat = "500ms"
"#
    );
    for key in SrtcpKeyKind::ALL {
        let mki = key.number();
        writeln!(text, "[[key]]\nid = '{key:?}'\nmki = {mki}\nfile = '{key:?}.key'")?;
    }
    let tunnel = sockets.fixed.local_addr()?;
    for (bearer, way_out) in [
        (
            VoicePath::Fixed,
            format!("tmgi = 'f00001'\negress = {{ kind = 'mb2u', to = '{tunnel}' }}"),
        ),
        (VoicePath::Managed, "bmsc = 'bmsc'\nservice_areas = [1]".into()),
    ] {
        writeln!(
            text,
            "[[bearer]]\nid = '{bearer:?}'\nmulticast = '{}'\ngeneral_port = {GENERAL_PORT}\n\
             max_groups = 64\nmax_bursts = {SLOTS}\nbitrate = 2000000\nkey = 'Mscck'\n{way_out}",
            multicast(bearer)
        )?;
    }
    let server = sockets.server.local_addr()?;
    let group = |id: &str, bearer: VoicePath| {
        format!(
            "[[group]]\nid = '{id}'\nuri = 'sip:{id}@soak.invalid'\nbearers = ['{bearer:?}']\n\
             server = ['{server}']\nmux = true\nnumbering = 'gateway'\n"
        )
    };
    for (index, listener) in sockets.listeners.iter().enumerate() {
        text += &group(&group_id(index), calls::bearer(index));
        let (media, mut keys) = (listener.local_addr()?, "");
        if calls::is_protected(index) {
            text += "server_keys = ['Spk']\nbearer_key = 'Musik'\n";
            keys = ", keys = ['Csk']";
        }
        let user = format!("sip:listener-{index}@soak.invalid");
        writeln!(text, "listeners = [{{ user = '{user}', media = '{media}'{keys} }}]")?;
    }
    // A burst whose Floor Idle is lost must give up its slot well within the time for recovery.
    let timers = "[timers]\nburst = '1s'\n";
    let spare = group("spare", VoicePath::Managed);
    Ok([format!("{text}{timers}"), format!("{text}{spare}{timers}replay_taken = '400ms'\n")])
}
