//! The command `tmgi`.

use clap::Subcommand;
use mbms_control_api::{pages, v1 as api};

use crate::failure::CommandFailure;
use crate::output::{self, DetailLines, escaped};
use crate::session::ApiSession;
use crate::values::{self, word};

#[derive(Subcommand)]
pub(crate) enum TmgiCommand {
    /// Get one ahead of its bearer. It is refreshed until it is released.
    Allocate {
        /// The BM-SC to ask, from the configuration file.
        #[arg(long, value_name = "ID")]
        bmsc: String,
    },
    /// List them all, those of bearers included.
    List {
        /// How many to fetch with each call.
        #[arg(long, value_name = "N", default_value_t = 1000)]
        page_size: u16,
    },
    /// Give back one that no bearer uses.
    Release {
        /// Its 12 hexadecimal digits.
        tmgi: String,
        /// The BM-SC that gave it.
        #[arg(long, value_name = "ID")]
        bmsc: String,
        /// Succeed if the gateway does not hold it.
        #[arg(long)]
        allow_missing: bool,
    },
}

impl TmgiCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let (mut client, pool) = (session.client(), session.pool());
        match self {
            Self::Allocate { bmsc } => {
                let request = api::AllocateTmgiRequest { bmsc, pool };
                session.report(&session.answer(client.allocate_tmgi(request)).await?, describe)
            }
            Self::List { page_size } => list(session, page_size.into()).await,
            Self::Release { tmgi, bmsc, allow_missing } => {
                let done = escaped(&format!("TMGI {tmgi} is released"));
                let request = api::ReleaseTmgiRequest { tmgi, bmsc, pool, allow_missing };
                session.answer(client.release_tmgi(request)).await?;
                session.report(&(), |()| done)
            }
        }
    }
}

async fn list(session: &ApiSession, page_size: i32) -> Result<(), CommandFailure> {
    let fetch = async |page_token| {
        let request = api::ListTmgisRequest { page_size, page_token, pool: session.pool() };
        session.answer(session.client().list_tmgis(request)).await
    };
    let headings = ["POOL", "BM-SC", "TMGI", "STATE", "BEARER", "EXPIRES"];
    let all = pages::all(fetch).await?;
    session.report(&all, |all| output::table(&headings, all.tmgis.iter().map(row)))
}

fn row(held: &api::Tmgi) -> Vec<String> {
    let api::Tmgi { pool, bmsc, tmgi, bearer, .. } = held.clone();
    vec![pool, bmsc, tmgi, state(held), bearer, expiry(held)]
}

fn describe(held: &api::Tmgi) -> String {
    DetailLines::default()
        .add("tmgi", &held.tmgi)
        .add("pool", &held.pool)
        .add("bmsc", &held.bmsc)
        .add("state", state(held))
        .add("expires", expiry(held))
        .render()
}

fn state(held: &api::Tmgi) -> String {
    match held.state() {
        api::TmgiState::Held if held.reserved => "reserved".into(),
        state => word(state.as_str_name(), "TMGI_STATE_"),
    }
}

fn expiry(held: &api::Tmgi) -> String {
    let instant = values::instant(held.expire_time);
    instant.split_once('.').map_or("never".into(), |(seconds, _)| format!("{seconds}Z"))
}
