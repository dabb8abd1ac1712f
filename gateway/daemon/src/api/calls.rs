//! The methods that steer a call. They go straight to the worker, and never wait for a sync.

use mbms_control_api::v1 as api;
use mbms_control_api::v1::publish_floor_request::State;
use mbms_engine::{CallState, Class, Command, CommandError, Name, Reply};
use mbms_wire::floor::{Builder, Field, Indicator, Kind};
use mbms_wire::{DropReason, Ssrc};
use tonic::Status;
use tracing::{debug, info};

use super::resources::missing;
use super::{ApiService, status};
use crate::catalog::{self, fields};
use crate::data_plane::PacketWorker;
use crate::settings::{ClientRights, ClientRole};
use crate::violation::Violation;

/// The most bearers that a group can be on.
const MAX_AUDIENCES: usize = 1024;

impl ApiService {
    pub(super) async fn reserve(
        &self,
        caller: ClientRights,
        request: api::ReserveBurstRequest,
    ) -> Result<api::ReserveBurstResponse, Status> {
        let group = catalog::name(&request.pool, &request.group);
        let command = Command::ReserveBurst(group.clone());
        let reply = self.steer(&caller, &group, |worker| worker.command(command)).await?;
        debug!(caller = caller.name, "reserved a burst for group {group}");

        let mut response = api::ReserveBurstResponse::default();
        let Reply::Reserved(placements) = reply else { return Ok(response) };
        for placement in placements {
            let list = if placement.admitted {
                &mut response.admitted_on
            } else {
                &mut response.waiting_on
            };
            list.push(placement.bearer.id().into());
        }
        Ok(response)
    }

    pub(super) async fn set_call(
        &self,
        caller: ClientRights,
        request: api::SetCallStateRequest,
    ) -> Result<api::CallState, Status> {
        let group = catalog::name(&request.pool, &request.group);
        let state = request.call_state.unwrap_or_default();
        let class = class("call_state.call_class", state.call_class)?;
        if state.audience.len() > MAX_AUDIENCES {
            let problem = "it names more bearers than a group can be on";
            return Err(Violation::invalid("call_state.audience", problem).into());
        }
        let audience =
            state.audience.iter().map(|(bearer, &size)| (Name::new(group.pool(), bearer), size));
        let unspecified = api::Delivery::Unspecified;
        let delivery = fields::choice("call_state.delivery", &mut { state.delivery }, unspecified)?;
        let delivery = (delivery != unspecified).then(|| catalog::delivery(delivery));
        let call = CallState { class, delivery, audience: audience.collect() };
        let command = Command::SetCallState(group.clone(), call);
        let name = group.clone();
        let job = move |worker: &mut PacketWorker| {
            worker.command(command).map(|_| worker.engine().group_status(&name))
        };
        let after = self.steer(&caller, &group, job).await?.unwrap_or_default().call;
        self.calls.keep(group.pool()).await;
        info!(caller = caller.name, class = ?after.class.unwrap_or_default(), "set the call state of group {group}");
        Ok(status::call_state(&after))
    }

    pub(super) async fn publish(
        &self,
        caller: ClientRights,
        request: api::PublishFloorRequest,
    ) -> Result<api::PublishFloorResponse, Status> {
        let group = catalog::name(&request.pool, &request.group);
        let message = floor_message(&request, self.workers.ssrc)?;
        let command = Command::PublishFloor { group: group.clone(), message };
        let reply = self.steer(&caller, &group, |worker| worker.command(command)).await?;
        debug!(caller = caller.name, "published a floor state for group {group}");
        let number = if let Reply::Published(number) = reply { number } else { 0 };
        Ok(api::PublishFloorResponse { sequence_number: number.into() })
    }

    pub(super) async fn end(
        &self,
        caller: ClientRights,
        request: api::EndCallRequest,
    ) -> Result<(), Status> {
        let group = catalog::name(&request.pool, &request.group);
        let command = Command::EndCall(group.clone());
        self.steer(&caller, &group, |worker| worker.command(command)).await?;
        self.calls.keep(group.pool()).await;
        info!(caller = caller.name, "ended the call of group {group}");
        Ok(())
    }

