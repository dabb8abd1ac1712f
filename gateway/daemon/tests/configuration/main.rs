//! The configuration file, as `check` and `run` read it.

#![allow(clippy::unwrap_used)]

mod advice;
mod bmsc;
mod control;
mod doctor;
mod egress;
mod errors;
mod forms;
mod manual;
mod meaning;
mod monitoring;
mod plan;
mod program;

use std::path::Path;
use std::sync::Arc;

use mbms_engine::{BearerSpec, Command, GroupSpec, ListenerSpec};
use mbms_gateway::Config;

/// Six lines.
const BEARER: &str = r#"[[bearer]]
id = "north"
tmgi = "00000100f110"
multicast = "239.1.0.1"
bitrate = "260 kbit/s"
egress = { kind = "mb2u", to = "127.0.0.1:9470" }
"#;

/// Five lines.
fn group(id: &str) -> String {
    format!(
        "[[group]]\nid = \"{id}\"\nuri = \"sip:{id}@example.org\"\nbearers = [\"north\"]\nserver = [\"127.0.0.1\"]\n"
    )
}

fn groups(count: usize) -> String {
    (0..count).map(|index| group(&format!("g{index}"))).collect()
}

/// The warnings, or the error.
fn check(text: &str) -> Result<Vec<String>, String> {
    let report = Config::parse(Path::new("gateway.toml"), text).and_then(|config| config.check());
    let warnings = report.map_err(|error| error.to_string())?.warnings;
    Ok(warnings.iter().map(ToString::to_string).collect())
}

#[derive(Debug, Default, PartialEq)]
struct Specs {
    bearers: Vec<Arc<BearerSpec>>,
    groups: Vec<Arc<GroupSpec>>,
    listeners: Vec<Arc<ListenerSpec>>,
}

impl Specs {
    fn of(config: &Config) -> Self {
        let mut specs = Self::default();
        for command in config.commands().unwrap() {
            match command {
                Command::PutBearer(bearer) => specs.bearers.push(bearer),
                Command::PutGroup(group) => specs.groups.push(group),
                Command::PutListener(listener) => specs.listeners.push(listener),
                other => panic!("a file does not {other:?}"),
            }
        }
        specs
    }

    fn parse(text: &str) -> Self {
        Self::of(&Config::parse(Path::new("gateway.toml"), text).unwrap())
    }
}
