//! The command `bearer announcement`.

use clap::{Args, ValueEnum};
use mbms_control_api::v1 as api;

use crate::failure::CommandFailure;
use crate::output::escaped;
use crate::session::ApiSession;
use crate::values::{choice, parse_positive};

#[derive(Args)]
pub(crate) struct AnnouncementArgs {
    /// The IDs of all the bearers that a handset is to know of.
    #[arg(required = true, value_name = "ID", value_delimiter = ',')]
    bearers: Vec<String>,
    /// The RTP payload type of the groups' AMR-WB [default: 97]
    #[arg(long, value_name = "N", value_parser = parse_positive)]
    payload_type: Option<u32>,
    /// That AMR-WB is octet-aligned.
    #[arg(long)]
    octet_align: bool,
    /// Ask handsets to report when the radio network suspends a bearer.
    #[arg(long)]
    report_suspension: bool,
    /// The layout of the XML; the MCOP client reads only its own [default: standard]
    #[arg(long, ignore_case = true, value_parser = choice(api::AnnouncementForm::as_str_name))]
    form: Option<i32>,
    /// Print only this: the SDP, or one document for each bearer [default: sdp and usage]
    #[arg(long, ignore_case = true, conflicts_with = "json")]
    body: Option<AnnouncementBody>,
}

#[derive(Clone, Copy, ValueEnum)]
enum AnnouncementBody {
    Sdp,
    Usage,
    Cancellation,
}

impl AnnouncementArgs {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let request = api::GetAnnouncementRequest {
            bearers: self.bearers,
            pool: session.pool(),
            payload_type: self.payload_type.unwrap_or_default(),
            octet_align: self.octet_align,
            report_suspension: self.report_suspension,
            form: self.form.unwrap_or_default(),
        };
        let announcement = session.answer(session.client().get_announcement(request)).await?;
        for warning in announcement.bearers.iter().flat_map(|bearer| &bearer.warnings) {
            eprintln!("warning: {}", escaped(warning));
        }
        session.report(&announcement, |api::Announcement { sdp, bearers }| {
            let usage = bearers.iter().map(|bearer| &bearer.usage_xml);
            let bodies: Vec<&String> = match self.body {
                None => [sdp].into_iter().chain(usage).collect(),
                Some(AnnouncementBody::Sdp) => vec![sdp],
                Some(AnnouncementBody::Usage) => usage.collect(),
                Some(AnnouncementBody::Cancellation) => {
                    bearers.iter().map(|b| &b.cancellation_xml).collect()
                }
            };
            bodies.into_iter().map(|body| printable(body)).collect::<Vec<_>>().join("\n\n")
        })
    }
}

/// Keeps the line ends, which in SDP are CRLF, but for the last line feed, which printing adds.
fn printable(body: &str) -> String {
    let line =
        |line: &str| line.strip_suffix('\r').map_or(escaped(line), |line| escaped(line) + "\r");
    body.split_terminator('\n').map(line).collect::<Vec<_>>().join("\n")
}
