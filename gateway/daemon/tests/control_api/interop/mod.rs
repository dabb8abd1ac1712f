//! MB2-C and SYNC against programs that share no code with the gateway.

mod agents;
mod bearer_life;
mod capture;
mod dial_in;
mod free_diameter;
mod python_end;
mod relay;
mod sync;
mod tap;

use std::process::Command;

use mbms_control_api::v1::Bearer;

use crate::host::{allow_backend, skip};
use crate::rig::{File, Rig};

/// The default pool's identity, which `bmsc.py` expects.
const ORIGIN_HOST: &str = "default.mcptt.example";

fn installed(program: &str) -> bool {
    Command::new(program).arg("--version").output().is_ok() || skip(program)
}

/// A gateway on AF_XDP, in namespaces that nothing can leave.
fn rig_in_namespaces() -> Option<Rig> {
    (mbms_lab::privileged_or_skip() && allow_backend("af_xdp", 2)).then(|| {
        let control = r#"listen = "unix:api""#.into();
        let file = File { backend: "af_xdp", control, ..File::default() };
        Rig::start_with(file, tempfile::tempdir().unwrap())
    })
}

/// Restarts the gateway with the BM-SC `carrier`, which has these keys besides its names.
fn configure_bmsc(rig: &mut Rig, keys: &str) {
    rig.file.resources = format!(
        r#"[[bmsc]]
id = "carrier"
realm = "carrier.example"
origin_realm = "mcptt.example"
timeout = "20s"
reconnect = "200ms"
{keys}"#
    );
    rig.restart();
}

/// The bearer `north` at that BM-SC.
fn plain_bearer() -> Bearer {
    Bearer {
        id: "north".into(),
        bmsc: "carrier".into(),
        multicast: "239.1.0.1".into(),
        bitrate: 2_000_000,
        service_areas: vec![1, 0x1234],
        ..Default::default()
    }
}
