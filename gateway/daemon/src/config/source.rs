//! The text of a configuration file, and messages that point into it.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use mbms_input::key_file;
use mbms_input::text::{NOT_TEXT, decode, normalized};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

const MAX_BYTES: u64 = 64 << 20;

/// A fault in a configuration file, or a doubt about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.path.display(), self.message),
            None => write!(f, "{}: {}", self.path.display(), self.message),
        }
    }
}

impl std::error::Error for Diagnostic {}

pub(super) struct ConfigSource {
    pub(super) path: PathBuf,
    /// Empty once it has been read.
    pub(super) text: String,
    text_digest: [u8; 32],
    line_ends: Box<[u32]>,
    /// The files of secrets that the text names, each with the digest of what it held.
    secrets: Mutex<Vec<(PathBuf, [u8; 32])>>,
}

/// A digest is as good as its secret to one who can guess.
impl fmt::Debug for ConfigSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").field("path", &self.path).finish_non_exhaustive()
    }
}

impl ConfigSource {
    pub(super) fn read(path: &Path) -> Result<Self, Diagnostic> {
        let fail = |line, message| Diagnostic { path: path.into(), line, message };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(None, format!("cannot read the configuration: {error}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            let problem = "a configuration file is at most 64 MiB; is this the right file?";
            return Err(fail(None, problem.into()));
        }
        let text = decode(bytes).map_err(|line| fail(line, NOT_TEXT.into()))?;
        let source = Self::new(path, &text);
        // A reload would take it to mean that every bearer and group of the file is to go.
        if source.text.trim().is_empty() {
            let mend = "restore it, or give it a comment line to run on the defaults";
            return Err(fail(None, format!("the file is empty, as after a failed save; {mend}")));
        }
        Ok(source)
    }

    pub(super) fn new(path: &Path, text: &str) -> Self {
        let text = normalized(text);
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset as u32).collect();
        let (text_digest, secrets) = (digest(&text), Mutex::default());
        Self { path: path.into(), text, text_digest, line_ends, secrets }
    }

    /// Keeps only what messages and reloads need.
    pub(super) fn without_text(self) -> Self {
        Self { text: String::new(), ..self }
    }

    /// Reads a file of secrets that the text names.
    pub(super) fn read_secret(&self, path: &Path) -> Result<Zeroizing<String>, String> {
        let text = key_file::read(path)?;
        let mut secrets = self.secrets.lock().unwrap_or_else(PoisonError::into_inner);
        secrets.push((path.into(), digest(&text)));
        Ok(text)
    }

    /// Whether the file, and each file of secrets, is as it was read.
    pub(super) fn is_current(&self) -> bool {
        let is_same = |(path, old): &(PathBuf, [u8; 32])| {
            key_file::read(path).is_ok_and(|text| digest(&text) == *old)
        };
        self.secrets.lock().is_ok_and(|secrets| secrets.iter().all(is_same))
            && Self::read(&self.path).is_ok_and(|new| new.text_digest == self.text_digest)
    }

    /// A message about the byte at `offset`, or with `None` about the file as a whole.
    pub(super) fn diagnose(&self, offset: Option<usize>, message: impl Display) -> Diagnostic {
        let line = offset.map(|offset| self.lines_before(offset) + 1);
        Diagnostic { path: self.path.clone(), line, message: message.to_string() }
    }

    fn lines_before(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| (end as usize) < offset)
    }

    pub(super) fn syntax_error(&self, error: &toml::de::Error) -> Diagnostic {
        let offset = error.span().map(|span| span.start);
        let index = offset.map(|offset| self.lines_before(offset));
        let line = index.and_then(|index| self.text.lines().nth(index)).unwrap_or_default();
        let mend = if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
            "replace the curly quotes with straight ones"
        } else if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}']) {
            "the line holds a no-break or invisible space; type it again"
        } else if line.trim_start().starts_with("```") {
            "this is a Markdown fence; remove it and its partner"
        } else if error.message().contains("duplicate") {
            "give each key once, and start each bearer or group with its own [[...]] line"
        } else {
            "the file is TOML: `key = value`, with text in double quotes"
        };
        let problem: String = error.message().chars().filter(|c| !c.is_control()).collect();
        let shown = crate::violation::quoted(line.trim());
        self.diagnose(offset, format!("{problem}, in {shown}; {mend}"))
    }
}

fn digest(text: &str) -> [u8; 32] {
    Sha256::digest(text).into()
}
