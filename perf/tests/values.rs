//! Percentages, durations and rates, in the program's flags and in scenario files.

use std::fs;
use std::process::Command;
use std::time::Duration;

use mbms_perf::load::scenario::Scenario;

/// Gives standard output and standard error. `load` ends when it finds no gateway at its socket.
fn run(line: &str, scenario: &[u8]) -> [String; 2] {
    let directory = tempfile::tempdir().expect("a directory");
    fs::write(directory.path().join("a.toml"), scenario).expect("a file");
    let mut program = Command::new(env!("CARGO_BIN_EXE_mbms-perf"));
    program.args(line.split(' ')).current_dir(&directory);
    if line.starts_with("load") {
        program.arg(format!("--server=unix:{}/absent.sock", directory.path().display()));
    }
    let output = program.output().expect("the program");
    [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

#[test]
fn a_bare_number_in_a_flag_works_as_the_percentage_that_its_warning_names() {
    for (command, flag, bare, percent) in [
        ("plan", "--overflow", "1", "100%"),
        ("plan", "--activity", "0.2", "20%"),
        ("direct --contentions 5", "--loss", "0.5", "50%"),
        ("load", "--max-loss", "1", "1%"),
        ("load", "--max-no-slot", "0.5", "0.5%"),
    ] {
        let [old, warned] = run(&format!("{command} {flag} {bare}"), b"");
        let [new, quiet] = run(&format!("{command} {flag} {percent}"), b"");
        let warning = format!("warning: {flag}: {bare} has no % sign, and is read as {percent};");
        assert_eq!(warned.matches(&warning).count(), 1, "{warned}");
        assert!(!quiet.contains("warning"), "{quiet}");
        assert_eq!(old, new);
    }
}

#[test]
fn a_duration_out_of_bounds_is_refused_with_them() {
    for (line, bounds) in [
        ("soak --duration 500MS", "from 30s to 24h"),
        ("failover --etcd-outage 11m", "from 1s to 10m"),
        ("direct --spread 1s", "from 0ms to 500ms"),
    ] {
        assert!(run(line, b"")[1].contains(bounds), "{line}");
    }
    assert_eq!(run("plan --burst 500MS", b""), run("plan --burst 0.5", b""));
}

#[test]
fn a_scenario_takes_the_forms_of_the_configuration_and_its_json_reads_back() {
    let old = "bitrate = 260000\nmap = '500ms'\n[[groups]]\nemergency = 0.1\nsilence = 0.9";
    let new =
        "bitrate = '260 kbit/s'\nmap = '500MS'\n[[groups]]\nemergency = '10%'\nsilence = '90%'";
    let scenario = Scenario::parse(new).unwrap();
    assert_eq!(scenario, Scenario::parse(old).unwrap());
    assert_eq!((scenario.bitrate, scenario.map), (Some(260_000), Duration::from_millis(500)));
    for scenario in [scenario, Scenario::default()] {
        let json = serde_json::to_value(&scenario).unwrap();
        assert!(json["map"] == "500ms" && json["groups"][0]["emergency"].is_f64(), "{json}");
        assert_eq!(serde_json::from_value::<Scenario>(json).unwrap(), scenario);
    }
    for (text, words) in [
        ("bitrate = '32 kB/s'", "a rate in bits"),
        ("duration = 30", "with its unit"),
        ("[[groups]]\nemergency = 10", "0% to 100%"),
        ("[[groups]]\nsilence = '95%'", "from 0 to 90"),
    ] {
        let error = format!("{:#}", Scenario::parse(text).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_scenario_file_that_is_empty_or_has_a_bare_share_is_played_with_a_warning() {
    for (text, warning) in [
        (&b""[..], Some("a.toml: the file sets nothing")),
        (b"# only a comment\n", Some("a.toml: the file sets nothing")),
        (b"[[groups]]\nsilence = 0.2", Some("silence: 0.2 has no % sign, and is read as 20%")),
        (b"[[groups]]\nsilence = '20%'", None),
        (b"\xff\xfes\0e\0e\0d\0=\x002\0", None),
    ] {
        let [_, said] = run("load a.toml", text);
        assert!(said.contains("cannot reach a gateway"), "{said}");
        assert_eq!(said.contains("warning"), warning.is_some(), "{said}");
        assert!(said.contains(warning.unwrap_or_default()), "{said}");
    }
    for name in ["major-incident", "mixed-manners", "national"] {
        assert!(!run(&format!("load {name}"), b"")[1].contains("warning"), "{name}");
    }
}
