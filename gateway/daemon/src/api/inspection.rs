//! The methods that look inside a worker, to find why a group is not heard.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbms_control_api::v1 as api;
use mbms_engine::{Arrival, MAX_TAPS, Name, Subject, Time};
use mbms_wire::floor::Kind;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::Status;
use tracing::info;

use super::access::ConnectionPeer;
use super::resources::missing;
use super::shares::{FairPermit, PermitShortage};
use super::{ApiService, status};
use crate::catalog::{fields, name};
use crate::data_plane::{CaptureBuffer, PacketWorker};
use crate::settings::{ClientRights, ClientRole};
use crate::violation::Violation;

const COLLECT_EVERY: Duration = Duration::from_millis(20);
/// How long after its end a capture waits for a reader that is behind.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) type CaptureResult = Result<api::CapturedPackets, Status>;

impl ApiService {
    pub(super) async fn explain(
        &self,
        caller: ClientRights,
        group: Name,
    ) -> Result<api::Explanation, Status> {
        let resource: api::Group = self.get(caller, group.clone()).await?;
        let (registry, wanted) = (self.registry.for_pool(group.pool()), group.clone());
        let why = self.workers.ask_about(group.pool(), move |worker| {
            let engine = worker.engine();
            Some((engine.explain(&wanted, worker.now())?, engine.is_shed(&wanted)))
        });
        let (why, shed) = why.await?.flatten().ok_or_else(|| missing("group", "id", &group))?;

        let places = why.places;
        let standings = registry.read(move |registry| {
            let standings = places.into_iter().filter_map(|place| {
                let bearer = registry.catalog.bearer(&place.bearer)?.resource.clone();
                let stored = status::stored_status(&registry.catalog, &place.bearer);
                Some((bearer, stored, place))
            });
            standings.collect::<Vec<_>>()
        });
        let standings = standings.await?.into_iter().map(|(mut bearer, stored, place)| {
            self.set_bearer_status(&mut bearer, stored, &place.status);
            api::Standing {
                bearer: Some(bearer),
                in_use: place.in_use,
                audience: place.audience,
                held_back_reason: place
                    .held_back
                    .map(|(_, reason)| reason.to_string())
                    .unwrap_or_default(),
                held_back_age: place.held_back.and_then(|(age, _)| age.try_into().ok()),
            }
        });
        let floor = match why.floor {
            None => api::FloorState::Unspecified,
            Some(Kind::TAKEN) => api::FloorState::Taken,
            Some(Kind::IDLE) => api::FloorState::Idle,
            Some(_) => api::FloorState::Released,
        };
        Ok(api::Explanation {
            group: Some(api::Group { status: Some(status::group(&why.status).into()), ..resource }),
            from_server: why.from_server.map(arrival),
            from_listener: why.from_listener.map(arrival),
            from_stranger: why.from_stranger.map(arrival),
            last_drop: why.last_drop.map(|(last, _)| arrival(last)),
            last_drop_reason: why
                .last_drop
                .map(|(_, reason)| reason.to_string())
                .unwrap_or_default(),
            dropped: status::by_reason(&why.drops),
            floor: floor.into(),
            granted_party: String::from_utf8_lossy(&why.granted_party.unwrap_or_default()).into(),
            replayed: why.is_replayed,
            last_voice_age: why.last_voice.and_then(|age| age.try_into().ok()),
            standings: standings.collect(),
            receive_error: self.health.receive_problem().unwrap_or_default(),
            shed,
        })
    }

