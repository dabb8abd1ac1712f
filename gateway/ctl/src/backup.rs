//! The commands `export` and `import`.
//!
//! A backup is `HEADER`, then the gateway's parts, each after its length as a varint. The last part
//! has the digest of all, which the gateway checks.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use mbms_control_api::v1 as api;
use prost::Message;
use tempfile::NamedTempFile;
use tonic::Response;

use crate::failure::{CommandFailure, CtlExitCode};
use crate::output::escaped;
use crate::session::ApiSession;
use crate::values::read_input;

const HEADER: &[u8] = b"mbms backup 1\n";
/// The longest backup that a gateway imports.
const MOST_BYTES: u64 = 1 << 30;

#[derive(Args)]
pub(crate) struct ExportArgs {
    /// The file to write, whole or not at all. Without it, or with `-`, standard output.
    file: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ImportArgs {
    /// What `export` wrote; `-` reads standard input.
    file: PathBuf,
}

impl ExportArgs {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let Some(path) = self.file.filter(|path| path.as_os_str() != "-") else {
            if session.wants_json() || io::stdout().is_terminal() {
                let mend = "name a file, or redirect the output and leave out --json";
                return Err(CommandFailure::usage(format!("a backup is binary; {mend}")));
            }
            let (backup, mut out) = (encode(&fetch(session).await?), io::stdout());
            return Ok(out.write_all(&backup).and_then(|()| out.flush())?);
        };
        let parts = fetch(session).await?;
        replace(&path, &encode(&parts)).map_err(|error| {
            CtlExitCode::Other.because(format!("cannot write {}: {error}", path.display()))
        })?;
        let done = format!("exported {} entries to {}", entries(&parts), path.display());
        session.report(&(), |()| escaped(&done))
    }
}

impl ImportArgs {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let name = self.file.display();
        let bytes = read_input(&self.file, MOST_BYTES + 1)
            .map_err(|error| CommandFailure::usage(format!("cannot read {name}: {error}")))?;
        let refused = |problem| {
            CtlExitCode::Refused.because(format!("{name} {problem}, and nothing has changed"))
        };
        let parts = decode(&bytes).map_err(refused)?;
        let done = format!("imported {} entries", entries(&parts));
        let requests = parts.into_iter().map(|part| api::ImportStateRequest { part: Some(part) });
        session.answer(session.client().import_state(tokio_stream::iter(requests))).await?;
        session.report(&(), |()| done)
    }
}

async fn fetch(session: &ApiSession) -> Result<Vec<api::BackupPart>, CommandFailure> {
    let request = api::ExportStateRequest {};
    let mut stream = session.answer(session.client().export_state(request)).await?;
    let mut parts = Vec::new();
    while let Some(part) =
        session.answer(async { stream.message().await.map(Response::new) }).await?
    {
        parts.push(part);
    }
    if !is_whole(&parts) {
        return Err(
            CtlExitCode::Unavailable.because("the gateway ended the backup early; try again")
        );
    }
    Ok(parts)
}

fn is_whole(parts: &[api::BackupPart]) -> bool {
    parts.last().is_some_and(|part| !part.sha256.is_empty())
}

fn entries(parts: &[api::BackupPart]) -> usize {
    parts.iter().map(|part| part.entries.len()).sum()
}

fn encode(parts: &[api::BackupPart]) -> Vec<u8> {
    let mut bytes = HEADER.to_vec();
    bytes.extend(parts.iter().flat_map(Message::encode_length_delimited_to_vec));
    bytes
}

fn decode(bytes: &[u8]) -> Result<Vec<api::BackupPart>, &'static str> {
    const CUT_SHORT: &str = "is cut short or damaged";
    let mut rest = bytes.strip_prefix(HEADER).ok_or("is not a backup from `mbmsctl export`")?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err("is longer than the 1 GiB that a backup can be");
    }
    let mut parts = Vec::new();
    while !is_whole(&parts) {
        let length = prost::decode_length_delimiter(&mut rest).map_err(|_| CUT_SHORT)?;
        let part = rest.split_off(..length).ok_or(CUT_SHORT)?;
        // A run of zeros, as a crash leaves, would read as an endless row of empty parts.
        let part = api::BackupPart::decode(part).ok().filter(|_| length > 0);
        parts.push(part.ok_or("is damaged")?);
    }
    if rest.is_empty() { Ok(parts) } else { Err("is damaged: it goes on past its end") }
}

/// Puts a file that is for its owner alone in the place of any earlier one, in one step.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // A link is followed, and a device or a pipe must not be replaced.
    if fs::metadata(path).is_ok_and(|present| !present.is_file()) {
        return Err(io::Error::other("it is not a regular file; `-` writes to standard output"));
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let directory = path.parent().unwrap_or(&path);
    let mut file = NamedTempFile::new_in(directory)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(directory)?.sync_all()
}
