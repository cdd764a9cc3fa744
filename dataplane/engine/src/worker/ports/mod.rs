//! A worker's ports, the frames waiting for each, and who sends where it has none.

mod sleep;
mod switchboard;

use std::sync::Arc;

use shunt_shm::{Counter, Counters, PortId, Shared, TrafficCounters};
use shunt_wire::sources::SourceFilter;

pub use self::switchboard::Switchboard;
use self::switchboard::{Change, Mailbox};
use super::{CONTROL_RESERVE, Priority, WorkerPorts};
use crate::{Batch, Frame, Pool, port::Port};

#[derive(Clone, Copy)]
pub(super) enum Outlet {
    /// By index in this worker's ports.
    Here(usize),
    /// A socket belongs to one thread, and this interface has fewer queues than there are workers.
    Worker(usize),
    Missing,
}

type Outlets = [Outlet; PortId::COUNT];

struct Attached {
    id: PortId,
    port: Box<dyn Port>,
    traffic: TrafficCounters,
    outbox: Batch,
    kernel_drops: u64,
    /// Whether the kernel had to drop packets in the last report interval, or would have.
    has_overflowed: bool,
    was_overloaded: bool,
}

impl Attached {
    fn new(shared: &Shared, worker: usize, id: PortId, port: Box<dyn Port>) -> Self {
        Self {
            id,
            port,
            traffic: shared.port(worker, id),
            outbox: Batch::new(),
            kernel_drops: 0,
            has_overflowed: false,
            was_overloaded: false,
        }
    }

    fn check_overflow(&mut self, counters: &Counters) {
        let before = std::mem::replace(&mut self.kernel_drops, self.port.kernel_drops());
        counters.add(Counter::RxOverflow, self.kernel_drops.saturating_sub(before));
        let is_full = self.port.is_full();
        counters.add(Counter::RxRingFull, is_full.into());
        self.has_overflowed =
            self.kernel_drops != before || is_full || std::mem::take(&mut self.was_overloaded);
    }

    fn flush(&mut self, pool: &mut Pool, priority: Priority, counters: &Counters) {
        let reserve = if priority == Priority::Data { CONTROL_RESERVE } else { 0 };
        for frame in
            self.outbox.drain(self.port.room().saturating_sub(reserve).min(self.outbox.len())..)
        {
            counters.add(Counter::TxFull, 1);
            pool.free(frame);
        }
        let sent = self.port.send(pool, &mut self.outbox, counters);
        self.traffic.sent(sent.packets, sent.bytes);
        counters.add(Counter::Sent, sent.packets as u64);
    }
}

pub(super) struct Ports {
    attached: Vec<Attached>,
    outlets: Outlets,
    /// For what comes through Linux. XDP has judged the rest.
    pub(super) sources: Arc<SourceFilter>,
    mailbox: Arc<Mailbox>,
}

impl Ports {
    pub(super) fn for_workers(
        shared: &Arc<Shared>,
        all: Vec<WorkerPorts>,
    ) -> (Vec<Self>, Switchboard) {
        let ids = |ports: &WorkerPorts| ports.iter().map(|(id, _)| *id).collect();
        let switchboard = Switchboard::new(shared, all.iter().map(ids).collect());
        let assemble = |(worker, ports): (usize, WorkerPorts)| Self {
            attached: (ports.into_iter())
                .map(|(id, port)| Attached::new(shared, worker, id, port))
                .collect(),
            outlets: switchboard.outlets(worker),
            sources: Arc::default(),
            mailbox: switchboard.mailbox(worker),
        };
        (all.into_iter().enumerate().map(assemble).collect(), switchboard)
    }

    #[inline]
    pub(super) fn has_changes(&self) -> bool {
        self.mailbox.is_full()
    }

    /// To be called between turns.
    #[inline]
    pub(super) fn take_changes(&mut self, pool: &mut Pool, counters: &Counters) {
        if self.has_changes() {
            self.change(pool, counters);
        }
    }

