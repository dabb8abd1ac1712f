//! The ways in which people and editors write the same file.

use mbms_gateway::Config;

use crate::{BEARER, Specs, group};

fn load(bytes: &[u8]) -> Result<Specs, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path()).map(|config| Specs::of(&config)).map_err(|error| error.to_string())
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    let clean = format!("# Zürich\n{BEARER}{}", group("a"));
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let forms: [Vec<u8>; 6] = [
        marked.clone().into(),
        clean.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
        utf16(&clean, u16::to_be_bytes),
    ];
    for form in forms {
        assert_eq!(load(&form), Ok(Specs::parse(&clean)));
    }
}

#[test]
fn a_legacy_code_page_is_refused_with_its_line() {
    let error = load(b"\n# Z\xfcrich\n").unwrap_err();
    assert!(error.contains(":2: ") && error.contains("save the file as UTF-8"), "{error}");
}

#[test]
fn an_empty_file_is_refused_but_one_of_comments_is_the_defaults() {
    for empty in [&b""[..], b"\xef\xbb\xbf\r\n", b"\xff\xfe"] {
        assert!(load(empty).unwrap_err().contains("the file is empty"));
    }
    assert_eq!(load(b"# All comes over the API."), Ok(Specs::default()));
}

#[test]
fn a_fence_copied_from_the_manual_is_named() {
    let error = load(format!("```toml\n{BEARER}```\n").as_bytes()).unwrap_err();
    assert!(error.contains(":1: ") && error.contains("Markdown fence; remove it"), "{error}");
}

#[test]
fn rates_and_words_read_as_their_clean_forms() {
    let clean = Specs::parse(BEARER);
    for rate in [
        "260000",
        "260_000",
        "2.6e5",
        "\"260000\"",
        "\"260kbps\"",
        "\"260 KBit/s\"",
        "\"0.26 Mbit/s\"",
        "\"260k\"",
    ] {
        assert_eq!(Specs::parse(&BEARER.replace("\"260 kbit/s\"", rate)), clean, "{rate}");
    }
    assert_eq!(Specs::parse(&BEARER.replace("f110", "F110").replace("mb2u", "MB2U")), clean);
}

#[test]
fn an_endless_file_is_refused_at_the_size_limit() {
    let error = Config::load("/dev/zero".as_ref()).unwrap_err().to_string();
    assert!(error.contains("at most 64 MiB"), "{error}");
}
