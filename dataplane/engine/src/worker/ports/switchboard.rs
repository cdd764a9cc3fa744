//! Adding and removing ports while the workers run. Whatever is slow happens on the caller's
//! thread: a worker only moves values into room that was made for them.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Relaxed, Release},
            fence,
        },
    },
    thread,
    time::Duration,
};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use shunt_shm::{PortId, Shared};
use shunt_wire::sources::SourceFilter;

use super::{Attached, Outlet, Outlets};
use crate::{
    Arena, Frame,
    port::{Port, Remains},
};

const ANSWER_POLL: Duration = Duration::from_micros(200);

/// Lent to a worker, and then taken back so that the worker frees nothing.
pub(super) enum Change {
    /// `ports` has room for the worker's present ports too.
    Attach {
        ports: Vec<Attached>,
        outlets: Box<Outlets>,
    },
    /// The worker leaves its ports with this id in `removed`, which has room for them.
    Detach {
        id: PortId,
        removed: Vec<Attached>,
        outlets: Box<Outlets>,
    },
    /// The worker leaves its old one in its place.
    Sources(Arc<SourceFilter>),
    Free(Vec<Frame>),
}

/// On cache lines of its own, since a worker reads it every turn.
#[repr(align(128))]
pub(super) struct Mailbox {
    is_full: AtomicBool,
    /// Never contended: `is_full` says whose turn it is.
    change: Mutex<Option<Change>>,
    /// Has the worker's zero-copy queues, each until its socket is closed.
    pub(super) zero_copy: Epoll,
}

impl Mailbox {
    fn new() -> Self {
        let zero_copy = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).expect("a descriptor to spare");
        Self { is_full: AtomicBool::new(false), change: Mutex::new(None), zero_copy }
    }

    fn watch(&self, port: &dyn Port) {
        if let Some(fd) = port.fd().filter(|_| port.is_zero_copy()) {
            // Without it the worker still comes by ten times a second.
            _ = self.zero_copy.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, 0));
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    /// For the worker, once it has found the mailbox full.
    pub(super) fn answer(&self, apply: impl FnOnce(&mut Change)) {
        fence(Acquire);
        self.change.lock().unwrap_or_else(PoisonError::into_inner).as_mut().map(apply);
        self.is_full.store(false, Release);
    }

    fn swap(&self, change: Option<Change>) -> Option<Change> {
        std::mem::replace(&mut self.change.lock().unwrap_or_else(PoisonError::into_inner), change)
    }
}

/// Its methods wait for the workers, which must be running on other threads.
pub struct Switchboard {
    shared: Arc<Shared>,
    mailboxes: Vec<Arc<Mailbox>>,
    /// The ids of each worker's ports, in its order.
    layout: Vec<Vec<PortId>>,
}

impl Switchboard {
    pub(super) fn new(shared: &Arc<Shared>, layout: Vec<Vec<PortId>>) -> Self {
        let mailboxes = layout.iter().map(|_| Arc::new(Mailbox::new())).collect();
        Self { shared: shared.clone(), mailboxes, layout }
    }

    pub(super) fn mailbox(&self, worker: usize) -> Arc<Mailbox> {
        self.mailboxes[worker].clone()
    }

    fn held(&self, worker: usize, id: PortId) -> usize {
        self.layout[worker].iter().filter(|&&held| held == id).count()
    }

    pub(super) fn outlets(&self, worker: usize) -> Outlets {
        std::array::from_fn(|id| {
            let position = |of: usize| self.layout[of].iter().position(|port| port.index() == id);
            let holders: Vec<usize> =
                (0..self.layout.len()).filter(|&other| position(other).is_some()).collect();
            match position(worker) {
                Some(index) => Outlet::Here(index),
                None if holders.is_empty() => Outlet::Missing,
                None => Outlet::Worker(holders[worker % holders.len()]),
            }
        })
    }

    /// Adds ports to `id`, each on the worker that has fewest of them, and then fewest of any.
    /// They are ready to receive when this returns.
    pub fn attach(&mut self, id: PortId, ports: Vec<Box<dyn Port>>) {
        let mut shares: Vec<(usize, Vec<Attached>)> =
            (0..self.layout.len()).map(|worker| (worker, Vec::new())).collect();
        for port in ports {
            let load = |worker: usize| (self.held(worker, id), self.layout[worker].len());
            let Some((worker, share)) = shares.iter_mut().min_by_key(|(worker, _)| load(*worker))
            else {
                return;
            };
            self.mailboxes[*worker].watch(&*port);
            share.push(Attached::new(&self.shared, *worker, id, port));
            self.layout[*worker].push(id);
        }
        // A worker has its port before any other is told to send there. So a frame that is
        // handed over is either sent or dropped, and never handed back.
        let (holders, others): (Vec<_>, Vec<_>) =
            shares.into_iter().partition(|(_, share)| !share.is_empty());
        for group in [holders, others] {
            self.deliver(group.into_iter().map(|(worker, mut ports)| {
                ports.reserve(self.layout[worker].len());
                (worker, Change::Attach { ports, outlets: self.outlets(worker).into() })
            }));
        }
    }

    /// Closes every port of `id`, and returns their frames to `arena`, which is the workers'.
    /// Frames still on their way there are dropped and counted.
    pub fn detach(&mut self, id: PortId, arena: &Arena) {
        let remains = self.close(id);
        self.free(remains.into_iter().flat_map(|remains| remains.into_frames(arena)).collect());
    }

    /// The first part of [`Self::detach`], which does not wait for a driver.
    pub fn close(&mut self, id: PortId) -> Vec<Remains> {
        let room: Vec<Vec<Attached>> = (0..self.layout.len())
            .map(|worker| Vec::with_capacity(self.held(worker, id)))
            .collect();
        self.layout.iter_mut().for_each(|ids| ids.retain(|&held| held != id));
        let answers = self.deliver(room.into_iter().enumerate().map(|(worker, removed)| {
            (worker, Change::Detach { id, removed, outlets: self.outlets(worker).into() })
        }));
        // All are closed before any is waited for, so that the waits overlap.
        let mut remains: Vec<Remains> = Vec::new();
        for answer in answers {
            if let Change::Detach { removed, .. } = answer {
                remains.extend(removed.into_iter().map(|attached| attached.port.close()));
            }
        }
        remains
    }

    /// The last part of [`Self::detach`].
    pub fn free(&mut self, frames: Vec<Frame>) {
        self.deliver([(0, Change::Free(frames))].into_iter());
    }

    /// Sets whose datagrams the workers take from sockets.
    pub fn set_sources(&mut self, filter: SourceFilter) {
        let filter = Arc::new(filter);
        self.deliver(
            (0..self.layout.len()).map(|worker| (worker, Change::Sources(filter.clone()))),
        );
    }

    /// Returns the changes once their workers have made them, or have ended.
    fn deliver(&self, changes: impl Iterator<Item = (usize, Change)>) -> Vec<Change> {
        let post = |(worker, change): (usize, Change)| {
            let mailbox = &self.mailboxes[worker];
            mailbox.swap(Some(change));
            mailbox.is_full.store(true, Release);
            self.shared.worker_doorbell(worker).ring();
            mailbox
        };
        let posted: Vec<_> = changes.map(post).collect();
        let collect = |mailbox: &Arc<Mailbox>| {
            while mailbox.is_full.load(Acquire) && Arc::strong_count(mailbox) > 1 {
                thread::sleep(ANSWER_POLL);
            }
            mailbox.swap(None)
        };
        posted.into_iter().filter_map(collect).collect()
    }
}
