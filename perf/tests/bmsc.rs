//! `mbms-perf bmsc`, run as a user runs it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use mbms_lab::Process;

#[test]
fn the_emulator_takes_commands_from_flags_and_lines_and_survives_bad_ones() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbms-perf"));
    command.args("bmsc --listen 127.0.0.1:0 --restart-counter 5 --fault restart".split(' '));
    let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped())).unwrap();
    let overlong = format!("restart{}restart", " ".repeat(1000));
    writeln!(process.stdin.take().unwrap(), "{overlong}\nrefuse activate 99\nrestart\nstatus")
        .unwrap();

    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
    for words in ["BM-SC at 127.0.0.1:", "no such command", "1 to 31"] {
        assert!(lines.any(|line| line.contains(words)), "no {words:?}");
    }
    let status = lines.find(|line| line.starts_with("Restart-Counter")).unwrap();
    assert_eq!(status, "Restart-Counter 7. 0 packets on bearers, 0 not MB2-U.");
    assert!(process.terminate(Duration::from_secs(20)).unwrap().success());
}
