//! Text files, as editors on any system save them.

/// The refusal of what [`decode`] cannot read.
pub const NOT_TEXT: &str = "this is not UTF-8 or UTF-16 text; save the file as UTF-8";

/// Reads UTF-8, or UTF-16 with or without its mark. An error gives the line, where it is known.
pub fn decode(bytes: Vec<u8>) -> Result<String, Option<usize>> {
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
                Some(valid.split(|&byte| byte == b'\n').count())
            });
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let text: Option<String> =
        char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect();
    text.filter(|text| odd.is_empty() && !text.contains('\0')).ok_or(None)
}

/// The text without a byte order mark, and with a line feed at the end of each line.
pub fn normalized(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}
