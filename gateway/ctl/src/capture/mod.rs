//! The command `capture`.

mod pcapng;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use clap::{ArgGroup, Args};
use mbms_control_api::v1::{self as api, capture_request::Subject};
use tokio::signal::unix::{SignalKind, signal};
use tonic::Streaming;

use self::pcapng::PcapngEncoder;
use crate::failure::CommandFailure;
use crate::output::note;
use crate::session::ApiSession;
use crate::values::{parse_positive, parse_time};

const DEFAULT_COUNT: u32 = 10_000;

#[derive(Args)]
#[command(group(ArgGroup::new("subject").required(true)))]
pub(crate) struct CaptureArgs {
    /// All that reaches this group's ports, and all that is sent for it.
    #[arg(long, value_name = "ID", group = "subject")]
    group: Option<String>,
    /// All that reaches this bearer's groups, and all that goes on it.
    #[arg(long, value_name = "ID", group = "subject")]
    bearer: Option<String>,
    /// The file to write. Without it, or with `-`, standard output.
    #[arg(long, short = 'w', value_name = "FILE")]
    output: Option<PathBuf>,
    /// End after this many packets, at most 1000000.
    #[arg(long, value_name = "N", value_parser = parse_positive, default_value_t = DEFAULT_COUNT)]
    count: u32,
    /// End after this long, at most 1h.
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "1m")]
    duration: prost_types::Duration,
}

#[derive(Default)]
struct PacketCounts {
    written: u64,
    missed: u64,
}

impl CaptureArgs {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        if session.wants_json() {
            return Err(CommandFailure::usage("a capture is pcapng, never JSON; leave out --json"));
        }
        let path = self.output.filter(|path| path.as_os_str() != "-");
        if path.is_none() {
            refuse_terminal(&io::stdout())?;
        }
        let (name, subject) = match (self.group, self.bearer.unwrap_or_default()) {
            (Some(id), _) => (format!("group {id}"), Subject::Group(id)),
            (None, id) => (format!("bearer {id}"), Subject::Bearer(id)),
        };
        let request = api::CaptureRequest {
            pool: session.pool(),
            subject: Some(subject),
            max_packets: self.count,
            max_duration: Some(self.duration),
        };
        let stream = session.answer(session.client().capture(request)).await?;
        // The file is opened only now, so that a refused capture leaves an earlier file as it was.
        let sink: Box<dyn Write> = match path {
            Some(path) => Box::new(create(path)?),
            None => Box::new(io::stdout()),
        };
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut tally = PacketCounts::default();
        let ending = tokio::select! {
            outcome = copy(session, stream, &name, sink, &mut tally) => outcome.map(|()| {
                if tally.written >= self.count.into() {
                    "--count is reached"
                } else {
                    "the gateway ended the capture (see --duration)"
                }
            }),
            _ = interrupt.recv() => Ok("interrupted"),
        };
        let PacketCounts { written, missed } = tally;
        let why = ending.as_ref().map(|why| format!("; {why}")).unwrap_or_default();
        note(&format!("{written} packets written, {missed} missed{why}"));
        ending.map(drop)
    }
}

/// Writes whole blocks and flushes them, so that a reader is never left with half a packet.
async fn copy(
    session: &ApiSession,
    mut stream: Streaming<api::CapturedPackets>,
    name: &str,
    mut sink: impl Write,
    tally: &mut PacketCounts,
) -> Result<(), CommandFailure> {
    let mut encoder = PcapngEncoder::new(name)?;
    let mut has_begun = false;
    while let Some(batch) = stream.message().await.map_err(|status| session.failure(&status))? {
        sink.write_all(&encoder.encode(&batch)?)?;
        sink.flush()?;
        if !std::mem::replace(&mut has_begun, true) {
            note(&format!("capturing {name}"));
        }
        if batch.missed > 0 && tally.missed == 0 {
            note("packets are being missed, as they are read too slowly; write to a local file");
        }
        tally.written += batch.packets.len() as u64;
        tally.missed += batch.missed;
    }
    Ok(())
}

fn create(path: PathBuf) -> Result<File, CommandFailure> {
    // Only its owner may read the file, since it holds people's voices.
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
    let file = file.map_err(|error| {
        CommandFailure::usage(format!("--output: cannot write {}: {error}", path.display()))
    })?;
    refuse_terminal(&file)?;
    Ok(file)
}

fn refuse_terminal(sink: &impl IsTerminal) -> Result<(), CommandFailure> {
    if !sink.is_terminal() {
        return Ok(());
    }
    let mend = "give --output FILE, or pipe it into `wireshark -k -i -`";
    Err(CommandFailure::usage(format!("a capture is binary, and not for a terminal; {mend}")))
}
