//! Bit rates, as people write them.

/// Reads a rate such as `260 kbit/s`, `260kbps` or `260000`, and gives it in bit/s.
pub fn parse(text: &str) -> Option<u32> {
    let text: String = text.chars().filter(|&c| !c.is_whitespace() && c != '_').collect();
    let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    // "kB/s" is bytes, and eight times what it would be read as.
    if unit.ends_with("B/s") {
        return None;
    }
    let unit = unit.to_lowercase();
    let endings = ["bits/s", "bit/s", "bps", "b/s", "bit"];
    let scale = match endings.iter().find_map(|ending| unit.strip_suffix(ending)).unwrap_or(&unit) {
        "" => 1.0,
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        _ => return None,
    };
    whole(digits.parse::<f64>().ok()? * scale)
}

/// Rounds a rate in bit/s, if it is from 0 to 4 Gbit/s.
pub fn whole(rate: f64) -> Option<u32> {
    (0.0..=4e9).contains(&rate).then_some(rate.round() as u32)
}