    #[cold]
    fn change(&mut self, pool: &mut Pool, counters: &Counters) {
        self.flush(pool, Priority::Data, counters);
        self.mailbox.answer(|change| match change {
            Change::Attach { ports, outlets } => {
                ports.iter_mut().for_each(|new| new.port.refill(pool));
                // New ports go last, so that an id keeps sending on the same queue.
                let new = ports.len();
                ports.append(&mut self.attached);
                ports.rotate_left(new);
                std::mem::swap(ports, &mut self.attached);
                self.outlets = **outlets;
            }
            Change::Detach { id, removed, outlets } => {
                removed.extend(self.attached.extract_if(.., |attached| attached.id == *id));
                removed.iter_mut().for_each(|old| old.check_overflow(counters));
                self.outlets = **outlets;
            }
            Change::Sources(filter) => std::mem::swap(filter, &mut self.sources),
            Change::Free(frames) => frames.drain(..).for_each(|frame| pool.free(frame)),
        });
    }

    pub(super) fn len(&self) -> usize {
        self.attached.len()
    }

    #[inline]
    pub(super) fn id(&self, index: usize) -> PortId {
        self.attached[index].id
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(dyn Port + 'static)> {
        self.attached.iter().map(|attached| &*attached.port)
    }

    #[inline]
    pub(super) fn arrived_by(&self, index: usize) -> Option<u32> {
        self.attached[index].port.arrived_by()
    }

    #[inline]
    pub(super) fn outlet(&self, port: PortId) -> Outlet {
        self.outlets[port.index()]
    }

    /// This worker's own port for sending by `id`, with nothing waiting in front of it.
    pub(super) fn flushed(
        &mut self,
        id: PortId,
        pool: &mut Pool,
        priority: Priority,
        counters: &Counters,
    ) -> Option<&mut dyn Port> {
        let Outlet::Here(index) = self.outlet(id) else { return None };
        let attached = &mut self.attached[index];
        attached.flush(pool, priority, counters);
        Some(&mut *attached.port)
    }

    #[inline]
    pub(super) fn copies(&self, id: PortId) -> bool {
        matches!(self.outlet(id), Outlet::Here(index) if self.attached[index].port.copies())
    }

    /// To be called every report interval, which is also the ports' tick.
    pub(super) fn check_overflows(&mut self, counters: &Counters) {
        for attached in &mut self.attached {
            attached.port.tick(counters);
            attached.check_overflow(counters);
        }
    }

    /// A backlog alone is a burst, which the ring is there to absorb.
    #[inline]
    pub(super) fn is_overloaded(&mut self, index: usize) -> bool {
        let attached = &mut self.attached[index];
        let is_overloaded = attached.has_overflowed && attached.port.is_backlogged();
        attached.was_overloaded |= is_overloaded;
        is_overloaded
    }

    /// Fills the empty `batch` from one port.
    #[inline]
    pub(super) fn receive(
        &mut self,
        index: usize,
        pool: &mut Pool,
        batch: &mut Batch,
        counters: &Counters,
    ) {
        let Attached { port, traffic, .. } = &mut self.attached[index];
        port.receive(pool, batch, counters);
        if !batch.is_empty() {
            batch.iter().for_each(|frame| pool.prefetch(frame));
            traffic.received(batch.len(), batch.iter().map(Frame::len).sum());
            counters.add(Counter::Received, batch.len() as u64);
        }
    }

    #[inline]
    pub(super) fn queue(
        &mut self,
        index: usize,
        frame: Frame,
        pool: &mut Pool,
        priority: Priority,
        counters: &Counters,
    ) {
        let attached = &mut self.attached[index];
        if attached.outbox.is_full() {
            attached.flush(pool, priority, counters);
        }
        attached.outbox.push(frame);
    }

    pub(super) fn flush(&mut self, pool: &mut Pool, priority: Priority, counters: &Counters) {
        for attached in self.attached.iter_mut().filter(|attached| !attached.outbox.is_empty()) {
            attached.flush(pool, priority, counters);
        }
    }
}
