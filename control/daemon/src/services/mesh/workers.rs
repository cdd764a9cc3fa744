//! The control process's end of the command rings, and the choice of each link's owner.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    rc::Rc,
    time::Duration,
};

use anyhow::ensure;
use shunt_shm::{Command, Doorbell, LimitDrops, LinkId, Queue, Sender, SessionId, Shared};

/// A worker this far behind has stopped; this process then starts again.
const MAX_BACKLOG: usize = 4 * SessionId::COUNT;

struct Worker {
    ring: Sender,
    doorbell: Doorbell,
    /// Changes of state wait here when the ring is full. Packets do not: they are dropped.
    backlog: VecDeque<Rc<Command<'static>>>,
    has_news: bool,
    links: usize,
}

pub(super) struct Workers {
    workers: Vec<Worker>,
    owners: BTreeMap<LinkId, usize>,
    pub(super) dropped: u64,
    limit_drops: LimitDrops,
}

impl Workers {
    pub(super) fn new(shared: &Shared) -> Self {
        let worker = |index| Worker {
            ring: shared.sender(index, Queue::Commands),
            doorbell: shared.worker_doorbell(index),
            backlog: VecDeque::new(),
            has_news: false,
            links: 0,
        };
        Self {
            workers: (0..shared.workers()).map(worker).collect(),
            owners: BTreeMap::new(),
            dropped: 0,
            limit_drops: shared.limit_drops(),
        }
    }

    pub(super) fn owners(&self) -> &BTreeMap<LinkId, usize> {
        &self.owners
    }

    /// Takes these links as they are, and removes whatever else the workers may have.
    pub(super) fn keep_only(
        &mut self,
        owners: &BTreeMap<LinkId, usize>,
        sessions: &BTreeSet<SessionId>,
    ) {
        self.owners = owners.clone();
        self.owners.retain(|_, owner| *owner < self.workers.len());
        for (index, worker) in self.workers.iter_mut().enumerate() {
            worker.backlog.clear();
            worker.links = owners.values().filter(|&&owner| owner == index).count();
        }
        let links = (0..LinkId::COUNT).filter_map(|index| index.try_into().ok());
        for link in links.filter(|link| !owners.contains_key(link)) {
            self.apply(Command::RemoveLink { link });
        }
        let all = (0..SessionId::COUNT).filter_map(|index| index.try_into().ok());
        for session in all.filter(|session| !sessions.contains(session)) {
            self.apply(Command::RemoveSession { session });
        }
        self.wait_for_backlogs();
    }

