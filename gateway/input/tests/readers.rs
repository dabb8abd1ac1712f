//! Each reader takes the forms that people write, and its refusal says what to write.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use mbms_input::percentage::PercentageUnit;
use mbms_input::{duration, key_file, rate};
use mbms_wire::srtcp::Secret;

const SECRET: &str = "key = 5e5e5e5e\r\nsalt = 5e5e\r\n";

#[test]
fn a_duration_needs_its_unit_in_any_letter_case() {
    for text in ["500ms", "500MS", " 500 Ms ", "0.5s"] {
        assert_eq!(duration::parse(text), Ok(Duration::from_millis(500)), "{text}");
    }
    assert_eq!(duration::parse("5M"), Ok(Duration::from_secs(300)));
    for text in ["500", "", "-1s", "soon"] {
        assert!(duration::parse(text).unwrap_err().contains("such as 500ms"), "{text}");
    }
}

#[test]
fn a_bounded_duration_takes_both_ends_and_its_refusal_states_them() {
    let read = duration::within("30s", "24h");
    assert_eq!(["30S", "1day"].map(&read), [30, 86_400].map(|it| Ok(Duration::from_secs(it))));
    for text in ["29999ms", "25h", "60"] {
        assert!(read(text).unwrap_err().ends_with("from 30s to 24h"), "{text}");
    }
}

#[test]
fn where_seconds_are_the_default_other_units_work_too() {
    for text in ["0.5", ".5s", "500ms", "500MS"] {
        assert_eq!(duration::parse_or_seconds(text), Ok(Duration::from_millis(500)), "{text}");
    }
    assert!(["-1", "NaN", "inf"].iter().all(|text| duration::parse_or_seconds(text).is_err()));
}

#[test]
fn a_rate_is_in_bits_and_above_zero() {
    for text in ["260 kbit/s", "260KBPS", "260000", "0.26M"] {
        assert_eq!(rate::parse(text), Ok(260_000), "{text}");
    }
    for text in ["0", "32 kB/s", "5 Gbit/s", ""] {
        assert!(rate::parse(text).unwrap_err().contains("up to 4 Gbit/s"), "{text}");
    }
}

#[test]
fn a_percentage_with_its_sign_means_the_same_on_both_scales() {
    for text in ["1%", " 1 % "] {
        assert_eq!(
            (PercentageUnit::Fraction.parse(text), PercentageUnit::Percent.parse(text)),
            (Ok(0.01), Ok(1.0))
        );
        assert_eq!(PercentageUnit::Fraction.warning("loss", text), None);
    }
    for text in ["101%", "-1%", "NaN", "%", "1,5%", "101"] {
        for scale in [PercentageUnit::Fraction, PercentageUnit::Percent] {
            assert!(scale.parse(text).unwrap_err().contains("0% to 100%"), "{text}");
        }
    }
    assert!(PercentageUnit::Fraction.parse("2").is_err());
}

#[test]
fn a_bare_number_keeps_its_value_and_draws_a_warning() {
    for (scale, text, percent) in [
        (PercentageUnit::Fraction, "1", "100%"),
        (PercentageUnit::Fraction, "0.07", "7%"),
        (PercentageUnit::Percent, "1", "1%"),
    ] {
        assert_eq!(scale.parse(text), Ok(text.parse().unwrap()));
        let said =
            format!("loss: {text} has no % sign, and is read as {percent}; write {percent:?}");
        assert_eq!(scale.warning("loss", text), Some(said));
    }
}

#[test]
fn a_key_file_may_be_utf_8_or_utf_16_with_or_without_a_mark() {
    for text in [SECRET.to_owned(), format!("\u{feff}{SECRET}"), SECRET.replace('\n', "")] {
        let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [text.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            let secret: Secret = key_file::read_from(&bytes[..]).unwrap().parse().unwrap();
            assert_eq!(*secret.key, [0x5e; 4]);
        }
    }
}

#[test]
fn a_key_file_that_is_open_empty_long_or_not_text_is_refused_without_being_quoted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |bytes: &[u8], mode| {
        fs::write(&file, bytes).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        key_file::read(file.path())
    };
    assert!(read(format!("{SECRET:4096}").as_bytes(), 0o640).is_ok());
    for (bytes, mode, words) in [
        (SECRET.as_bytes(), 0o604, "chmod o="),
        (SECRET.as_bytes(), 0o602, "chmod o="),
        (b"", 0o600, "not empty"),
        (format!("{SECRET:4097}").as_bytes(), 0o600, "at most 4096 bytes"),
        (b"key = 5e5e\xff", 0o600, "must be text"),
    ] {
        let refusal = read(bytes, mode).unwrap_err();
        assert!(refusal.contains(words) && !refusal.contains("5e"), "{refusal}");
    }
}
