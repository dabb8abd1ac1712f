//! The loop that joins one backend to one engine.

use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use mbms_engine::{
    Command, CommandError, Engine, Name, Reply, SavedCall, SavedFloor, Subject, Time,
};
use mbms_io::{Backend, SendDestination, SendFailure};
use mbms_wire::{Datagram, DropReason};

use super::capture::CaptureBuffer;
use super::events::{EventSender, WorkerEvent};
use super::gathering::WakeupCoalescer;
use super::pipeline::{DiscardingHandler, PacketPipeline, WorkerSink, WorkerTelemetry};
use super::redirect::PacketRedirector;
use super::signals::WorkerSignals;
use super::wall_clock::ClockStepDetector;
use super::{LeaseStatus, PoolMode, SessionReport, WorkerTotals, WorkerUpdate};
use crate::catalog::EngineCommand;

/// While input piles up, a turn reads so many times, or until it has so many packets. Then it
/// copies, so that a flood cannot shut out the voice that has been taken in.
const INTAKE_ROUNDS: usize = 8;
const INTAKE_PACKETS: usize = 512;
/// In a cluster a worker sleeps no longer, so that it can tell a sleep from a pause.
const PULSE: Duration = Duration::from_millis(250);
/// More than it takes to empty every queue.
const DISCARDING_TURNS: usize = 4096;
/// The longest that a worker waits to hear whether it still has its pools. Voice comes first.
const LONGEST_HOLD: Duration = Duration::from_millis(250);
const HOLD_STEP: Duration = Duration::from_millis(1);
/// The longest that a stop waits for its Unmaps.
const STOP_LIMIT: Duration = Duration::from_secs(2);

pub(super) type WorkerJob = Box<dyn FnOnce(&mut PacketWorker) + Send>;

/// A worker takes all of the urgent jobs before each turn, and one of the others.
pub(super) struct JobQueues {
    pub(super) urgent: Receiver<WorkerJob>,
    pub(super) ordinary: Receiver<WorkerJob>,
}

pub(crate) struct PacketWorker {
    backend: Backend,
    pipeline: PacketPipeline,
    epoch: Instant,
    wall_clock: ClockStepDetector,
    lease_status: Option<Arc<LeaseStatus>>,
    signals: Arc<WorkerSignals>,
    /// The last value of `unchallenged_until` that it has waited for in vain.
    waited_out: u64,
    stop_by: Option<Time>,
}

impl PacketWorker {
    pub(super) fn new(
        engine: Engine,
        backend: Backend,
        redirector: PacketRedirector,
        events: EventSender,
        epoch: Instant,
        lease_status: Option<Arc<LeaseStatus>>,
        signals: Arc<WorkerSignals>,
    ) -> Self {
        let (captures, totals) = Default::default();
        let telemetry =
            WorkerTelemetry { now: Time::ZERO, events, is_muted: false, captures, totals };
        let pipeline = PacketPipeline { engine, redirector, telemetry };
        Self {
            backend,
            pipeline,
            epoch,
            wall_clock: ClockStepDetector::new(epoch),
            lease_status,
            signals,
            waited_out: 0,
            stop_by: None,
        }
    }