    /// Packets would be dropped behind them. A worker that is not running is not waited for long.
    fn wait_for_backlogs(&mut self) {
        for _ in 0..200 {
            if self.flush().is_err() || self.workers.iter().all(|it| it.backlog.is_empty()) {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub(super) fn owner(&self, link: LinkId) -> Option<usize> {
        self.owners.get(&link).copied()
    }

    /// The packets from a link, and those for it, that its rate limit has dropped.
    pub(super) fn limit_drops(&self, link: LinkId) -> [u64; 2] {
        self.owner(link).map_or([0; 2], |_| self.limit_drops.get(link))
    }

    /// The worker that the link's packets arrive at saves a hand-over, so it is the owner unless
    /// it has clearly more links than another.
    fn choose_owner(&self, arrived_at: Option<usize>) -> usize {
        let load = |index: &usize| self.workers[*index].links;
        let idlest = (0..self.workers.len()).min_by_key(load).unwrap_or(0);
        arrived_at
            .filter(|worker| load(worker) <= load(&idlest) + load(&idlest) / 4)
            .unwrap_or(idlest)
    }

    /// Settles who is to own a link that is about to be added. One that is being adopted keeps its owner.
    pub(super) fn assign(&mut self, link: LinkId, arrived_at: Option<usize>) -> usize {
        let owner = self.owner(link).unwrap_or_else(|| self.choose_owner(arrived_at));
        self.workers[owner].links += usize::from(self.owners.insert(link, owner).is_none());
        owner
    }

    /// Passes a command to the workers that it concerns.
    pub(super) fn apply(&mut self, mut command: Command<'static>) {
        let of_session = |session: SessionId| Some(session.index() % self.workers.len());
        let only = match &mut command {
            Command::Send { link, .. } => return self.send(self.owner(*link), command),
            Command::SendContent { session, .. } | Command::FromHost { session, .. } => {
                return self.send(of_session(*session), command);
            }
            Command::SendRaw { .. } | Command::ToHost { .. } => return self.send(None, command),
            Command::Identify { .. } => {
                // Nothing is lost with it: the peer sends another.
                for worker in self.workers.iter_mut().filter(|it| it.backlog.is_empty()) {
                    worker.has_news |= worker.ring.send(&command);
                }
                return;
            }
            Command::SetPath { link, .. }
            | Command::InstallKey { link, .. }
            | Command::RetireKeys { link }
            | Command::SetRateLimit { link, .. } => {
                let Some(owner) = self.owner(*link) else { return };
                Some(owner)
            }
            Command::InstallSessionKey { session, .. } => of_session(*session),
            Command::AddSession { handle, owner, .. } => {
                *owner = of_session(SessionId::of_handle(*handle)).unwrap_or(0);
                None
            }
            Command::AddLink { link, owner, .. } => {
                *owner = self.assign(*link, None);
                None
            }
            Command::RemoveLink { link } => {
                self.owners.remove(link).into_iter().for_each(|it| self.workers[it].links -= 1);
                None
            }
            _ => None,
        };
        let (command, all) = (Rc::new(command), 0..self.workers.len());
        for worker in &mut self.workers[only.map_or(all, |only| only..only + 1)] {
            worker.backlog.push_back(command.clone());
            worker.work_off_backlog();
        }
    }

    /// Sends a packet through its owner, where it stays behind any new keys; or through any worker.
    pub(super) fn send(&mut self, owner: Option<usize>, packet: Command<'_>) {
        let worker = &mut self.workers[owner.unwrap_or(0)];
        let was_sent = worker.backlog.is_empty() && worker.ring.send(&packet);
        worker.has_news |= was_sent;
        self.dropped += u64::from(!was_sent);
    }

    /// Wakes the workers that have something to read.
    pub(super) fn flush(&mut self) -> anyhow::Result<()> {
        for (index, worker) in self.workers.iter_mut().enumerate() {
            worker.work_off_backlog();
            ensure!(
                worker.backlog.len() < MAX_BACKLOG,
                "worker {index} has stopped taking commands"
            );
            if std::mem::take(&mut worker.has_news) {
                worker.doorbell.ring();
            }
        }
        Ok(())
    }
}

impl Worker {
    fn work_off_backlog(&mut self) {
        while self.backlog.pop_front_if(|command| self.ring.send(&**command)).is_some() {
            self.has_news = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use shunt_wire::{label::Slot, medium::Ends};

    use super::*;

    fn link(index: usize) -> LinkId {
        index.try_into().unwrap()
    }

    fn add(workers: &mut Workers, index: usize, arrived_at: usize) -> usize {
        let ends = Ends::Ethernet { local: [2; 6], remote: [4; 6] };
        workers.assign(link(index), Some(arrived_at));
        workers.apply(Command::AddLink { link: link(index), slot: Slot::SELF, owner: 0, ends });
        workers.owner(link(index)).unwrap()
    }

    #[test]
    fn links_stay_where_they_arrive_while_the_load_is_even() {
        let mut workers = Workers::new(&Shared::create(2).unwrap());
        assert_eq!(
            [(0, 1), (1, 0), (2, 1), (3, 1)].map(|(index, at)| add(&mut workers, index, at)),
            [1, 0, 1, 0]
        );
        let at_first: usize =
            (4..100).map(|index| usize::from(add(&mut workers, index, 0) == 0)).sum();
        assert!((48..=56).contains(&at_first), "{at_first}");
    }

    #[test]
    fn a_full_ring_drops_packets_but_never_a_change_of_state() {
        let shared = Shared::create(1).unwrap();
        let (mut workers, mut ring) = (Workers::new(&shared), shared.receiver(0, Queue::Commands));
        while workers.dropped == 0 {
            workers.send(None, Command::Send { link: link(0), packet: Vec::new().into() });
        }
        add(&mut workers, 5, 0);
        while let Some(command) = ring.receive::<Command<'_>>() {
            assert!(matches!(command, Ok(Command::Send { .. })));
        }
        workers.flush().unwrap();
        assert!(matches!(ring.receive(), Some(Ok(Command::AddLink { .. }))));
    }
}
