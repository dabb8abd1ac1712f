//! Applies the field mask of an Update (AIP-134).

use crate::catalog::MESSAGES;
use crate::violation::{Violation, nearest, quoted};
use prost::{Message, Name};
use prost_reflect::{DynamicMessage, FieldDescriptor, MessageDescriptor, ReflectMessage};

const MAX_PATHS: usize = 64;

/// `old`, with the fields that `paths` name taken from `new`.
pub(super) fn merge<T: Message + Name + Default + Clone>(
    old: &T,
    new: &T,
    paths: &[String],
) -> Result<T, Violation> {
    if paths.len() > MAX_PATHS {
        return Err(refuse(format!("it has more than {MAX_PATHS} paths; name each field once")));
    }
    if paths.iter().any(|path| path == "*") {
        return Ok(new.clone());
    }
    let (mut merged, new) = (reflect(old)?, reflect(new)?);
    if paths.is_empty() {
        copy_set_fields(&new, &mut merged);
    }
    for path in paths {
        copy_path(path, &new, &mut merged)?;
    }
    merged.transcode_to().map_err(refuse)
}

fn copy_set_fields(from: &DynamicMessage, to: &mut DynamicMessage) {
    for (field, value) in from.fields() {
        match (value.as_message().filter(|_| parts(&field).is_some()), to.get_field_mut(&field)) {
            (Some(from), prost_reflect::Value::Message(to)) => copy_set_fields(from, to),
            (_, to) => *to = value.clone(),
        }
    }
}

fn copy_path(path: &str, from: &DynamicMessage, to: &mut DynamicMessage) -> Result<(), Violation> {
    let (name, rest) = path.split_once('.').map_or((path, None), |(name, rest)| (name, Some(rest)));
    let field = field_named(&from.descriptor(), name)?;
    let Some(rest) = rest else {
        to.clear_field(&field);
        if from.has_field(&field) {
            to.set_field(&field, from.get_field(&field).into_owned());
        }
        return Ok(());
    };
    let is_absent = !from.has_field(&field) && !to.has_field(&field);
    let (source, target) = (from.get_field(&field), to.get_field_mut(&field));
    let outcome = match (parts(&field), source.as_message(), target.as_message_mut()) {
        (Some(_), Some(from), Some(to)) => copy_path(rest, from, to),
        _ => Err(refuse(format!("{name} changes as a whole; name it alone"))),
    };
    // Clearing a part must not bring its message into being, which would switch a feature on.
    if is_absent {
        to.clear_field(&field);
    }
    outcome
}

/// The message in a field, if its parts can be changed one by one.
fn parts(field: &FieldDescriptor) -> Option<MessageDescriptor> {
    let message =
        field.kind().as_message().cloned().filter(|_| !field.is_list() && !field.is_map());
    message.filter(|message| message.package_name() != "google.protobuf")
}

fn field_named(message: &MessageDescriptor, name: &str) -> Result<FieldDescriptor, Violation> {
    message.get_field_by_name(name).ok_or_else(|| {
        let fields: Vec<FieldDescriptor> = message.fields().collect();
        let known = nearest(name, fields.iter().map(FieldDescriptor::name));
        let mend = known
            .map_or("see the .proto file".into(), |known| format!("did you mean \"{known}\"?"));
        refuse(format!("{} has no field {}; {mend}", message.name(), quoted(name)))
    })
}

fn reflect<T: Message + Name>(message: &T) -> Result<DynamicMessage, Violation> {
    let descriptor = MESSAGES.get_message_by_name(&T::full_name());
    let descriptor = descriptor.ok_or_else(|| refuse(format!("{} takes no mask", T::NAME)))?;
    DynamicMessage::decode(descriptor, message.encode_to_vec().as_slice()).map_err(refuse)
}

fn refuse(problem: impl std::fmt::Display) -> Violation {
    Violation::invalid("update_mask", problem)
}
