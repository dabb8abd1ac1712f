//! The kinds of value in a configuration file, in the forms in which people write them.

use crate::violation::quoted;
use mbms_control_api::v1 as api;
use mbms_input::rate;
use mbms_wire::bitrate;
use toml::de::DeValue;

pub(super) fn text(value: &DeValue<'_>) -> Result<String, String> {
    verbatim(value).map(|text| text.trim().into())
}

pub(super) fn verbatim(value: &DeValue<'_>) -> Result<String, String> {
    value.as_str().map(String::from).ok_or_else(|| expected("text in double quotes", value))
}

pub(super) fn instant(value: &DeValue<'_>) -> Result<prost_types::Timestamp, String> {
    let text = value.as_str().map(String::from).or(value.as_datetime().map(ToString::to_string));
    text.and_then(|text| text.trim().parse().ok())
        .ok_or_else(|| expected("a time such as \"1980-01-06T00:00:19Z\"", value))
}

pub(super) fn flag(value: &DeValue<'_>) -> Result<bool, String> {
    let word = || value.as_str()?.trim().to_lowercase().parse().ok();
    value.as_bool().or_else(word).ok_or_else(|| expected("true or false", value))
}

pub(super) fn number(value: &DeValue<'_>) -> Result<u32, String> {
    let number = match value {
        DeValue::Integer(number) => u32::from_str_radix(number.as_str(), number.radix()).ok(),
        DeValue::String(text) => match text.trim().split_at_checked(2) {
            Some(("0x" | "0X", digits)) => u32::from_str_radix(digits, 16).ok(),
            _ => text.trim().parse().ok(),
        },
        _ => None,
    };
    number.ok_or_else(|| expected("a whole number from 0 to 4294967295", value))
}

/// For the fields in which a resource takes 0 to mean "left out".
pub(super) fn positive(value: &DeValue<'_>) -> Result<u32, String> {
    match number(value)? {
        0 => Err("0 has no meaning here; give 1 or more, or leave the key out".into()),
        number => Ok(number),
    }
}

pub(super) fn duration(value: &DeValue<'_>) -> Result<prost_types::Duration, String> {
    let span = value.as_str().and_then(|text| mbms_input::duration::parse(text).ok());
    let span = span.and_then(|span| span.try_into().ok());
    span.ok_or_else(|| expected("a time with its unit, such as \"500ms\" or \"30s\"", value))
}

/// `None` is "off".
pub(super) fn duration_or_off(
    value: &DeValue<'_>,
) -> Result<Option<prost_types::Duration>, String> {
    if value.as_str().is_some_and(|word| word.trim().eq_ignore_ascii_case("off")) {
        return Ok(None);
    }
    let mend = "a time with its unit, such as \"500ms\", or \"off\"";
    duration(value).map(Some).map_err(|_| expected(mend, value))
}

pub(super) fn bitrate(value: &DeValue<'_>) -> Result<u32, String> {
    let rate = match value {
        DeValue::String(text) => rate::parse(text).ok(),
        DeValue::Float(number) => number.as_str().parse().ok().and_then(bitrate::whole),
        _ => number(value).ok(),
    };
    rate.filter(|&rate| rate > 0).ok_or_else(|| expected(rate::FORM, value))
}

pub(super) fn port_range(value: &DeValue<'_>) -> Result<api::PortRange, String> {
    let range = || {
        let (first, last) = value.as_str()?.split_once(['-', '\u{2013}'])?;
        Some(api::PortRange { first: first.trim().parse().ok()?, last: last.trim().parse().ok()? })
    };
    range().ok_or_else(|| expected("a range such as \"10000-32767\"", value))
}

/// One of a few words, in any case.
pub(super) fn choice<T: Copy>(value: &DeValue<'_>, choices: &[(&str, T)]) -> Result<T, String> {
    let word = value.as_str().map(|word| word.trim().to_lowercase().replace(['-', '_'], ""));
    let chosen = choices.iter().find(|(choice, _)| Some(choice.replace('_', "")) == word);
    chosen.map(|&(_, meaning)| meaning).ok_or_else(|| {
        let words: Vec<String> = choices.iter().map(|(choice, _)| quoted(choice)).collect();
        expected(&format!("one of {}", words.join(", ")), value)
    })
}

fn expected(what: &str, found: &DeValue<'_>) -> String {
    let found = match found {
        DeValue::String(text) => quoted(text),
        DeValue::Integer(number) => format!("{:.40}", number.to_string()),
        other => format!("this {}", other.type_str()),
    };
    format!("expected {what}, not {found}")
}
