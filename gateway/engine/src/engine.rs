//! The engine's entry points for packets and time.

use mbms_wire::{Datagram, DropReason, Ssrc};
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::context::{Alarm, BearerKey, GroupKey, Shared};
use crate::group::Group;
use crate::ports::Ports;
use crate::wheel::Wheel;
use crate::{Counters, Name, Sink, Time};

/// The bearers and groups of one worker.
#[derive(Debug)]
pub struct Engine {
    pub(crate) ports: Ports,
    pub(crate) groups: Slab<Group>,
    pub(crate) shared: Shared,
    pub(crate) group_keys: FxHashMap<Name, GroupKey>,
    pub(crate) bearer_keys: FxHashMap<Name, BearerKey>,
    pub(crate) stopping: bool,
}

impl Engine {
    /// Makes an empty engine, whose own messages carry `ssrc`.
    pub fn new(ssrc: Ssrc) -> Self {
        let shared = Shared {
            bearers: Slab::new(),
            wheel: Wheel::new(),
            counters: Counters::default(),
            ssrc,
            bursts_opened: 0,
        };
        Self {
            ports: Ports::default(),
            groups: Slab::new(),
            shared,
            group_keys: FxHashMap::default(),
            bearer_keys: FxHashMap::default(),
            stopping: false,
        }
    }

    /// Handles one datagram. The outcome is counted as well as returned.
    #[inline]
    pub fn receive(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), DropReason> {
        let group = self.ports.get(datagram.to).and_then(|key| self.groups.get_mut(key.0 as usize));
        let outcome = match group {
            None => Err(DropReason::UnknownPort),
            Some(_) if self.stopping => Err(DropReason::Stopping),
            Some(group) => group.receive(datagram, &mut self.shared.context(now, sink)),
        };
        let counters = &mut self.shared.counters;
        counters.received += 1;
        match outcome {
            Ok(()) => counters.forwarded += 1,
            Err(reason) => counters.dropped.count(reason),
        }
        outcome
    }

    /// Does all that is due by `now`.
    pub fn advance(&mut self, now: Time, sink: &mut impl Sink) {
        let cx = &mut self.shared.context(now, sink);
        while let Some((alarm, deadline)) = cx.wheel.pop(now) {
            match alarm {
                Alarm::Silence(key) | Alarm::Mapping(key) | Alarm::Replay(key) => {
                    let Some(group) = self.groups.get_mut(key.0 as usize) else { continue };
                    match alarm {
                        Alarm::Silence(_) => group.check_silence(cx),
                        Alarm::Mapping(_) => group.repeat_mapping(deadline, cx),
                        _ => group.repeat_state(deadline, cx),
                    }
                }
                Alarm::Backlog(key) => {
                    while let Some((turn, urgency)) =
                        cx.bearers.get(key).and_then(|b| b.backlog.next())
                    {
                        let Some(group) = self.groups.get_mut(turn.group.0 as usize) else { break };
                        if !group.take_turn(turn, urgency, cx) {
                            break;
                        }
                    }
                }
                Alarm::Tenure(key) => {
                    if let Some(bearer) = cx.bearers.get(key) {
                        bearer.settle(None, now, cx.wheel, &mut cx.out);
                    }
                }
            }
        }
    }

    /// When [`Engine::advance`] must next be called; `None` if only input can bring work.
    pub fn next_deadline(&self) -> Option<Time> {
        self.shared.wheel.next_deadline()
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.shared.counters
    }
}