    pub(super) async fn start_capture(
        &self,
        peer: Arc<ConnectionPeer>,
        request: api::CaptureRequest,
    ) -> Result<mpsc::Receiver<CaptureResult>, Status> {
        let caller = self.access.client(&peer)?;
        caller.require(ClientRole::Writer, &request.pool)?;
        let (kind, id, subject): (_, _, fn(Name) -> Subject) = match &request.subject {
            Some(api::capture_request::Subject::Group(id)) => ("group", id, Subject::Group),
            Some(api::capture_request::Subject::Bearer(id)) => ("bearer", id, Subject::Bearer),
            None => return Err(Violation::invalid("subject", "name a group or a bearer").into()),
        };
        let name = name(&request.pool, id);
        let left = fields::or_default(&mut { request.max_packets }, 10_000);
        let left = fields::number("max_packets", left, 1..=1_000_000)?;
        let span = request.max_duration.map_or(Ok(Duration::from_secs(60)), Duration::try_from);
        let span = span.ok().filter(|span| !span.is_zero() && *span <= Duration::from_secs(3600));
        let span =
            span.ok_or_else(|| Violation::invalid("max_duration", "give a time up to an hour"))?;

        let worker = self.workers.serving(name.pool()).ok_or_else(|| missing(kind, kind, &name))?;
        let all_taken =
            || Status::resource_exhausted(format!("a worker serves {MAX_TAPS} captures; end one"));
        let place =
            self.limits.captures[worker].take(&caller).map_err(|shortage| match shortage {
                PermitShortage::AllTaken => all_taken(),
                PermitShortage::ShareTaken(own) => Status::resource_exhausted(format!(
                    "this client's share of the worker is {own} captures; end one, or wait"
                )),
            })?;
        let (owner, subject, buffer) = (Arc::new(()), subject(name.clone()), CaptureBuffer::new());
        let lease = Arc::downgrade(&owner);
        let tap = self.workers.ask(worker, |worker| worker.start_capture(subject, lease, buffer));
        let tap = tap.await?.map_err(|_| missing(kind, kind, &name))?.ok_or_else(all_taken)?;
        info!(caller = caller.name, "began to capture {kind} {name}");

        let (sender, receiver) = mpsc::channel(2);
        let capture = RunningCapture {
            api: self.clone(),
            peer,
            name,
            worker,
            tap,
            left,
            end: Instant::now() + span,
        };
        tokio::spawn(capture.run((owner, place), sender));
        Ok(receiver)
    }
}

struct RunningCapture {
    api: ApiService,
    peer: Arc<ConnectionPeer>,
    name: Name,
    worker: usize,
    tap: usize,
    /// How many more packets it may take.
    left: usize,
    end: Instant,
}

impl RunningCapture {
    async fn run(mut self, owner: (Arc<()>, FairPermit), sender: mpsc::Sender<CaptureResult>) {
        let outcome = tokio::select! {
            outcome = timeout_at(self.end + PATIENCE, self.pass_on(&sender)) => outcome,
            () = sender.closed() => Ok(Ok(())),
        };
        drop(owner);
        // If the worker is too busy for this, the next capture does it.
        let _ = self.api.workers.ask(self.worker, PacketWorker::end_abandoned_captures).await;
        let too_slow = |_| Err(Status::deadline_exceeded("the capture was read too slowly"));
        if let Err(status) = outcome.unwrap_or_else(too_slow) {
            drop(sender.send_timeout(Err(status), PATIENCE).await);
        }
    }

    async fn pass_on(&mut self, sender: &mpsc::Sender<CaptureResult>) -> Result<(), Status> {
        drop(sender.send(Ok(api::CapturedPackets::default())).await);
        let (mut buffer, tap) = (CaptureBuffer::new(), self.tap);
        while self.left > 0 {
            let next = self.end.min(Instant::now() + COLLECT_EVERY);
            sleep_until(next).await;
            // Its rights can change while it captures.
            self.api.access.client(&self.peer)?.require(ClientRole::Writer, self.name.pool())?;
            let collect = move |w: &mut PacketWorker| {
                (w.collect(tap, buffer), w.now(), w.engine().is_tapping(tap))
            };
            let (now, is_tapping);
            (buffer, now, is_tapping) = self.api.workers.ask(self.worker, collect).await?;
            let message = describe(&buffer, self.left, now);
            buffer.clear();
            self.left -= message.packets.len();
            if message != api::CapturedPackets::default() {
                drop(sender.send(Ok(message)).await);
            }
            if !is_tapping {
                return Err(Status::not_found(format!(
                    "{} has been deleted, or has moved",
                    self.name
                )));
            }
            if next == self.end {
                break;
            }
        }
        Ok(())
    }
}

fn describe(buffer: &CaptureBuffer, most: usize, now: Time) -> api::CapturedPackets {
    let wall_clock = SystemTime::now();
    let packets = buffer.packets.iter().take(most).map(|packet| api::CapturedPacket {
        time: Some((wall_clock - now.since(packet.time)).into()),
        outgoing: packet.is_outgoing,
        source: packet.from.to_string(),
        destination: packet.to.to_string(),
        payload: buffer.bytes[packet.payload.clone()].into(),
        drop_reason: packet.drop_reason.map(|reason| reason.to_string()).unwrap_or_default(),
    });
    let missed = if buffer.packets.len() < most { buffer.missed } else { 0 };
    api::CapturedPackets { packets: packets.collect(), missed }
}

fn arrival(Arrival { age, from }: Arrival) -> api::Arrival {
    api::Arrival { age: age.try_into().ok(), sender: from.to_string() }
}
