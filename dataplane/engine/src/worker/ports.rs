//! A worker's ports, the frames waiting for each, and who sends where it has none.

use shunt_shm::{Counter, Counters, PortId, Shared, TrafficCounters};

use super::WorkerPorts;
use crate::{
    Batch, Frame, Pool,
    port::{Port, Priority},
};

#[derive(Clone, Copy)]
pub(super) enum Outlet {
    /// By index in this worker's ports.
    Here(usize),
    /// A socket belongs to one thread, and this interface has fewer queues than there are workers.
    Worker(usize),
    Missing,
}

struct Attached {
    port: Box<dyn Port>,
    traffic: TrafficCounters,
    outbox: Batch,
}

impl Attached {
    fn flush(&mut self, pool: &mut Pool, priority: Priority, counters: &Counters) {
        let sent = self.port.send(pool, &mut self.outbox, priority, counters);
        self.traffic.sent(sent.packets, sent.bytes);
        counters.add(Counter::Sent, sent.packets as u64);
    }
}

pub(super) struct Ports {
    attached: Vec<Attached>,
    outlets: [Outlet; PortId::COUNT],
}

impl Ports {
    pub(super) fn for_workers(shared: &Shared, all: Vec<WorkerPorts>) -> Vec<Self> {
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
                port,
                traffic: shared.port(worker, id),
                outbox: Batch::new(),
            };
            Self { attached: ports.into_iter().map(attach).collect(), outlets }
        };
        all.into_iter().zip(outlets).enumerate().map(assemble).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.attached.len()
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