    /// Runs until it has been stopped and has sent its last Unmap.
    pub(super) fn run(mut self, jobs: &JobQueues, mut gathering: WakeupCoalescer) -> WorkerTotals {
        let _guard = AbortOnPanic;
        self.backend.stay_on_this_thread();
        let mut now = self.read_clock();
        loop {
            if self.lease_status.is_some() {
                now = self.await_right_to_send(now, &jobs.urgent);
            }
            self.pipeline.telemetry.now = now;
            if let Some((clock, has_stepped)) = self.wall_clock.check(now) {
                self.pipeline.engine.set_wall_clock(clock);
                has_stepped.then(|| self.pipeline.telemetry.events.push(WorkerEvent::ClockStepped));
            }
            if let Some(lease_status) = &self.lease_status {
                let is_confirmed =
                    lease_status.may_send_unasked(self.epoch + now.since(Time::ZERO));
                self.pipeline.engine.set_confirmed(is_confirmed);
            }
            let was_due = self.pipeline.engine.next_deadline().is_some_and(|due| due <= now);
            let had_job = jobs.ordinary.try_recv().map(|job| job(&mut self)).is_ok();
            let packets = self.turn();

            let deadline = self.pipeline.engine.next_deadline();
            if self.stop_by.is_some_and(|limit| deadline.is_none_or(|next| next.max(now) > limit)) {
                return self.totals();
            }
            let is_idle = !had_job && packets == 0 && !was_due;
            let has_work =
                had_job || self.backend.is_behind() || deadline.is_some_and(|due| due <= now);
            let pause = gathering.after_turn(now, packets, has_work);
            let busy_until = (!is_idle).then(|| self.read_clock());
            if let Some(pause) = pause {
                let worked = busy_until.map_or(Duration::ZERO, |end| end.since(now));
                self.backend.pause(pause.saturating_sub(worked));
            } else if is_idle {
                let pulse = self.lease_status.as_ref().map(|_| PULSE);
                self.backend.wait(
                    deadline.map(|deadline| deadline.since(now)).into_iter().chain(pulse).min(),
                );
            }
            let end = busy_until.filter(|_| pause.is_none()).unwrap_or_else(|| self.read_clock());
            let start = std::mem::replace(&mut now, end);
            if self
                .lease_status
                .as_ref()
                .is_some_and(|lease_status| now.since(start) > lease_status.longest_pause())
            {
                self.discard_the_past(now);
            } else if let Some(busy_until) = busy_until {
                self.pipeline.telemetry.totals.note_turn(busy_until.since(start), packets);
            }
        }
    }

    /// The time of this turn of the loop.
    pub(crate) fn now(&self) -> Time {
        self.pipeline.telemetry.now
    }

    /// Starts a capture that lasts while `owner` does, and returns its tap if one is free.
    pub(crate) fn start_capture(
        &mut self,
        subject: Subject,
        owner: Weak<()>,
        buffer: CaptureBuffer,
    ) -> Result<Option<usize>, CommandError> {
        self.end_abandoned_captures();
        let Some(tap) = self.pipeline.telemetry.captures.free_tap() else { return Ok(None) };
        self.command(Command::Tap(tap, Some(subject)))?;
        self.pipeline.telemetry.captures.open(tap, owner, buffer);
        Ok(Some(tap))
    }

    /// Takes what a capture holds, and leaves it an empty one.
    pub(crate) fn collect(&mut self, tap: usize, mut empty: CaptureBuffer) -> CaptureBuffer {
        if let Some(full) = self.pipeline.telemetry.captures.buffer(tap) {
            std::mem::swap(full, &mut empty);
        }
        empty
    }

    pub(crate) fn end_abandoned_captures(&mut self) {
        while let Some(tap) = self.pipeline.telemetry.captures.close_abandoned() {
            // It fails only when the engine is stopping.
            drop(self.command(Command::Tap(tap, None)));
        }
    }

    /// The floors that have changed, and the rest of the call state of at most so many groups.
    pub(crate) fn changed_calls(
        &mut self,
        most_groups: usize,
    ) -> (Vec<(Name, Option<SavedFloor>)>, Vec<SavedCall>) {
        let engine = &mut self.pipeline.engine;
        (engine.changed_floors(), engine.changed_calls(most_groups))
    }

    pub(crate) fn restore_call(
        &mut self,
        saved: &SavedCall,
        is_takeover: bool,
    ) -> Result<(), CommandError> {
        self.with_sink(|engine, now, sink| engine.restore_call(now, saved, is_takeover, sink))
    }

