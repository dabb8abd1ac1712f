//! Bit rates, such as `260 kbit/s`, `260kbps` or `260000`.

/// What a rate must be, for a refusal to quote.
pub const FORM: &str = "a rate in bits, up to 4 Gbit/s, such as 260kbps, \"260 kbit/s\" or 260000";

/// Reads a rate above zero, and gives it in bit/s.
pub fn parse(text: &str) -> Result<u32, String> {
    mbms_wire::bitrate::parse(text).filter(|&rate| rate > 0).ok_or_else(|| format!("give {FORM}"))
}
