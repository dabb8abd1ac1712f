//! The API's messages, for code that treats every field alike.

use std::sync::LazyLock;

use prost_reflect::{DescriptorPool, FieldDescriptor, MessageDescriptor};

pub(crate) static MESSAGES: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(mbms_control_api::DESCRIPTORS).unwrap_or_default());

/// A message of the package `mbms.v1`.
pub(crate) fn api_message(name: &str) -> Option<MessageDescriptor> {
    MESSAGES.get_message_by_name(&format!("mbms.v1.{name}"))
}

/// The `.proto` files say so in the first words of the field's comment.
pub(super) fn is_output_only(field: &FieldDescriptor) -> bool {
    let file = field.parent_file();
    let places = file.file_descriptor_proto().source_code_info.iter().flat_map(|it| &it.location);
    places
        .filter(|place| place.path == field.path())
        .any(|place| place.leading_comments().trim_start().starts_with("Output only"))
}
