//! The command `node`.

use clap::Subcommand;
use mbms_control_api::v1 as api;

use crate::failure::CommandFailure;
use crate::output::{self, DetailLines};
use crate::session::ApiSession;

#[derive(Subcommand)]
pub(crate) enum NodeCommand {
    /// List those that are running, with their pools.
    List,
    /// Move all of a node's pools to the others, and have it take no more.
    Drain {
        /// Its name.
        name: String,
        /// Instead, let it take pools again. It takes none back by itself.
        #[arg(long)]
        resume: bool,
    },
}

impl NodeCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let mut client = session.client();
        match self {
            Self::List => {
                let all = session.answer(client.list_nodes(api::ListNodesRequest {})).await?;
                let headings = ["NAME", "ENDPOINT", "VERSION", "STATE", "POOLS", "STANDBY FOR"];
                session.report(&all, |all| output::table(&headings, all.nodes.iter().map(row)))
            }
            Self::Drain { name, resume } => {
                let request = api::DrainNodeRequest { name, resume };
                session.report(&session.answer(client.drain_node(request)).await?, describe)
            }
        }
    }
}

fn state(node: &api::Node) -> &'static str {
    match (node.draining, node.pools.is_empty()) {
        (false, _) => "active",
        (true, false) => "draining",
        (true, true) => "drained",
    }
}

fn row(node: &api::Node) -> Vec<String> {
    let api::Node { name, endpoint, version, pools, .. } = node.clone();
    vec![name, endpoint, version, state(node).into(), pools.join(", "), standbys(node).join(", ")]
}

/// Each pool, with what the node could not serve of it.
fn standbys(node: &api::Node) -> Vec<String> {
    let sound = node.standby_pools.iter().filter(|pool| !node.standby_problems.contains_key(*pool));
    let unsound = node.standby_problems.iter().map(|(pool, problem)| format!("{pool} ({problem})"));
    sound.cloned().chain(unsound).collect()
}

fn describe(node: &api::Node) -> String {
    DetailLines::default()
        .add("name", &node.name)
        .add("endpoint", &node.endpoint)
        .add("version", &node.version)
        .add("state", state(node))
        .add_each("pools", &node.pools)
        .add_each("standby for", standbys(node))
        .render()
}
