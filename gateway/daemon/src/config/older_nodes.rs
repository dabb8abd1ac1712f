//! Holds the file's resources against what the other nodes of a cluster know.

use prost::Message;
use prost_reflect::DynamicMessage;

use super::sections::LocatedResource;
use super::{Config, Diagnostic};
use crate::catalog::{OlderNodes, api_message};

impl Config {
    /// Refuses the first setting that one of these nodes would lose.
    pub(crate) fn check_known_to(&self, nodes: &OlderNodes) -> Result<(), Diagnostic> {
        if nodes.is_empty() {
            return Ok(());
        }
        self.check_kind(nodes, "Pool", &self.pools, Message::encode_to_vec)?;
        self.check_kind(nodes, "Key", &self.keys, Message::encode_to_vec)?;
        self.check_kind(nodes, "Bearer", &self.bearers, Message::encode_to_vec)?;
        self.check_kind(nodes, "Group", &self.groups, |group| group.bytes().into())?;
        self.check_kind(nodes, "Listener", &self.listeners, Message::encode_to_vec)
    }

    fn check_kind<T>(
        &self,
        nodes: &OlderNodes,
        kind: &str,
        resources: &[LocatedResource<T>],
        encode: fn(&T) -> Vec<u8>,
    ) -> Result<(), Diagnostic> {
        let lost = resources.iter().find_map(|(resource, location)| {
            let message = DynamicMessage::decode(api_message(kind)?, &encode(resource)[..]).ok()?;
            Some(location.diagnose(&self.source, nodes.lost_in(&message).first()?))
        });
        lost.map_or(Ok(()), Err)
    }
}
