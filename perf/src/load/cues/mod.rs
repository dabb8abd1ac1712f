//! What is really sent: a scenario's [`Traffic`], as servers with manners play it.

mod call;

use std::collections::VecDeque;
use std::iter::Peekable;
use std::time::Duration;

use mbms_wire::Ssrc;

use self::call::ScriptedCall;
use super::equipment::GroupManners;
use super::scenario::Scenario;
use super::traffic::{Content, Event, Traffic};
use crate::manners::ServerManner;

const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);

/// One thing to send.
#[derive(Clone, Debug)]
pub(super) struct ScheduledSend {
    pub(super) at: Duration,
    /// The group that it is sent to.
    pub(super) group: usize,
    pub(super) what: ScheduledSendKind,
}

#[derive(Clone, Debug)]
pub(super) enum ScheduledSendKind {
    Voice(ScheduledVoice),
    /// A new floor state, in one copy or several.
    State(Vec<Vec<u8>>),
    /// DTMF or a sender report, which may go along with the voice.
    Extra(Vec<u8>),
    /// A keep-alive or a repeat, which must cause nothing.
    Noise(Vec<u8>),
    /// From the group's first listener, and due at the server.
    Request(Vec<u8>),
    /// From the server, and due at that listener.
    Answer(Vec<u8>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct ScheduledVoice {
    /// An overriding talker needs a slot of its own, so it counts as a further group: its own
    /// group's number plus the number of groups.
    pub(super) event: Event,
    pub(super) ssrc: Ssrc,
    /// Whether it ends a long pause.
    pub(super) resumes: bool,
}

impl ScheduledSend {
    /// An event as a server without manners sends it.
    pub(super) fn plain(event: Event) -> Self {
        let what = if let Content::Voice { .. } = event.content {
            ScheduledSendKind::Voice(ScheduledVoice { event, ssrc: event.talker(), resumes: false })
        } else {
            let mut state = Vec::new();
            event.write(&mut state);
            ScheduledSendKind::State(vec![state])
        };
        Self { at: event.at, group: event.group, what }
    }

    /// Hands `send` each UDP payload.
    pub(super) fn write(&self, scratch: &mut Vec<u8>, mut send: impl FnMut(&[u8])) {
        use ScheduledSendKind::{Answer, Extra, Noise, Request};
        match &self.what {
            ScheduledSendKind::Voice(ScheduledVoice { event, ssrc, .. }) => {
                event.write_as(*ssrc, scratch);
                send(scratch);
            }
            ScheduledSendKind::State(copies) => copies.iter().for_each(|copy| send(copy)),
            Extra(packet) | Noise(packet) | Request(packet) | Answer(packet) => send(packet),
        }
    }
}

/// The cues of all groups, in order of time.
pub(super) struct SendSchedule<'a> {
    traffic: Peekable<Traffic<'a>>,
    /// By group, for those whose server has manners.
    calls: Vec<Option<ScriptedCall>>,
    ready: VecDeque<ScheduledSend>,
    /// The groups that send keep-alives, each with the time of its next. The soonest is first.
    keep_alives: VecDeque<(Duration, usize)>,
}

impl<'a> SendSchedule<'a> {
    pub(super) fn new(scenario: &'a Scenario, equipment: &[GroupManners]) -> Self {
        let (groups, servers) =
            (equipment.len(), equipment.iter().map(|it| &it.server).enumerate());
        let keeping_alive = servers.clone().filter(|it| it.1.has(ServerManner::KeepAlives));
        let first = |group: usize| KEEP_ALIVE_PERIOD * group as u32 / groups as u32;
        Self {
            traffic: Traffic::new(scenario).peekable(),
            keep_alives: keeping_alive.map(|(group, _)| (first(group), group)).collect(),
            calls: servers
                .map(|(group, it)| {
                    (!it.is_empty()).then(|| ScriptedCall::new(it.clone(), group, groups))
                })
                .collect(),
            ready: VecDeque::new(),
        }
    }
}

impl Iterator for SendSchedule<'_> {
    type Item = ScheduledSend;

    fn next(&mut self) -> Option<ScheduledSend> {
        while self.ready.is_empty() {
            let next = self.traffic.peek()?.at;
            if let Some((at, group)) = self.keep_alives.pop_front_if(|(at, _)| *at < next) {
                self.keep_alives.push_back((at + KEEP_ALIVE_PERIOD, group));
                let packet = self.calls[group].as_mut().and_then(ScriptedCall::keep_alive);
                self.ready.extend(packet.map(|it| ScheduledSend {
                    at,
                    group,
                    what: ScheduledSendKind::Noise(it),
                }));
                continue;
            }
            let event @ Event { at, group, .. } = self.traffic.next()?;
            let Some(Some(call)) = self.calls.get_mut(group) else {
                return Some(ScheduledSend::plain(event));
            };
            self.ready.extend(call.play(event).map(|what| ScheduledSend { at, group, what }));
        }
        self.ready.pop_front()
    }
}
