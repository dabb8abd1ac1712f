//! Percentages, such as `10%`. A number without the sign is still taken, with a warning.

use std::ffi::OsStr;

use clap::builder::TypedValueParser;

/// The unit in which a percentage is given back, and in which a bare number is read.
///
/// As the `value_parser` of a flag, it warns of a bare number on standard error.
#[derive(Clone, Copy, Debug)]
pub enum PercentageUnit {
    /// 1 is the whole.
    Fraction,
    /// 100 is the whole.
    Percent,
}

impl PercentageUnit {
    /// Reads a percentage from 0% to 100%.
    pub fn parse(self, text: &str) -> Result<f64, String> {
        let (digits, unit) = (text.trim().trim_end_matches('%'), self.percent_in_one());
        let divisor = if text.contains('%') { unit } else { 1.0 };
        let value = digits.trim().parse().ok().map(|number: f64| number / divisor);
        value.filter(|value| (0.0..=100.0).contains(&(value * unit))).ok_or_else(|| {
            let tenth = 10.0 / unit;
            format!("give 0% to 100%, with the sign; here a tenth is 10% or {tenth}")
        })
    }

    /// How the flag or key `name` was read and what to write, if `text` is a bare number.
    pub fn warning(self, name: &str, text: &str) -> Option<String> {
        let value = self.parse(text).ok().filter(|_| !text.contains('%'))?;
        // Fewer digits, so that 0.07 is not shown as 7.000000000000001%.
        let percent = (value * self.percent_in_one()) as f32;
        Some(format!(
            "{name}: {value} has no % sign, and is read as {percent}%; write \"{percent}%\""
        ))
    }

    fn percent_in_one(self) -> f64 {
        match self {
            Self::Fraction => 100.0,
            Self::Percent => 1.0,
        }
    }
}

impl TypedValueParser for PercentageUnit {
    type Value = f64;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        text: &OsStr,
    ) -> Result<f64, clap::Error> {
        let (scale, name) = (*self, flag.and_then(clap::Arg::get_long).unwrap_or_default());
        if let Some(warning) = scale.warning(name, &text.to_string_lossy()) {
            eprintln!("warning: --{warning}");
        }
        (move |text: &str| scale.parse(text)).parse_ref(command, flag, text)
    }
}
