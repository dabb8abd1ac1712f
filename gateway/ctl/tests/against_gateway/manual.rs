//! Every command that the manual and the alerts name is one that its program accepts.
//!
//! No command is carried out. Each gets `--help` as its last word, which the parser reaches only
//! once it has accepted all the words before it.

use std::fs;
use std::path::Path;
use std::process::Command;

const PROGRAMS: [&str; 4] = ["mbms-gateway", "mbmsctl", "mbms-perf", "mbms-direct"];

#[test]
fn every_command_in_the_manual_and_the_alerts_parses() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap();
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|page| page.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|it| it == "md"));
    let (mut checked, mut faults) = (0, Vec::new());
    for file in pages.chain(["README.md", "systemd/alerts.yml"].map(|file| root.join(file))) {
        for verdict in verdicts(&fs::read_to_string(&file).unwrap()) {
            checked += 1;
            faults.extend(verdict.err().map(|fault| format!("{}: {fault}", file.display())));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(checked > 100, "only {checked} commands were found");
}

#[test]
fn a_wrong_command_in_a_page_is_found() {
    for (page, complaint) in [
        ("See `mbmsctl bearer\nget`.", "unrecognized subcommand 'get'"),
        ("See `mbms-gateway check --file FILE`.", "unexpected argument '--file'"),
        ("```sh\nsudo mbms-perf soak \\\n  --seed one > log &\n```", "invalid value 'one'"),
        ("```sh\ntrue && bin/mbms-direct join --user sip:a@example.org\n```", "lacks --link"),
        ("```console\n$ mbmsctl bearer show --pool fire\n```", "lacks an argument"),
    ] {
        let verdicts = verdicts(page);
        assert!(matches!(&verdicts[..], [Err(it)] if it.contains(complaint)), "{verdicts:?}");
    }
}

/// Commands in shell blocks must be whole. Those in running text may stop short.
fn verdicts(page: &str) -> Vec<Result<(), String>> {
    let mut lines = Vec::new();
    for (index, part) in page.replace("\\\n", " ").split("```").enumerate() {
        if index % 2 == 0 {
            lines.extend(part.split('`').skip(1).step_by(2).map(|it| (it.to_owned(), false)));
        } else if let Some(block) = part.strip_prefix("sh\n") {
            lines.extend(block.lines().map(|it| (it.to_owned(), true)));
        } else if let Some(block) = part.strip_prefix("console\n") {
            let typed = block.lines().filter_map(|line| line.strip_prefix("$ "));
            lines.extend(typed.map(|it| (it.to_owned(), true)));
        }
    }
    let mut verdicts = Vec::new();
    for (line, is_whole) in lines.iter().filter(|(line, _)| line.contains("mbms")) {
        let words = shlex::split(&line.replace("<(", "| ").replace([';', ')'], " | "));
        let words = words.unwrap_or_else(|| panic!("a quote is left open in: {line}"));
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        for command in words.split(|word| ["|", "&", "&&", "<", ">", "2>"].contains(word)) {
            let (["sudo", command @ ..]
            | ["taskset", "-c", _, command @ ..]
            | ["ip", "netns", "exec", _, command @ ..]
            | command) = command;
            let Some((path, arguments)) = command.split_first() else { continue };
            let program = path.rsplit('/').next().unwrap();
            if PROGRAMS.contains(&program) {
                let verdict = parse(program, arguments, *is_whole);
                verdicts.push(verdict.map_err(|fault| format!("`{line}`: {fault}")));
            }
        }
    }
    verdicts
}

fn parse(program: &str, arguments: &[&str], is_whole: bool) -> Result<(), String> {
    assert!(!arguments.contains(&"--"), "after `--`, {program} would not stop at `--help`");
    let path = Path::new(env!("CARGO_BIN_EXE_mbmsctl")).with_file_name(program);
    let output = Command::new(path).env_clear().args(arguments).arg("--help").output();
    let output = output.expect("the program is not built; run `cargo test --workspace`");
    let [help, error] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    match error.lines().next() {
        Some(error) if !is_whole && error.contains("a value is required") => Ok(()),
        Some(error) => Err(error.into()),
        None if is_whole => has_what_is_required(arguments, &help),
        None => Ok(()),
    }
}

/// `--help` ends the parsing before anything is missed, so this compares with the usage line.
fn has_what_is_required(arguments: &[&str], help: &str) -> Result<(), String> {
    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).unwrap();
    let words = usage.split([' ', '|']).skip(1).filter(|word| !word.starts_with('['));
    let required: Vec<_> = words.map(|word| word.trim_start_matches('<')).collect();
    let flags = required.iter().filter(|word| word.starts_with("--"));
    let (given, missing): (Vec<&str>, Vec<&str>) = flags.partition(|it| arguments.contains(*it));
    let is_chosen = usage.contains('|') && !given.is_empty();
    if !missing.is_empty() && !is_chosen {
        return Err(format!("it lacks {}", missing.join(", ")));
    }
    let takes_value = |word: &str| word.starts_with('-') && help.contains(&format!("{word} <"));
    let positional = |words: &[&str]| {
        let values = words.iter().filter(|word| takes_value(word)).count();
        words.iter().filter(|word| !word.starts_with("--")).count() - values
    };
    if positional(arguments) < positional(&required) {
        return Err(format!("it lacks an argument of `{usage}`"));
    }
    Ok(())
}
