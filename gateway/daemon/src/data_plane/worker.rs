//! The loop that joins one backend to one engine.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use crossbeam::channel::Receiver;
use mbms_engine::{
    Command, CommandError, Counters, Engine, Event, Name, Notice, Reply, Sink, Time,
};
use mbms_io::{Backend, Handler, Transmit};
use mbms_wire::{Datagram, Outgoing};

use super::Step;
use super::events::{News, Outbox};
use super::hand_over::HandOver;

const BATCH: usize = 64;
const PARCELS_PER_TURN: usize = 256;
/// The longest that a stop waits for its Unmaps.
const STOP_LIMIT: Duration = Duration::from_secs(2);

pub(super) type Job = Box<dyn FnOnce(&mut Worker) + Send>;

/// The counters of one worker, or of several.
#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// The engine's, with what was dropped before it and after it.
    pub(crate) counters: Counters,
    pub(crate) handed_over: u64,
    pub(crate) kernel_drops: u64,
}

impl Totals {
    pub(super) fn plus(mut self, other: Self) -> Self {
        self.counters.received += other.counters.received;
        self.counters.forwarded += other.counters.forwarded;
        self.counters.dropped.merge(&other.counters.dropped);
        self.counters.sent += other.counters.sent;
        self.counters.unsent.merge(&other.counters.unsent);
        self.handed_over += other.handed_over;
        self.kernel_drops += other.kernel_drops;
        self
    }
}

pub(crate) struct Worker {
    backend: Backend,
    pipeline: Pipeline,
    epoch: Instant,
    stop_by: Option<Time>,
}

/// All that a received datagram passes through.
struct Pipeline {
    /// Read once for each turn of the loop.
    now: Time,
    engine: Engine,
    hand_over: HandOver,
    events: Outbox,
}

impl Worker {
    pub(super) fn new(
        engine: Engine,
        backend: Backend,
        hand_over: HandOver,
        events: Outbox,
        epoch: Instant,
    ) -> Self {
        let pipeline = Pipeline { now: Time::ZERO, engine, hand_over, events };
        Self { backend, pipeline, epoch, stop_by: None }
    }

    /// Runs until it has been stopped and has sent its last Unmap.
    pub(super) fn run(mut self, jobs: &Receiver<Job>) -> Totals {
        let _guard = AbortOnPanic;
        loop {
            let now = Time::ZERO + self.epoch.elapsed();
            self.pipeline.now = now;
            let had_job = jobs.try_recv().map(|job| job(&mut self)).is_ok();
            let packets = self.turn();

            let deadline = self.pipeline.engine.next_deadline();
            if self.stop_by.is_some_and(|limit| deadline.is_none_or(|next| next.max(now) > limit)) {
                return self.totals();
            }
            if !had_job && packets == 0 {
                self.backend.wait(deadline.map(|deadline| deadline.since(now)));
            }
        }
    }

    pub(super) fn step(&mut self, step: Step) -> Result<(), CommandError> {
        match step {
            Step::Directory(directory) => self.pipeline.hand_over.directory = directory,
            Step::Attach(port) => self.backend.attach(port),
            Step::Command(command) => drop(self.command(command)?),
            Step::ResumedGroup(spec, last) => {
                let group = spec.name.clone();
                self.command(Command::PutGroup(spec))?;
                self.command(Command::ResumeNumbers { group, last })?;
            }
            Step::Detach(local) => self.backend.detach(local),
        }
        Ok(())
    }

    /// Begins to stop, and returns the last numbers of the groups' own counts.
    pub(super) fn stop(&mut self) -> Vec<(Name, u16)> {
        if self.command(Command::Stop).is_ok() {
            self.stop_by = Some(self.pipeline.now + STOP_LIMIT);
        }
        self.engine().own_numbers().map(|(group, number)| (group.clone(), number)).collect()
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.pipeline.engine
    }

    pub(crate) fn command(&mut self, command: Command) -> Result<Reply, CommandError> {
        let Pipeline { now, engine, events, .. } = &mut self.pipeline;
        engine.command(*now, command, &mut Exits { out: &mut self.backend, events })
    }

    /// Moves one batch of packets and does what is due. Returns how many packets came.
    fn turn(&mut self) -> usize {
        let mut packets = self.backend.receive(&mut self.pipeline);
        let Pipeline { now, engine, hand_over, events } = &mut self.pipeline;
        hand_over.announce();

        let exits = &mut Exits { out: &mut self.backend, events };
        for parcel in std::iter::from_fn(|| hand_over.collect()).take(PARCELS_PER_TURN) {
            // The engine counts the outcome.
            let _ = engine.receive(*now, parcel.datagram(), exits);
            packets += 1;
        }
        engine.advance(*now, exits);
        self.backend.flush();
        events.announce();
        packets
    }

    pub(crate) fn totals(&mut self) -> Totals {
        let mut counters = self.pipeline.engine.counters().clone();
        for early in [self.backend.dropped(), &self.pipeline.hand_over.dropped] {
            counters.received += early.total();
            counters.dropped.merge(early);
        }
        counters.sent = counters.sent.saturating_sub(self.backend.unsent().total());
        counters.unsent.merge(self.backend.unsent());
        let handed_over = self.pipeline.hand_over.handed_over;
        Totals { counters, handed_over, kernel_drops: self.backend.kernel_drops() }
    }
}

impl Handler for Pipeline {
    #[inline]
    fn datagram(&mut self, datagram: Datagram<'_>, out: &mut impl Transmit) {
        if !self.hand_over.take(datagram) {
            // The engine counts the outcome.
            let _ = self.engine.receive(
                self.now,
                datagram,
                &mut Exits { out, events: &mut self.events },
            );
        }
    }

    #[inline]
    fn batch(&mut self, datagrams: &[Datagram<'_>], out: &mut impl Transmit) {
        let exits = &mut Exits { out, events: &mut self.events };
        if self.hand_over.is_alone() {
            return self.engine.receive_batch(self.now, datagrams, exits);
        }
        for datagrams in datagrams.chunks(BATCH) {
            let own = datagrams.iter().copied().filter(|&datagram| !self.hand_over.take(datagram));
            self.engine.receive_batch(self.now, &own.collect::<ArrayVec<_, BATCH>>(), exits);
        }
    }
}

/// Where the engine's output goes.
struct Exits<'a, T> {
    out: &'a mut T,
    events: &'a mut Outbox,
}

impl<T: Transmit> Sink for Exits<'_, T> {
    #[inline]
    fn send(&mut self, packet: Outgoing<'_>) {
        self.out.send(packet);
    }

    fn event(&mut self, event: Event) {
        self.events.push(News::Burst(event));
    }

    fn notice(&mut self, notice: Notice) {
        self.events.push(News::Other(notice));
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
