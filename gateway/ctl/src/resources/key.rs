//! The command `key`. A secret is never an argument, which every user of the host could read.

use std::io;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use mbms_control_api::{pages, v1 as api};
use mbms_input::key_file;
use mbms_wire::srtcp::Secret;

use crate::failure::CommandFailure;
use crate::output::{self, DetailLines, escaped};
use crate::session::ApiSession;
use crate::values::{self, parse_ssrc};

#[derive(Subcommand)]
pub(crate) enum KeyCommand {
    /// List them all.
    List {
        /// How many to fetch with each call.
        #[arg(long, value_name = "N", default_value_t = 1000)]
        page_size: u16,
    },
    /// Show one, without its secret.
    Show {
        /// Its ID.
        id: String,
    },
    /// Create one. Succeeds if it exists with the same MKI and secret.
    Create {
        /// Its ID: 1 to 63 letters, digits, `-`, `_` and `.`.
        id: String,
        /// The key ID that packets carry, such as 0x30000001.
        #[arg(long, value_parser = parse_ssrc)]
        mki: u32,
        /// Its secret, as lines of `key = HEX` and `salt = HEX` or `rand = HEX`; `-` reads standard
        /// input.
        #[arg(long)]
        file: PathBuf,
    },
    /// Delete one that nothing names.
    Delete {
        /// Its ID.
        id: String,
        /// Succeed if there is none.
        #[arg(long)]
        allow_missing: bool,
    },
}

impl KeyCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let (mut client, pool) = (session.client(), session.pool());
        match self {
            Self::List { page_size } => list(session, page_size.into()).await,
            Self::Show { id } => {
                let request = api::GetKeyRequest { id, pool };
                session.report(&session.answer(client.get_key(request)).await?, describe)
            }
            Self::Create { id, mki, file } => {
                // The name is not repeated, in case it is the secret itself.
                let secret = read(&file)
                    .map_err(|problem| CommandFailure::usage(format!("--file: {problem}")))?;
                let key = api::Key { id, pool, mki, ..api::Key::default() };
                let request = api::CreateKeyRequest { key: Some(key), secret: Some(secret) };
                session.report(&session.answer(client.create_key(request)).await?, describe)
            }
            Self::Delete { id, allow_missing } => {
                let done = escaped(&format!("key {id} is gone"));
                let request = api::DeleteKeyRequest { id, pool, allow_missing };
                session.answer(client.delete_key(request)).await?;
                session.report(&(), |()| done)
            }
        }
    }
}

fn read(path: &Path) -> Result<api::KeySecret, String> {
    let is_stdin = path == Path::new("-");
    let text = if is_stdin { key_file::read_from(io::stdin()) } else { key_file::read(path) }?;
    let Secret { key, salt, rand, cs_id } = text.parse()?;
    Ok(api::KeySecret { key: key.to_vec(), salt: salt.to_vec(), rand: rand.to_vec(), cs_id })
}

async fn list(session: &ApiSession, page_size: i32) -> Result<(), CommandFailure> {
    let fetch = async |page_token| {
        let request = api::ListKeysRequest { page_size, page_token, pool: session.pool() };
        session.answer(session.client().list_keys(request)).await
    };
    let headings = ["POOL", "ID", "MKI", "INDEXES LEFT", "PROBLEM"];
    let all = pages::all(fetch).await?;
    session.report(&all, |all| output::table(&headings, all.keys.iter().map(row)))
}

fn row(key: &api::Key) -> Vec<String> {
    let api::Key { pool, id, mki, indexes_left, problem, .. } = key.clone();
    vec![pool, id, format!("{mki:#010x}"), indexes_left.to_string(), problem]
}

fn describe(key: &api::Key) -> String {
    DetailLines::default()
        .add("id", &key.id)
        .add("pool", &key.pool)
        .add("origin", values::origin(key.origin()))
        .add("mki", format!("{:#010x}", key.mki))
        .add("fingerprint", &key.fingerprint)
        .add_each("indexes left", values::given(key.indexes_left))
        .add("problem", &key.problem)
        .render()
}
