//! A handset's listening report.

#![no_main]

// The reader is private to the daemon, which is also slow to build.
#[path = "../../gateway/daemon/src/api/usage_report.rs"]
mod usage_report;

/// Stands in for the little that the reader takes from the daemon.
mod catalog {
    #[derive(Debug, PartialEq)]
    pub struct Violation;

    impl Violation {
        pub fn invalid(_field: &str, _problem: impl std::fmt::Display) -> Self {
            Self
        }
    }

    pub mod violation {
        pub fn quoted(text: &str) -> String {
            text.into()
        }
    }

    pub mod fields {
        pub fn tmgi(_field: &str, text: &str) -> Result<mbms_wire::Tmgi, super::Violation> {
            text.parse().map_err(|_| super::Violation)
        }
    }
}

use usage_report::{NAMESPACE, Statement, UsageReport};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check(bytes);

    // Mutation would seldom write a whole report, so the input also goes between the tags of one.
    let seed = write(&UsageReport {
        listening: Some(statement(true)),
        suspending: Some(statement(false)),
        is_poor: Some(true),
    });
    let Some((&place, insert)) = bytes.split_first() else { return };
    let places: Vec<usize> = seed.match_indices(['<', '>']).map(|(at, _)| at).collect();
    let (before, after) = seed.as_bytes().split_at(places[usize::from(place) % places.len()]);
    check(&[before, insert, after].concat());
});

fn check(bytes: &[u8]) {
    if let Ok(report) = UsageReport::parse(bytes) {
        assert_eq!(UsageReport::parse(write(&report).as_bytes()), Ok(report));
    }
}

fn statement(holds: bool) -> Statement {
    Statement { holds, tmgis: vec!["00000100f110".parse().expect("a TMGI")] }
}

fn write(report: &UsageReport) -> String {
    let element = |tag: &str, content: &str| format!("<{tag}>{content}</{tag}>");
    let status = |said: &Option<Statement>, [tag, word, tmgi_tag]: [&str; 3], rest: &str| {
        let Some(said) = said else { return String::new() };
        let not = if said.holds { "" } else { "not-" };
        let tmgis: String =
            said.tmgis.iter().map(|tmgi| element(tmgi_tag, &tmgi.to_string())).collect();
        element(tag, &(element(tag, &format!("{not}{word}")) + &tmgis + rest))
    };
    let quality = report.is_poor.map_or(String::new(), |is_poor| {
        element("anyExt", &element("mbms-reception-quality", if is_poor { "1" } else { "2" }))
    });
    format!(
        "<mcptt-mbms-usage-info xmlns=\"{NAMESPACE}\">{}{}</mcptt-mbms-usage-info>",
        status(&report.listening, ["mbms-listening-status", "listening", "TMGI"], &quality),
        status(&report.suspending, ["mbms-suspension-status", "suspending", "suspended-TMGI"], ""),
    )
}
