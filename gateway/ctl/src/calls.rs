//! The commands that steer a group's call.

use clap::{Args, Subcommand};
use mbms_control_api::v1 as api;
use mbms_control_api::v1::publish_floor_request::State;

use crate::failure::CommandFailure;
use crate::output::{DetailLines, escaped};
use crate::session::ApiSession;
use crate::values::{self, choice, parse_ssrc};

#[derive(Subcommand)]
pub(crate) enum CallCommand {
    /// Ask for a slot on each of a group's bearers. Unused, it lapses in a second.
    Reserve {
        /// The group's ID.
        id: String,
    },
    /// Set the class, delivery and audience of a group's call, until it ends.
    CallState {
        /// The group's ID.
        id: String,
        /// The least class of the call's bursts.
        #[arg(long, ignore_case = true, value_name = "CLASS")]
        #[arg(value_parser = choice(api::CallClass::as_str_name))]
        call_class: Option<i32>,
        /// How the call reaches its listeners, in place of the group's way.
        #[arg(long, ignore_case = true, value_parser = choice(api::Delivery::as_str_name))]
        delivery: Option<i32>,
        /// How many listen on each bearer, such as north=12,south=3.
        #[arg(long, value_name = "BEARER=N", value_delimiter = ',', value_parser = parse_audience)]
        audience: Vec<(String, u32)>,
    },
    /// Put a floor state on a group's bearers.
    #[command(subcommand)]
    Floor(FloorCommand),
    /// End a group's call: its bursts end and Unmap goes out.
    EndCall {
        /// The group's ID.
        id: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum FloorCommand {
    /// Somebody has the floor.
    Taken {
        #[command(flatten)]
        message: FloorArgs,
        /// The talker's MCPTT ID. Without it the talker stays private.
        #[arg(long, value_name = "URI")]
        user: Option<String>,
        /// The SSRC of the talker's voice. Without it, that of the next voice to come.
        #[arg(long, value_name = "SSRC", value_parser = parse_ssrc)]
        talker_ssrc: Option<u32>,
        /// Tell listeners that they may not request the floor.
        #[arg(long)]
        listen_only: bool,
        /// Leave the other talkers their floor.
        #[arg(long)]
        multi_talker: bool,
        /// The Message Sequence Number. Without it the gateway numbers the message.
        #[arg(long, value_name = "N")]
        sequence_number: Option<u16>,
    },
    /// Nobody has the floor.
    Idle {
        #[command(flatten)]
        message: FloorArgs,
        /// The Message Sequence Number. Without it the gateway numbers the message.
        #[arg(long, value_name = "N")]
        sequence_number: Option<u16>,
    },
    /// One of several talkers has stopped.
    Released {
        #[command(flatten)]
        message: FloorArgs,
        /// That talker's MCPTT ID.
        #[arg(long, value_name = "URI", required_unless_present = "talker_ssrc")]
        user: Option<String>,
        /// The SSRC of that talker's voice.
        #[arg(long, value_name = "SSRC", value_parser = parse_ssrc)]
        talker_ssrc: Option<u32>,
    },
}

#[derive(Args)]
pub(crate) struct FloorArgs {
    /// The group's ID.
    id: String,
    /// The class in the message's Floor Indicator [default: normal]
    #[arg(long, ignore_case = true, value_name = "CLASS")]
    #[arg(value_parser = choice(api::CallClass::as_str_name))]
    call_class: Option<i32>,
}

impl CallCommand {
    pub(crate) async fn run(self, session: &ApiSession) -> Result<(), CommandFailure> {
        let (mut client, pool) = (session.client(), session.pool());
        match self {
            Self::Reserve { id } => {
                let request = api::ReserveBurstRequest { group: id, pool };
                session.report(&session.answer(client.reserve_burst(request)).await?, placement)
            }
            Self::CallState { id, call_class, delivery, audience } => {
                let call_state = Some(api::CallState {
                    call_class: call_class.unwrap_or_default(),
                    audience: audience.into_iter().collect(),
                    delivery: delivery.unwrap_or_default(),
                });
                let request = api::SetCallStateRequest { group: id, pool, call_state };
                let state = session.answer(client.set_call_state(request)).await?;
                session
                    .report(&state, |state| describe(state, &mut DetailLines::default()).render())
            }
            Self::Floor(floor) => {
                let answer = session.answer(client.publish_floor(floor.request(pool))).await?;
                session.report(&answer, |answer| {
                    format!("published; the sequence number is {}", answer.sequence_number)
                })
            }
            Self::EndCall { id } => {
                let done = escaped(&format!("ended the call of group {id}"));
                session.answer(client.end_call(api::EndCallRequest { group: id, pool })).await?;
                session.report(&(), |()| done)
            }
        }
    }
}

pub(crate) fn describe<'a>(
    state: &api::CallState,
    details: &'a mut DetailLines,
) -> &'a mut DetailLines {
    let audience = state.audience.iter().map(|(bearer, size)| format!("{size} on {bearer}"));
    details
        .add("call_class", values::class(state.call_class()))
        .add("call delivery", values::delivery(state.delivery()))
        .add_each("audience", audience)
}

impl FloorCommand {
    fn request(self, pool: String) -> api::PublishFloorRequest {
        let (message, state, number) = match self {
            Self::Taken {
                message,
                user,
                talker_ssrc,
                listen_only,
                multi_talker,
                sequence_number,
            } => {
                let user = user.unwrap_or_default();
                let taken = api::FloorTaken { user, talker_ssrc, listen_only, multi_talker };
                (message, State::Taken(taken), sequence_number)
            }
            Self::Idle { message, sequence_number } => {
                (message, State::Idle(api::FloorIdle {}), sequence_number)
            }
            Self::Released { message, user, talker_ssrc } => {
                let released = api::FloorReleased { user: user.unwrap_or_default(), talker_ssrc };
                (message, State::Released(released), None)
            }
        };
        api::PublishFloorRequest {
            group: message.id,
            pool,
            call_class: message.call_class.unwrap_or_default(),
            sequence_number: number.map(u32::from),
            state: Some(state),
        }
    }
}

fn placement(answer: &api::ReserveBurstResponse) -> String {
    if answer.admitted_on.is_empty() && answer.waiting_on.is_empty() {
        return "the group is on no bearer".into();
    }
    DetailLines::default()
        .add("admitted on", answer.admitted_on.join(", "))
        .add("waiting on", answer.waiting_on.join(", "))
        .render()
}

fn parse_audience(text: &str) -> Result<(String, u32), &'static str> {
    let pair = text.split_once('=').and_then(|(id, size)| Some((id.into(), size.parse().ok()?)));
    pair.ok_or("give a bearer and a number, such as north=12")
}
