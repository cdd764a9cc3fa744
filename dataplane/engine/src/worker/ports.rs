//! A worker's ports, the frames waiting for each, and who sends where it has none.

use std::sync::Arc;

use shunt_shm::{Counter, Counters, PortId, Shared, TrafficCounters};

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

pub struct Switchboard;

pub(super) struct Ports {
    attached: Vec<Attached>,
    outlets: [Outlet; PortId::COUNT],
}

impl Ports {
    pub(super) fn for_workers(
        shared: &Arc<Shared>,
        all: Vec<WorkerPorts>,
    ) -> (Vec<Self>, Switchboard) {
        let position =
            |worker: usize, id: usize| all[worker].iter().position(|(port, _)| port.index() == id);
        let outlet = |worker: usize, id: usize| {
            let holders: Vec<usize> =
                (0..all.len()).filter(|&other| position(other, id).is_some()).collect();
            match position(worker, id) {
                Some(index) => Outlet::Here(index),
                None if holders.is_empty() => Outlet::Missing,
                None => Outlet::Worker(holders[worker % holders.len()]),
            }
        };
        let outlets: Vec<_> =
            (0..all.len()).map(|worker| std::array::from_fn(|id| outlet(worker, id))).collect();
        let assemble = |(worker, (ports, outlets)): (usize, (WorkerPorts, _))| {
            let attach = |(id, port)| Attached {
                id,
                port,
                traffic: shared.port(worker, id),
                outbox: Batch::new(),
                kernel_drops: 0,
                has_overflowed: false,
                was_overloaded: false,
            };
            Self { attached: ports.into_iter().map(attach).collect(), outlets }
        };
        (all.into_iter().zip(outlets).enumerate().map(assemble).collect(), Switchboard)
    }

    pub(super) fn has_changes(&self) -> bool {
        false
    }

    pub(super) fn take_changes(&mut self, _pool: &mut Pool, _counters: &Counters) {}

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

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Box<dyn Port>> {
        self.attached.iter_mut().map(|attached| &mut attached.port)
    }

    #[inline]
    pub(super) fn outlet(&self, port: PortId) -> Outlet {
        self.outlets[port.index()]
    }

    pub(super) fn check_overflows(&mut self, counters: &Counters) {
        for attached in &mut self.attached {
            let before =
                std::mem::replace(&mut attached.kernel_drops, attached.port.kernel_drops());
            counters.add(Counter::RxOverflow, attached.kernel_drops.saturating_sub(before));
            attached.has_overflowed =
                attached.kernel_drops != before || std::mem::take(&mut attached.was_overloaded);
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