    pub(super) fn receive_relayed(&mut self, datagram: Datagram<'_>) {
        // The outcome has been counted.
        let _ = self.with_sink(|engine, now, sink| engine.receive_relayed(now, datagram, sink));
    }

    pub(super) fn set_pool_mode(&mut self, pool: &str, address: IpAddr, mode: PoolMode) {
        self.pipeline.redirector.passive.set(address, mode);
        let is_passive = mode != PoolMode::Serving;
        self.muted(|it| {
            it.with_sink(|engine, now, sink| engine.stand_by(now, pool, is_passive, sink))
        });
    }

    /// A standby may have taken a pool while the heartbeats were late. Then what waits here must not
    /// go out, so the worker holds it until its node knows. Returns the time.
    #[inline]
    fn await_right_to_send(&mut self, mut now: Time, urgent: &Receiver<WorkerJob>) -> Time {
        let limit = now + LONGEST_HOLD;
        loop {
            self.signals.turns.fetch_add(1, Ordering::Relaxed);
            let until = self.signals.unchallenged_until.load(Ordering::Acquire);
            self.pipeline.telemetry.now = now;
            urgent.try_iter().for_each(|job| job(self));
            if now >= limit {
                self.waited_out = until;
            }
            if now.since(Time::ZERO).as_nanos() < until.into() || until == self.waited_out {
                return now;
            }
            std::thread::sleep(HOLD_STEP);
            now = self.read_clock();
        }
    }

    /// After a pause longer than the lease, another node has carried the calls on. All that waits
    /// here is stale.
    #[cold]
    fn discard_the_past(&mut self, now: Time) {
        self.pipeline.telemetry.now = now;
        // It fails only when the engine is stopping.
        drop(self.silently(EngineCommand::Other(Command::EndConversations)));
        let redirected = std::iter::from_fn(|| self.pipeline.redirector.collect()).count();
        let mut discard = DiscardingHandler(redirected as u64);
        for _ in 0..DISCARDING_TURNS {
            if self.backend.receive(&mut discard) == 0 {
                break;
            }
        }
        self.pipeline.redirector.dropped.add(DropReason::Paused, discard.0);
    }

    fn silently(&mut self, order: EngineCommand) -> Result<(), CommandError> {
        self.muted(|worker| worker.obey(order))
    }

