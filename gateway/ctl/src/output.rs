//! Tables for people and JSON for scripts. Neither lets the gateway's text steer a terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::LazyLock;

use comfy_table::{ContentArrangement, Table, presets};
use prost::Name;
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

use crate::failure::{CommandFailure, CtlExitCode};

const WIDTH: u16 = 80;

/// The labelled values that describe one thing. Those that are empty are left out.
#[derive(Default)]
pub(crate) struct DetailLines(Vec<Vec<String>>);

impl DetailLines {
    pub(crate) fn add(&mut self, label: &str, value: impl Display) -> &mut Self {
        self.add_each(label, [value])
    }

    /// Gives each value a line, and only the first the label.
    pub(crate) fn add_each(
        &mut self,
        mut label: &str,
        values: impl IntoIterator<Item = impl Display>,
    ) -> &mut Self {
        for value in values.into_iter().map(|value| value.to_string()).filter(|v| !v.is_empty()) {
            self.0.push(vec![std::mem::take(&mut label).into(), value]);
        }
        self
    }

    pub(crate) fn render(&self) -> String {
        table(&[], self.0.iter().cloned())
    }
}

/// Lays rows out in columns. A cell that is too long is wrapped, never cut.
pub(crate) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.set_content_arrangement(ContentArrangement::Dynamic).set_width(WIDTH);
    if !headings.is_empty() {
        table.set_header(headings);
    }
    for row in rows {
        table.add_row(row.iter().map(|cell| escaped(cell)));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// One line of proto3 JSON, with the field names of the `.proto` files and with default values.
pub(crate) fn json<T: Name>(message: &T) -> Result<String, CommandFailure> {
    static MESSAGES: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(mbms_control_api::DESCRIPTORS).unwrap_or_default());
    let failure = |problem: &dyn Display| {
        CtlExitCode::Other.because(format!("cannot put a {} into JSON: {problem}", T::NAME))
    };
    let descriptor = MESSAGES.get_message_by_name(&T::full_name());
    let mut dynamic = DynamicMessage::new(descriptor.ok_or_else(|| failure(&"unknown type"))?);
    dynamic.transcode_from(message).map_err(|error| failure(&error))?;
    let options = SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);
    let mut serializer = serde_json::Serializer::new(Vec::new());
    dynamic.serialize_with_options(&mut serializer, &options).map_err(|error| failure(&error))?;

    // JSON lets C1 controls and direction marks stand in a string, and terminals obey them.
    let mut line = String::new();
    for unit in String::from_utf8_lossy(&serializer.into_inner()).encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => line.push(byte.into()),
            _ => line.push_str(&format!("\\u{unit:04x}")),
        }
    }
    Ok(line)
}

/// The text, with whatever does not print spelled out.
pub(crate) fn escaped(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

/// Like `println!`, which would panic on a closed pipe.
pub(crate) fn print(text: &str) -> Result<(), CommandFailure> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// A remark on standard error.
pub(crate) fn note(text: &str) {
    // The output matters more than a remark that nobody can read.
    let _ = writeln!(io::stderr(), "note: {}", escaped(text));
}
