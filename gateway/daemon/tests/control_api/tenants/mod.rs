//! The police and the fire brigade on one gateway, each with a certificate for its own pool.

mod cluster;
mod confinement;
mod random_requests;
mod reach;
mod roles;
mod shared_limits;
mod withdrawal;

use mbms_control_api::v1::*;
use tempfile::TempDir;

use crate::authority::{Authority, GATEWAY};
use crate::client::Client;
use crate::rig::{File, Rig};

const FIRE: &str = r#"{ name = "fire", role = "writer", pools = ["fire"] },"#;
const POLICE_PORTS: PortRange = PortRange { first: 20_000, last: 20_009 };
const FIRE_PORTS: PortRange = PortRange { first: 30_000, last: 30_199 };

/// The rig's own client is the operator, on a Unix socket.
struct Shared {
    rig: Rig,
    authority: Authority,
    police: Client,
    fire: Client,
    /// The group `police/a`, on the bearer `police/north`.
    police_group: Group,
}

/// The body of `[control]`, with this entry for the fire brigade.
fn control(fire: &str) -> String {
    format!(
        r#"listen = ["unix:api", "127.0.0.1:0"]
tls = {{ certificate = "own.pem", key = "own.key", client_ca = "ca.pem" }}
client = [
  {{ name = "gateway", role = "writer", pools = ["*"] }},
  {{ name = "police", role = "writer", pools = ["police"] }},
  {{ name = "fire-monitor", role = "reader", pools = ["fire"] }},
  {fire}
]"#
    )
}

fn install(authority: &Authority, directory: TempDir) -> TempDir {
    authority.install_for(directory.path(), &[GATEWAY, "127.0.0.1"]);
    directory
}

impl Shared {
    async fn start() -> Self {
        Self::start_with(FIRE).await
    }

    /// Both pools are at one address, each with ports of its own.
    async fn start_with(fire: &str) -> Self {
        let authority = Authority::new();
        let file = File { control: control(fire), ..File::default() };
        let rig = Rig::start_with(file, install(&authority, tempfile::tempdir().unwrap()));
        for (id, ports) in [("police", POLICE_PORTS), ("fire", FIRE_PORTS)] {
            rig.api.create_pool(Pool { ports: Some(ports), ..rig.pool(id, 1) }).await.unwrap();
        }
        Self::around(rig, authority).await
    }

    async fn around(rig: Rig, authority: Authority) -> Self {
        let [police, fire] = ["police", "fire"].map(|name| authority.client(rig.place(1), name));
        police.create_bearer(rig.bearer("police/north")).await.unwrap();
        let police_group = police.create_group(rig.group("police/a", &["north"])).await.unwrap();
        Self { rig, authority, police, fire, police_group }
    }

    fn client(&self, name: &str) -> Client {
        self.authority.client(self.rig.place(1), name)
    }

    /// It has the police's destination, and a TMGI and a multicast address of its own.
    fn fire_bearer(&self, id: &str) -> Bearer {
        let (tmgi, multicast) = ("00000200f110".into(), "239.2.0.1".into());
        Bearer { tmgi, multicast, ..self.rig.bearer(&format!("fire/{id}")) }
    }

    fn fire_group(&self, id: &str, port: u32) -> Group {
        Group { port, ..self.rig.group(&format!("fire/{id}"), &[]) }
    }
}

/// Of the group `fire/a`.
fn fire_listener(user: &str, media: impl ToString) -> Listener {
    let (pool, group, user) = ("fire".into(), "a".into(), format!("sip:{user}@example.org"));
    Listener { pool, group, user, media: media.to_string(), ..Default::default() }
}

fn key(pool: &str, id: &str, secret: u128) -> (Key, KeySecret) {
    let key = Key { id: id.into(), pool: pool.into(), mki: 1, ..Default::default() };
    (key, KeySecret { key: secret.to_be_bytes().into(), salt: vec![7; 12], ..Default::default() })
}

fn capture_of(pool: &str) -> CaptureRequest {
    let subject = Some(capture_request::Subject::Group("a".into()));
    CaptureRequest { pool: pool.into(), subject, ..Default::default() }
}
