//! Durations, such as `500ms` or `1m 30s`.

use std::time::Duration;

/// Reads a duration with its unit, in any letter case. So `5M` is minutes, and never months.
pub fn parse(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(&text.trim().to_lowercase())
        .map_err(|_| "give a time with its unit, such as 500ms".into())
}

/// Like [`parse`], for the options in which a bare number is seconds.
pub fn parse_or_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.strip_suffix('s').unwrap_or(text).trim().parse().ok();
    seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()).map_or_else(|| parse(text), Ok)
}

/// A reader for durations from `least` to `most`, which its refusal quotes.
pub fn within(
    least: &'static str,
    most: &'static str,
) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| {
        let allowed = parse(least)?..=parse(most)?;
        let time = parse(text).ok().filter(|time| allowed.contains(time));
        time.ok_or_else(|| format!("give a time with its unit, from {least} to {most}"))
    }
}
