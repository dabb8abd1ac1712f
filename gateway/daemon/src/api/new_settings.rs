//! Refuses a request with a setting that a node of the cluster would lose.
//!
//! The node that takes the call checks it, since the pool's owner may be the older one.

use prost_reflect::{DynamicMessage, FieldDescriptor, MethodDescriptor, Value};
use prost_types::FieldMask;

use crate::catalog::OlderNodes;
use crate::violation::Violation;

pub(super) fn sets_resources(method: &MethodDescriptor) -> bool {
    method.input().fields().any(|field| holds_resources(&field))
}

pub(super) fn check(request: &DynamicMessage, nodes: &OlderNodes) -> Result<(), Violation> {
    if nodes.is_empty() {
        return Ok(());
    }
    let mask = request.get_field_by_name("update_mask");
    let mask = mask.and_then(|mask| mask.as_message()?.transcode_to::<FieldMask>().ok());
    let paths = mask.unwrap_or_default().paths;
    let is_taken = |lost: &Violation| {
        let covers = |path: &String| format!("{}.", lost.field).starts_with(&format!("{path}."));
        paths.is_empty() || paths.iter().any(|path| path == "*" || covers(path))
    };
    for (field, value) in request.fields().filter(|(field, _)| holds_resources(field)) {
        let resources = value.as_list().unwrap_or(std::slice::from_ref(value));
        for (index, resource) in resources.iter().filter_map(Value::as_message).enumerate() {
            if let Some(lost) = nodes.lost_in(resource).into_iter().find(is_taken) {
                let place = if field.is_list() { format!("[{index}]") } else { String::new() };
                return Err(lost.within(&format!("{}{place}", field.name())));
            }
        }
    }
    Ok(())
}

fn holds_resources(field: &FieldDescriptor) -> bool {
    field.kind().as_message().is_some_and(OlderNodes::is_resource)
}
