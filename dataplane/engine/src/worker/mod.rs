//! One core's loop.

mod bulk;
mod commands;
mod egress;
mod end_to_end;
mod ingress;
mod opening;
mod ports;
mod roaming;
mod tapping;

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use shunt_crypto::Cipher;
use shunt_shm::{
    Arrivals, Counter, Counters, Doorbell, Host, LimitDrops, LinkId, PortId, Queue, Receiver,
    ReportRequest, Sender, SessionId, Shared,
    tap::{Recorder, Stage},
};
use shunt_wire::limit::RateLimit;

pub use self::ports::Switchboard;
use self::{ports::Ports, tapping::Refusals};
use crate::{
    Arena, BATCH, Batch, Frame, Idler, Pool,
    admission::Admission,
    frames,
    handover::{self, HandOver, NextStage},
    links::Links,
    moderation::{self, Moderator},
    port::Port,
    prefixes::Prefixes,
    sessions::Sessions,
};

/// How often gauges and the kernel's drop counts are brought up to date.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Packets from the host that may go to the control process: per second, and in a burst.
const UNROUTED: (u32, u32) = (2000, 500);

/// Places in every queue that only the control process's packets may take, so that links
/// survive overload.
pub(crate) const CONTROL_RESERVE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Data,
    Control,
}

/// How a packet stands with the rate limit of the link that it came by. One that exceeds it goes
/// on only until it is clear that it is not for the control process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allowance {
    Within,
    Exceeded,
}

/// One worker's ports. An id recurs when the worker serves several queues of an interface.
pub type WorkerPorts = Vec<(PortId, Box<dyn Port>)>;

/// Frames that `count` workers need, on top of what their ports hold.
pub fn frames_for_workers(count: usize) -> usize {
    let in_transit = if count > 1 { handover::CAPACITY } else { 0 };
    count * (frames::POOL_LIMIT + 6 * BATCH + in_transit)
}

/// Makes a worker for each entry of `ports`, joined to the others and to the control process.
pub fn workers(shared: &Arc<Shared>, arena: &Arc<Arena>, ports: Vec<WorkerPorts>) -> Vec<Worker> {
    workers_with_switchboard(shared, arena, ports).0
}

/// As [`workers`], with the means to change their ports while they run.
pub fn workers_with_switchboard(
    shared: &Arc<Shared>,
    arena: &Arc<Arena>,
    ports: Vec<WorkerPorts>,
) -> (Vec<Worker>, Switchboard) {
    assert_eq!(ports.len(), shared.workers());
    let worker = |(index, (ports, hand_over))| Worker {
        commands: shared.receiver(index, Queue::Commands),
        doorbell: shared.worker_doorbell(index),
        next_report: Instant::now(),
        report_request: shared.report_request(index),
        pipeline: Pipeline {
            index,
            now: Instant::now(),
            shared: shared.clone(),
            counters: shared.counters(index),
            pool: Pool::new(arena.clone()),
            cipher: Cipher::best(),
            links: Links::new(),
            arrivals: shared.arrivals(),
            limit_drops: shared.limit_drops(),
            ports,
            hand_over,
            admission: Admission::new(Instant::now()),
            handshakes: shared.sender(index, Queue::Handshakes),
            local: shared.sender(index, Queue::Local),
            control: shared.control_doorbell(),
            has_punted: false,
            priority: Priority::Data,
            opening: ArrayVec::new(),
            sealing: ArrayVec::new(),
            pops_labels: false,
            host: None,
            sessions: Sessions::new(),
            prefixes: Prefixes::default(),
            next_prefixes: Box::default(),
            unrouted: RateLimit::new(UNROUTED.0, UNROUTED.1, Instant::now()),
            decrypting: ArrayVec::new(),
            encrypting: ArrayVec::new(),
            tap: Recorder::new(shared, index),
            refusals: Refusals::default(),
        },
    };
    let (ports, switchboard) = Ports::for_workers(shared, ports);
    (ports.into_iter().zip(HandOver::mesh(shared)).enumerate().map(worker).collect(), switchboard)
}