    async fn steer<T: Send + 'static>(
        &self,
        caller: &ClientRights,
        group: &Name,
        job: impl FnOnce(&mut PacketWorker) -> Result<T, CommandError> + Send + 'static,
    ) -> Result<T, Status> {
        caller.require(ClientRole::Writer, group.pool())?;
        let outcome = self.workers.ask_about(group.pool(), job).await?;
        let no_pool = || missing("pool", "pool", &catalog::pool_name(group.pool()));
        outcome.ok_or_else(no_pool)?.map_err(|error| match error {
            CommandError::UnknownGroup(group) => missing("group", "group", &group).into(),
            CommandError::UnknownBearer(bearer) => {
                let problem =
                    format!("the group is not on bearer {}", crate::violation::quoted(bearer.id()));
                Violation::missing("call_state.audience", problem).into()
            }
            CommandError::Refused(DropReason::Stopping) => Status::unavailable(error.to_string()),
            CommandError::Refused(DropReason::TooManyTalkers) => {
                Status::resource_exhausted(error.to_string())
            }
            _ => Status::failed_precondition(error.to_string()),
        })
    }
}

fn floor_message(request: &api::PublishFloorRequest, sender: Ssrc) -> Result<Vec<u8>, Violation> {
    let mut indicator = match class("call_class", request.call_class)?.unwrap_or_default() {
        Class::Normal => Indicator::NORMAL,
        Class::ImminentPeril => Indicator::IMMINENT_PERIL,
        Class::Emergency => Indicator::EMERGENCY,
    };
    let number =
        request.sequence_number.map(|number| fields::number("sequence_number", number, 0..=65_535));
    let number = number.transpose()?.map(Field::SequenceNumber);
    let ssrc = |ssrc: Option<u32>| ssrc.map(|ssrc| Field::Ssrc(Ssrc(ssrc)));
    let (kind, fields) = match &request.state {
        Some(State::Taken(taken)) => {
            if taken.multi_talker {
                indicator = indicator | Indicator::MULTI_TALKER;
            }
            let talker = user("taken.user", &taken.user)?.map(Field::GrantedParty);
            let permission = Some(Field::Permission(!taken.listen_only));
            (Kind::TAKEN, [talker, permission, number, ssrc(taken.talker_ssrc)])
        }
        Some(State::Idle(_)) => (Kind::IDLE, [number, None, None, None]),
        Some(State::Released(_)) if number.is_some() => {
            return Err(Violation::invalid("sequence_number", "a release has none; leave it out"));
        }
        Some(State::Released(released)) => {
            indicator = indicator | Indicator::MULTI_TALKER;
            let talker = user("released.user", &released.user)?.map(Field::User);
            match [talker, ssrc(released.talker_ssrc)] {
                [None, None] => {
                    let problem = "give the talker's `user` or `talker_ssrc`";
                    return Err(Violation::invalid("released", problem));
                }
                [user, ssrc] => (Kind::RELEASE_MULTI_TALKER, [user, ssrc, None, None]),
            }
        }
        None => {
            let problem = "it is required; set `taken`, `idle` or `released`";
            return Err(Violation::invalid("state", problem));
        }
    };
    let mut message = Builder::new(kind, sender);
    for field in fields.into_iter().flatten().chain([Field::Indicator(indicator)]) {
        message.field(field);
    }
    message.finish().map(Vec::from).map_err(|reason| Violation::invalid("state", reason.help()))
}

fn user<'a>(field: &str, user: &'a str) -> Result<Option<&'a [u8]>, Violation> {
    if user.len() > 255 {
        return Err(Violation::invalid(field, "an MCPTT ID is at most 255 bytes"));
    }
    Ok(Some(user.as_bytes()).filter(|user| !user.is_empty()))
}

fn class(field: &str, value: i32) -> Result<Option<Class>, Violation> {
    match api::CallClass::try_from(value) {
        Ok(api::CallClass::Unspecified) => Ok(None),
        Ok(api::CallClass::Normal) => Ok(Some(Class::Normal)),
        Ok(api::CallClass::ImminentPeril) => Ok(Some(Class::ImminentPeril)),
        Ok(api::CallClass::Emergency) => Ok(Some(Class::Emergency)),
        Err(_) => Err(fields::unknown_choice(field, value)),
    }
}
