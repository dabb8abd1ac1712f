//! `mbms-perf bmsc`: the emulator, with faults from flags and from standard input.

use std::io::{self, BufRead, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Emulator, Quirk, Settings, Status, quirk};

const TICK: Duration = Duration::from_millis(20);
const MAX_LINE: u64 = 1024;

/// The options of `mbms-perf bmsc`.
#[derive(Debug, clap::Args)]
pub struct Options {
    #[command(flatten)]
    settings: Settings,
    /// Its Origin-Host [default: `bmsc.` and the realm]
    #[arg(long, value_name = "NAME", value_parser = quirk::name)]
    host: Option<String>,
    /// A command to carry out at the start or so long after, such as "refuse activate 2" or
    /// "30:restart". Standard input takes the same commands, and `status`.
    #[arg(long, value_name = "[SECONDS:]COMMAND", value_parser = timed)]
    fault: Vec<(Duration, Quirk)>,
}

/// Serves until interrupted.
pub fn run(options: &Options, interrupted: &AtomicBool, out: &mut impl Write) -> Result<()> {
    let Settings { listen, realm, .. } = &options.settings;
    let identity = options.host.clone().map(|host| Quirk::Identity(host, None));
    let (emulator, start) =
        (Emulator::start_with(options.settings.clone(), identity), Instant::now());
    let emulator = emulator.with_context(|| format!("listening at {listen}"))?;
    let mut faults = options.fault.clone();
    faults.sort_by_key(|(at, _)| *at);
    let mut play_faults = |out: &mut _| {
        let mut due = faults.extract_if(.., |(at, _)| *at <= start.elapsed());
        due.try_for_each(|(_, quirk)| act_out(&emulator, quirk, out))
    };
    play_faults(out)?;
    writeln!(out, "BM-SC at {} in realm {realm}. Ctrl-C ends.", emulator.address())?;

    // This sender stays, so that the end of the input does not end the waiting.
    let (sender, lines) = mpsc::sync_channel(0);
    let reader = sender.clone();
    thread::spawn(move || read_lines(io::stdin().lock(), &reader));
    while !interrupted.load(Ordering::Relaxed) {
        match lines.recv_timeout(TICK).unwrap_or_default().trim() {
            "" => {}
            "status" => show(&emulator.status(), out)?,
            line => match line.parse() {
                Ok(quirk) => act_out(&emulator, quirk, out)?,
                Err(error) => writeln!(out, "{error}")?,
            },
        }
        play_faults(out)?;
        for line in emulator.take_log() {
            writeln!(out, "{:8.3} s  {line}", start.elapsed().as_secs_f64())?;
        }
    }
    Ok(show(&emulator.status(), out)?)
}

fn act_out(emulator: &Emulator, quirk: Quirk, out: &mut impl Write) -> io::Result<()> {
    emulator.act_out(quirk).or_else(|error| writeln!(out, "cannot dial: {error}"))
}

fn timed(text: &str) -> Result<(Duration, Quirk)> {
    // A colon later in a command belongs to an address.
    let is_time = |(before, _): &(&str, &str)| {
        !before.trim_start().starts_with(char::is_alphabetic) || !before.trim().contains(' ')
    };
    let (seconds, command) = text.split_once(':').filter(is_time).unwrap_or(("0", text));
    let at = mbms_input::duration::parse_or_seconds(seconds).ok();
    Ok((at.context("give seconds before the colon")?, command.parse()?))
}

fn read_lines(mut input: impl BufRead, lines: &SyncSender<String>) -> io::Result<()> {
    loop {
        let mut line = Vec::new();
        let length = input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)?;
        if length as u64 == MAX_LINE && !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
            // What was cut short must not pass for a command.
            line.extend(b"...");
        }
        if length == 0 || lines.send(String::from_utf8_lossy(&line).into()).is_err() {
            return Ok(());
        }
    }
}

fn show(status: &Status, out: &mut impl Write) -> io::Result<()> {
    for (tmgi, lease) in &status.leases {
        writeln!(out, "TMGI {tmgi} of {}", lease.owner)?;
        for (flow, bearer) in &lease.bearers {
            let (areas, cells) = (&bearer.wish.service_areas, bearer.wish.cells.len());
            writeln!(out, "  flow {flow} at {}: areas {areas:?}, {cells} cells", bearer.address)?;
        }
    }
    let Status { restart_counter, packets, strays, .. } = status;
    writeln!(
        out,
        "Restart-Counter {restart_counter}. {packets} packets on bearers, {strays} not MB2-U."
    )
}