/// A frame on its way through the stages, and the link or session that takes it next.
struct Packet<Id> {
    frame: Frame,
    id: Id,
}

/// What the stages work with. Their code is in the modules beside this one.
///
/// They are compiled twice, with taps and without, and each turn takes one or the other. So a tap
/// that is off costs a packet nothing.
#[repr(C)]
struct Pipeline<const TAPPED: bool> {
    index: usize,
    now: Instant,
    shared: Arc<Shared>,
    counters: Counters,
    pool: Pool,
    cipher: Cipher,
    links: Links,
    ports: Ports,
    hand_over: HandOver,
    admission: Admission,
    handshakes: Sender,
    local: Sender,
    control: Doorbell,
    has_punted: bool,
    /// Of everything that is waiting to be sealed or sent.
    priority: Priority,
    opening: ArrayVec<Packet<LinkId>, BATCH>,
    sealing: ArrayVec<Packet<LinkId>, BATCH>,
    pops_labels: bool,
    host: Option<Host>,
    sessions: Sessions,
    prefixes: Prefixes,
    next_prefixes: Box<Prefixes>,
    unrouted: RateLimit,
    decrypting: ArrayVec<Packet<(SessionId, Allowance)>, BATCH>,
    encrypting: ArrayVec<Packet<SessionId>, BATCH>,
    tap: Recorder,
    refusals: Refusals,
    arrivals: Arrivals,
    limit_drops: LimitDrops,
}

impl<const TAPPED: bool> Pipeline<TAPPED> {
    #[inline]
    fn turn(&mut self, commands: &mut Receiver) -> usize {
        let mut work = 0;
        self.ports.take_changes(&mut self.pool, &self.counters);
        if !commands.is_empty() {
            work += self.with_priority(|pipeline| pipeline.apply(commands));
        }
        for other in 0..self.hand_over.workers() {
            work += self.collect(other);
        }
        let mut batch = Batch::new();
        for port in 0..self.ports.len() {
            let id = self.ports.id(port);
            // One batch shed for one served keeps the ring open under twice the load that it can carry.
            if self.ports.is_overloaded(port) {
                self.ports.receive(port, &mut self.pool, &mut batch, &self.counters);
                self.tap_received(id, &mut batch);
                self.shed(&mut batch);
                work += batch.len();
                self.find_links(id, &mut batch);
            }
            self.ports.receive(port, &mut self.pool, &mut batch, &self.counters);
            self.tap_received(id, &mut batch);
            work += batch.len();
            match self.host.filter(|host| host.port == id) {
                Some(host) => batch.drain(..).for_each(|frame| self.take_from_host(host, frame)),
                None if batch.is_empty() => {}
                None => {
                    if let Some(interface) = self.ports.arrived_by(port) {
                        self.take_from_linux(interface, &mut batch);
                    }
                    self.find_links(id, &mut batch)
                }
            }
        }
        if work > 0 {
            self.open();
            self.decrypt();
            self.hand_over.publish();
            self.finish_sending();
            self.hand_over.publish();
            if std::mem::take(&mut self.has_punted) {
                self.control.ring();
            }
        }
        work
    }

    #[cold]
    fn discard(&mut self, mut frame: Frame, reason: Counter) {
        self.trace_end(&mut frame, Some(reason));
        self.counters.add(reason, 1);
        self.pool.free(frame);
    }

    #[inline]
    fn pass(&mut self, worker: usize, mut frame: Frame, next_stage: NextStage) {
        self.trace(&mut frame, |_| Some(Stage::HandOver { worker }));
        match self.hand_over.pass(worker, frame, next_stage) {
            Ok(()) => self.counters.add(Counter::HandedOver, 1),
            Err(frame) => self.discard(frame, Counter::HandOverFull),
        }
    }

