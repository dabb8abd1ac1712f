//! Values as people write and read them, in the forms of the configuration file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::{Duration, SystemTime};

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use mbms_control_api::v1 as api;
use mbms_input::duration;
pub(crate) use mbms_input::rate::parse as parse_bitrate;
use mbms_wire::DropReason;

pub(crate) fn parse_time(text: &str) -> Result<prost_types::Duration, String> {
    duration::parse(text)?.try_into().map_err(|_| "that is too long; give a shorter time".into())
}

pub(crate) fn parse_instant(text: &str) -> Result<prost_types::Timestamp, &'static str> {
    text.parse().map_err(|_| "give a time such as 1980-01-06T00:00:19Z")
}

/// For the fields in which the API takes 0 to mean "left out".
pub(crate) fn parse_positive(text: &str) -> Result<u32, &'static str> {
    text.parse().ok().filter(|&number| number > 0).ok_or("give a whole number, 1 or more")
}

/// Also for a TEID or an MKI, which are written in the same ways.
pub(crate) fn parse_ssrc(text: &str) -> Result<u32, &'static str> {
    let ssrc = text.strip_prefix("0x").map_or(text.parse(), |hex| u32::from_str_radix(hex, 16));
    ssrc.map_err(|_| "give a 32-bit number, such as 4660 or 0x1234")
}

/// Reads a value of one of the API's enums as its number. The choices are the values' [`word`]s.
pub(crate) fn choice<E: TryFrom<i32> + Default>(
    name: fn(&E) -> &'static str,
) -> impl TypedValueParser<Value = i32> {
    let prefix = name(&E::default()).trim_end_matches("UNSPECIFIED");
    let values = (1..).map_while(|number| E::try_from(number).ok());
    let choices = Vec::from_iter(values.map(|value| {
        // Clap takes only names that last as long as the program.
        let word: &str = word(name(&value), prefix).leak();
        PossibleValue::new(&*word.replace('_', "-").leak()).alias(word)
    }));
    PossibleValuesParser::new(choices.clone()).map(move |given| {
        choices.iter().position(|it| it.matches(&given, true)).map_or(0, |place| place as i32 + 1)
    })
}

/// At most `limit` bytes of a file, or with `-` of standard input.
pub(crate) fn read_input(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    source.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn bitrate(rate: u32) -> String {
    format!("{} kbit/s", f64::from(rate) / 1e3)
}

pub(crate) fn time(span: prost_types::Duration) -> String {
    humantime::format_duration(Duration::try_from(span).unwrap_or_default()).to_string()
}

/// RFC 3339 in UTC, to the millisecond. Empty for an instant that has no such form.
pub(crate) fn instant(stamp: Option<prost_types::Timestamp>) -> String {
    const YEAR_10000: i64 = 253_402_300_800;
    let stamp = stamp.map(|stamp| stamp.normalized());
    let stamp = stamp.filter(|stamp| (0..YEAR_10000).contains(&stamp.seconds));
    let time = stamp.and_then(|stamp| SystemTime::try_from(stamp).ok());
    time.map(|time| humantime::format_rfc3339_millis(time).to_string()).unwrap_or_default()
}

/// An enum's value without its prefix, as in `emergency`. Empty if it is unspecified or unknown.
pub(crate) fn word(name: &str, prefix: &str) -> String {
    name.strip_prefix(prefix).filter(|&word| word != "UNSPECIFIED").unwrap_or("").to_lowercase()
}

pub(crate) fn origin(origin: api::Origin) -> String {
    word(origin.as_str_name(), "ORIGIN_")
}

pub(crate) fn class(class: api::CallClass) -> String {
    word(class.as_str_name(), "CALL_CLASS_")
}

pub(crate) fn delivery(delivery: api::Delivery) -> String {
    word(delivery.as_str_name(), "DELIVERY_")
}

pub(crate) fn path(path: api::Path) -> String {
    word(path.as_str_name(), "PATH_")
}

pub(crate) fn burst(burst: &api::Burst) -> String {
    let talker = burst.talker_ssrc.map(|ssrc| format!(", talker {ssrc:#010x}")).unwrap_or_default();
    format!("{}: burst {}, {}{talker}", burst.group, burst.id, class(burst.call_class()))
}

/// What a drop reason means. Empty for one that only a newer gateway knows.
pub(crate) fn drop_help(label: &str) -> &'static str {
    DropReason::ALL.iter().find(|reason| reason.label() == label).map_or("", |reason| reason.help())
}

/// The value, unless it is the 0 that stands for "left out".
pub(crate) fn given(number: u32) -> Option<u32> {
    (number > 0).then_some(number)
}