    fn muted<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.pipeline.telemetry.is_muted = true;
        let outcome = work(self);
        self.pipeline.telemetry.is_muted = false;
        outcome
    }

    #[inline]
    fn with_sink<T>(
        &mut self,
        work: impl FnOnce(&mut Engine, Time, &mut WorkerSink<'_, Backend>) -> T,
    ) -> T {
        let PacketPipeline { engine, telemetry, .. } = &mut self.pipeline;
        work(engine, telemetry.now, &mut WorkerSink { out: &mut self.backend, telemetry })
    }

    fn obey(&mut self, order: EngineCommand) -> Result<(), CommandError> {
        self.with_sink(|engine, now, sink| match order {
            EngineCommand::Bearer(spec, options) => engine.put_bearer(now, spec, options, sink),
            EngineCommand::Group(spec, options) => engine.put_group(now, spec, options, sink),
            EngineCommand::Listener(spec, options) => engine.put_listener(now, spec, options, sink),
            EngineCommand::Other(command) => engine.command(now, command, sink).map(drop),
        })
    }

    fn read_clock(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }

    pub(super) fn step(&mut self, step: WorkerUpdate) -> Result<(), CommandError> {
        match step {
            WorkerUpdate::Directory(directory) => self.pipeline.redirector.directory = directory,
            WorkerUpdate::Attach(port) => self.backend.attach(port),
            WorkerUpdate::Pair(one, other) => self.backend.pair(one, other),
            WorkerUpdate::EngineCommand(order) => self.obey(order)?,
            WorkerUpdate::Silently(order) => self.silently(order)?,
            WorkerUpdate::Session(SessionReport { group, user, bearers, has_joined, .. }) => {
                self.with_sink(|engine, now, sink| {
                    engine.report_session(now, (&group, &user), &bearers, has_joined, sink)
                })?;
            }
            WorkerUpdate::ResumedGroup(put, group, last) => {
                self.obey(put)?;
                self.command(Command::ResumeNumbers { group, last })?;
            }
            WorkerUpdate::RaisedNumbers(group, last) => {
                self.pipeline.engine.raise_numbers(&group, last)?
            }
            WorkerUpdate::Detach(local) => self.backend.detach(local),
        }
        Ok(())
    }

    /// Begins to stop, and returns the last numbers of the groups' own counts.
    pub(super) fn stop(&mut self) -> Vec<(Name, u16)> {
        if self.command(Command::Stop).is_ok() {
            self.stop_by = Some(self.now() + STOP_LIMIT);
        }
        self.engine().own_numbers().map(|(group, number)| (group.clone(), number)).collect()
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.pipeline.engine
    }

    pub(crate) fn command(&mut self, command: Command) -> Result<Reply, CommandError> {
        self.with_sink(|engine, now, sink| engine.command(now, command, sink))
    }

    pub(super) fn failing_sends(&mut self) -> Vec<(SendDestination, SendFailure)> {
        self.backend.failing_sends()
    }

    pub(super) fn block_bearer(&mut self, bearer: &Name, is_blocked: bool) {
        self.pipeline.telemetry.is_muted = self.engine().is_standing_by(bearer.pool());
        // It fails only for a bearer that has just been removed.
        drop(
            self.with_sink(|engine, now, sink| engine.block_bearer(now, bearer, is_blocked, sink)),
        );
        self.pipeline.telemetry.is_muted = false;
    }

    /// Takes packets in, and does what is due. Returns how many packets came.
    fn turn(&mut self) -> usize {
        let packets = self.take_in();
        let PacketPipeline { engine, telemetry, .. } = &mut self.pipeline;
        engine.advance(telemetry.now, &mut WorkerSink { out: &mut self.backend, telemetry });
        self.backend.flush();
        telemetry.events.announce();
        self.signals.has_failing_sends.store(self.backend.has_failing_sends(), Ordering::Relaxed);
        if engine.has_unsaved_calls() {
            self.signals.has_unsaved_calls.store(true, Ordering::Relaxed);
        }
        packets
    }

    /// Reads one batch, or several while input piles up: a full queue drops without regard to rank.
    fn take_in(&mut self) -> usize {
        let mut packets = 0;
        for _ in 0..INTAKE_ROUNDS {
            packets += self.backend.receive(&mut self.pipeline);
            self.pipeline.redirector.announce();
            packets += self.pipeline.receive_redirected(&mut self.backend);
            let is_behind = self.backend.is_far_behind() || self.pipeline.redirector.is_deep();
            self.pipeline.engine.set_behind(is_behind);
            if !is_behind || packets >= INTAKE_PACKETS {
                break;
            }
        }
        packets
    }

    pub(crate) fn totals(&mut self) -> WorkerTotals {
        let mut counters = self.pipeline.engine.counters().clone();
        for early in [self.backend.dropped(), &self.pipeline.redirector.dropped] {
            counters.received += early.total();
            counters.dropped.merge(early);
        }
        counters.sent = counters.sent.saturating_sub(self.backend.unsent().total());
        counters.unsent.merge(self.backend.unsent());
        let handed_over = self.pipeline.redirector.handed_over;
        let kernel_drops = self.backend.kernel_drops();
        let through_kernel = self.backend.received_through_kernel();
        let timed = self.pipeline.telemetry.totals.clone();
        WorkerTotals { counters, handed_over, kernel_drops, through_kernel, ..timed }
    }
}

/// A worker that dies takes the process with it, so that a supervisor restarts the gateway.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
