//! The gateways' configuration, and the contents of each pool: the calls of a soak.

use std::fmt::Write as _;
use std::path::Path as FilePath;

use anyhow::Result;
use mbms_control_api::v1 as api;

use super::etcd;
use super::network::{self, node_name, pool_address, pool_id};
use crate::bmsc::{Emulator, REALM};
use crate::control::ControlClient;
use crate::gateway::{Gateway, directory_with};
use crate::site::{SERVER_INTERFACE, Site};
use crate::soak::calls::{self, SLOTS, SrtcpKeyKind, VoicePath};
use crate::soak::setup::{GENERAL_PORT, group_id, multicast};
use crate::soak::traffic::{GroupPorts, SoakSockets};

/// Room for the most ballast, below the API's port and the ephemeral ones.
const PORTS: api::PortRange = api::PortRange { first: 10_000, last: 49_999 };

/// Each pool has a BM-SC of its own name, so that its packets come to a socket of their own.
pub(super) fn start_gateway(
    program: &FilePath,
    backend: &str,
    node: usize,
    site: &Site,
    bmscs: &[Emulator],
) -> Result<Gateway> {
    let (name, api) = (node_name(node), network::api(node));
    let etcd = Vec::from_iter(etcd::endpoints().map(|member| member.to_string()));
    let mut text = format!(
        r#"control = {{ listen = "{api}", allow_plaintext = true }}
metrics.listen = []
state.key_file = "state.key"
data_plane = {{ backend = "{backend}", interfaces = ["{SERVER_INTERFACE}"] }}
cluster = {{ node = "{name}", etcd = {etcd:?}, interface = "{SERVER_INTERFACE}" }}
timers.burst = "1s"
"#
    );
    for (pool, bmsc) in bmscs.iter().enumerate() {
        let (id, peer) = (pool_id(pool), bmsc.address());
        writeln!(text, "[[bmsc]]\nid = '{id}'\npeers = ['{peer}']\nrealm = '{REALM}'")?;
    }
    // This key need not be secret, since the keys that it wraps are not.
    let directory = directory_with([("state.key".into(), "5a".repeat(32))])?;
    Gateway::start_in(directory, program, site, &text)
}

/// Groups contend for slots only where the backend keeps the order of packets to different ports.
/// Elsewhere a burst's first voice may overtake the Floor Idle that makes room for it.
pub(super) fn spare_slots(backend: &str) -> u32 {
    (backend != "af_xdp").into()
}

pub(super) async fn provision(
    mut client: ControlClient,
    index: usize,
    spare_slots: u32,
    sockets: &SoakSockets,
) -> Result<Vec<GroupPorts>> {
    let (pool, address) = (pool_id(index), pool_address(index).to_string());
    let new = api::Pool { id: pool.clone(), address, ports: Some(PORTS), ..Default::default() };
    client.create_pool(api::CreatePoolRequest { pool: Some(new) }).await?;
    for key in SrtcpKeyKind::ALL {
        let (id, byte) = (format!("{key:?}"), key.number());
        let key = api::Key { id, pool: pool.clone(), mki: byte.into(), ..Default::default() };
        let secret =
            api::KeySecret { key: vec![byte; 16], salt: vec![byte; 12], ..Default::default() };
        client.create_key(api::CreateKeyRequest { key: Some(key), secret: Some(secret) }).await?;
    }
    let (kind, to) = (api::EgressKind::Mb2u.into(), sockets.fixed.local_addr()?.to_string());
    let fixed = api::Bearer {
        tmgi: format!("f0000{index}"),
        egress: Some(api::Egress { kind, to, ..Default::default() }),
        ..bearer(&pool, VoicePath::Fixed)
    };
    let managed = api::Bearer {
        bmsc: pool.clone(),
        service_areas: vec![1],
        ..bearer(&pool, VoicePath::Managed)
    };
    for mut bearer in [fixed, managed] {
        bearer.max_bursts = Some(SLOTS + spare_slots);
        client.create_bearer(api::CreateBearerRequest { bearer: Some(bearer) }).await?;
    }

    let mut places = Vec::new();
    for (call, socket) in sockets.listeners.iter().enumerate() {
        let mut group = group(index, group_id(call), calls::bearer(call), sockets)?;
        let mut listener = api::Listener {
            user: format!("sip:listener-{call}@failover.invalid"),
            group: group_id(call),
            pool: pool.clone(),
            media: socket.local_addr()?.to_string(),
            ..Default::default()
        };
        if calls::is_protected(call) {
            group.server_keys = vec![format!("{:?}", SrtcpKeyKind::Spk)];
            group.bearer_key = format!("{:?}", SrtcpKeyKind::Musik);
            listener.keys = vec![format!("{:?}", SrtcpKeyKind::Csk)];
        }
        let made = client.create_group(api::CreateGroupRequest { group: Some(group) }).await?;
        places.push(GroupPorts::of(made.get_ref())?);
        client.create_listener(api::CreateListenerRequest { listener: Some(listener) }).await?;
    }
    Ok(places)
}

pub(super) fn group(
    pool: usize,
    id: String,
    on: VoicePath,
    sockets: &SoakSockets,
) -> Result<api::Group> {
    Ok(api::Group {
        uri: format!("sip:{id}@failover.invalid"),
        id,
        pool: pool_id(pool),
        bearers: vec![format!("{on:?}")],
        server: vec![sockets.server.local_addr()?.to_string()],
        mux: true,
        numbering: api::Numbering::Gateway.into(),
        ..Default::default()
    })
}

fn bearer(pool: &str, path: VoicePath) -> api::Bearer {
    api::Bearer {
        id: format!("{path:?}"),
        pool: pool.into(),
        multicast: multicast(path).to_string(),
        general_port: GENERAL_PORT.into(),
        max_groups: 4096,
        bitrate: 2_000_000,
        key: format!("{:?}", SrtcpKeyKind::Mscck),
        ..Default::default()
    }
}