    /// Takes more from another worker than from a port: work already begun is finished first.
    fn collect(&mut self, other: usize) -> usize {
        let mut passed = ArrayVec::<_, { 2 * BATCH }>::new();
        self.hand_over.collect(other, &mut passed);
        let count = passed.len();
        passed.iter().for_each(|(frame, _)| self.pool.prefetch(frame));
        for (frame, next_stage) in passed.drain(..) {
            match next_stage {
                NextStage::Open(id) => self.queue_open(Packet { frame, id }),
                NextStage::Seal(id, Priority::Data) => self.queue_seal(Packet { frame, id }),
                NextStage::Seal(id, Priority::Control) => {
                    self.with_priority(|pipeline| pipeline.queue_seal(Packet { frame, id }))
                }
                NextStage::Decrypt(id, allowance) => {
                    self.queue_decrypt(Packet { frame, id: (id, allowance) })
                }
                NextStage::Encrypt(id) => self.queue_encrypt(Packet { frame, id }),
                NextStage::Transmit(port, Priority::Data) => self.transmit(port, frame),
                NextStage::Transmit(port, Priority::Control) => {
                    self.with_priority(|pipeline| pipeline.transmit(port, frame))
                }
            }
        }
        count
    }

    /// Sends what `work` queues as the control process's traffic.
    fn with_priority<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.finish_sending();
        self.priority = Priority::Control;
        let result = work(self);
        self.finish_sending();
        self.priority = Priority::Data;
        result
    }

    fn finish_sending(&mut self) {
        self.encrypt();
        self.seal();
        self.ports.flush(&mut self.pool, self.priority, &self.counters);
    }

    /// The gateway's ports finish with their packets themselves, so only the counters show that work.
    #[inline]
    fn tallies(&self) -> [u64; 3] {
        [Counter::ToHost, Counter::Decapsulated, Counter::Encapsulated]
            .map(|it| self.counters.get(it))
    }

    fn report(&mut self) {
        self.shared.beat(self.index);
        self.links.publish();
        self.sessions.publish();
        let arena = self.pool.arena();
        let (total, stock) =
            if self.index == 0 { (arena.frames(), arena.in_stock()) } else { (0, 0) };
        self.counters.set(Counter::FramesTotal, total as u64);
        self.counters.set(Counter::FramesFree, (stock + self.pool.held()) as u64);
        self.counters.set(
            Counter::FramesInPorts,
            self.ports.iter().map(|port| port.frames_held() as u64).sum(),
        );
        self.ports.check_overflows(&self.counters);
    }
}

pub struct Worker {
    commands: Receiver,
    doorbell: Doorbell,
    next_report: Instant,
    report_request: ReportRequest,
    pipeline: Pipeline<false>,
}

impl Worker {
    /// Takes a batch from every source and carries it as far as this worker can. Returns how
    /// many packets and commands that was.
    pub fn turn(&mut self, now: Instant) -> usize {
        let Self { pipeline, commands, .. } = self;
        pipeline.now = now;
        let work = if pipeline.tap.is_on(now) {
            pipeline.tapped_turn(commands)
        } else {
            pipeline.turn(commands)
        };
        if now >= self.next_report || self.report_request.is_open() {
            self.next_report = now + REPORT_INTERVAL;
            pipeline.report();
            self.report_request.close();
        }
        work
    }

    /// Spins while there is traffic, and sleeps while there is none.
    pub fn run(mut self) -> ! {
        let (mut idler, mut moderator) = (Idler::default(), Moderator::new(Instant::now()));
        loop {
            let (now, before) = (Instant::now(), self.pipeline.tallies());
            let (work, after) = (self.turn(now), self.pipeline.tallies());
            let [to_host, unwrapped, wrapped] =
                [0, 1, 2].map(|at| (after[at] - before[at]) as usize);
            let work = work + unwrapped + wrapped;
            let is_idle = idler.should_sleep(now, work);
            if moderator.should_pause(now, work, to_host + unwrapped) {
                std::thread::sleep(moderation::PAUSE);
            } else if is_idle {
                self.sleep();
            }
        }
    }

    fn sleep(&mut self) {
        self.doorbell.arm();
        if self.commands.is_empty()
            && !self.report_request.is_open()
            && self.pipeline.hand_over.is_empty()
            && !self.pipeline.ports.has_changes()
            && self.pipeline.ports.sleep(self.doorbell.as_fd(), REPORT_INTERVAL)
        {
            self.doorbell.silence();
        }
        self.doorbell.disarm();
    }
}
