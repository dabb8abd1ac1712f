//! The durations, rates and percentages of a scenario file.

use mbms_input::percentage::PercentageUnit;
use serde::de::{Deserialize, Deserializer, Error};
use toml::{Table, Value};

pub(super) mod time {
    pub(in crate::load) use humantime_serde::serialize;

    use super::{Deserialize, Deserializer, Error, Value, written};

    pub(in crate::load) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<std::time::Duration, D::Error> {
        mbms_input::duration::parse(&written(&Value::deserialize(from)?)).map_err(Error::custom)
    }
}

pub(super) fn bitrate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u32>, D::Error> {
    let rate = Option::deserialize(from)?.map(|value| mbms_input::rate::parse(&written(&value)));
    rate.transpose().map_err(Error::custom)
}

pub(super) fn share<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    PercentageUnit::Fraction.parse(&written(&Value::deserialize(from)?)).map_err(Error::custom)
}

/// What is doubtful in a file. The readers above do not warn, since they also read JSON reports.
pub(super) fn warnings(text: &str) -> Vec<String> {
    let Ok(file) = text.parse::<Table>() else { return Vec::new() };
    if file.is_empty() {
        let warning = "the file sets nothing, so the defaults are played; is it the right one?";
        return vec![warning.into()];
    }
    let groups = file.get("groups").and_then(Value::as_array).into_iter().flatten();
    let shares = groups.flat_map(|group| ["emergency", "silence"].map(|key| (key, group.get(key))));
    shares
        .filter_map(|(key, value)| PercentageUnit::Fraction.warning(key, &written(value?)))
        .collect()
}

/// A string or a number as text. Any other value is empty, which every reader refuses.
fn written(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        _ => String::new(),
    }
}
