//! The settings that other nodes of a cluster do not know, and would lose.
//!
//! Field numbers only grow, so the highest of each message says which fields a node knows.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use prost::Message;
use prost_reflect::{DynamicMessage, FieldDescriptor, MessageDescriptor, ReflectMessage, Value};

use super::schema::{api_message, is_output_only};
use crate::violation::Violation;

/// The resources that callers and the file set.
const RESOURCES: [&str; 5] = ["Pool", "Bearer", "Group", "Listener", "Key"];

/// What 0.1.0 knows. It does not say so itself.
const FIRST_RELEASE: [(&str, u32); 13] = [
    ("Arp", 3),
    ("Bearer", 25),
    ("Egress", 11),
    ("Group", 23),
    ("Key", 7),
    ("Listener", 13),
    ("Pool", 9),
    ("PortRange", 2),
    ("Probe", 2),
    ("Rohc", 3),
    ("SyncTiming", 8),
    ("Timers", 8),
    ("Uplink", 2),
];

/// Each message within a resource, by name, with the numbers of the fields that can be set.
static SETTABLE: LazyLock<BTreeMap<String, Vec<u32>>> = LazyLock::new(|| {
    let (mut found, mut rest) = (BTreeMap::new(), RESOURCES.map(api_message).to_vec());
    while let Some(next) = rest.pop() {
        let is_new = |it: &MessageDescriptor| {
            it.package_name() == "mbms.v1" && !found.contains_key(it.name())
        };
        let Some(message) = next.filter(is_new) else { continue };
        let fields: Vec<_> = message.fields().filter(|field| !is_output_only(field)).collect();
        rest.extend(fields.iter().map(|field| field.kind().as_message().cloned()));
        found.insert(message.name().into(), fields.iter().map(FieldDescriptor::number).collect());
    }
    found
});

/// Follows the `mbms.v1.Node` in a node's entry. Its tag is far above any that `Node` will have.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct KnownFields {
    /// By the message's name.
    #[prost(btree_map = "string, uint32", tag = "1900")]
    highest: BTreeMap<String, u32>,
}

impl KnownFields {
    pub(crate) fn of_this_release() -> Self {
        let highest = |name: &String| {
            Some((name.clone(), api_message(name)?.fields().map(|field| field.number()).max()?))
        };
        Self { highest: SETTABLE.keys().filter_map(highest).collect() }
    }

    fn is_first_release(&self) -> bool {
        self.highest.is_empty()
    }

    fn knows(&self, message: &str, number: u32) -> bool {
        let highest = match self.is_first_release() {
            true => FIRST_RELEASE.iter().find(|(name, _)| *name == message).map(|(_, it)| it),
            false => self.highest.get(message),
        };
        highest.is_some_and(|&highest| number <= highest)
    }
}

/// The running nodes that lack a setting of this release, by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct OlderNodes(BTreeMap<String, KnownFields>);

impl OlderNodes {
    /// Takes in a node's entry in etcd.
    pub(crate) fn note(&mut self, node: &str, entry: &[u8]) {
        let known = KnownFields::decode(entry).unwrap_or_default();
        if !SETTABLE.iter().all(|(name, all)| all.iter().all(|&number| known.knows(name, number))) {
            self.0.insert(node.into(), known);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn of_first_release(&self) -> Option<&str> {
        self.0.iter().find(|(_, known)| known.is_first_release()).map(|(name, _)| name.as_str())
    }

    pub(crate) fn is_resource(message: &MessageDescriptor) -> bool {
        RESOURCES.contains(&message.name())
    }

    /// A refusal for each field that is set here, and that one of these nodes does not know.
    pub(crate) fn lost_in(&self, message: &DynamicMessage) -> Vec<Violation> {
        let (descriptor, mut lost) = (message.descriptor(), Vec::new());
        let Some(settable) = SETTABLE.get(descriptor.name()) else { return lost };
        for (field, value) in message.fields() {
            if !settable.contains(&field.number()) || is_filled_in(message, &field) {
                continue;
            }
            let lacks = |known: &KnownFields| !known.knows(descriptor.name(), field.number());
            if let Some((node, _)) = self.0.iter().find(|(_, known)| lacks(known)) {
                let mend = "upgrade or stop that node first, or leave the setting out";
                let problem =
                    format!("node {node} runs an older release, and would lose it; {mend}");
                lost.push(Violation::conflict(field.name(), problem));
                continue;
            }
            let parts = value.as_list().unwrap_or(std::slice::from_ref(value));
            let within = parts.iter().filter_map(Value::as_message).flat_map(|it| self.lost_in(it));
            lost.extend(within.map(|violation| violation.within(field.name())));
        }
        lost
    }
}

/// Whether the gateway sets it by itself, so that a caller may only be sending it back.
fn is_filled_in(message: &DynamicMessage, field: &FieldDescriptor) -> bool {
    match field.full_name() {
        "mbms.v1.Listener.reported_bearers" => true,
        "mbms.v1.Bearer.signalling_copy" => message.has_field_by_name("signalling_bearer"),
        _ => false,
    }
}
