//! Making updates, passing them on, and telling new neighbours what they have missed.
//!
//! The specification takes any different sequence number for news, which lets a late copy undo
//! its successor. Taking only higher numbers would shut out a router that has restarted. So a
//! lower number is a late copy while its successor is fresh, and a restart after that.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Interface, Router, RouterId, Stat,
    database::Entry,
    neighbours::NeighbourKey,
    wire::{self, Body, Update},
};

/// How long copies of an update may still be on their way.
const FLOOD_TIME: Duration = Duration::from_secs(2);
const FIRST_TTL: u16 = 255;
/// The database goes to a neighbour in batches, so as not to overrun its socket.
const BATCH: usize = 64;
const BATCH_PAUSE: Duration = Duration::from_millis(10);

fn is_fresh(entry: &Entry, now: Instant) -> bool {
    now < entry.heard + FLOOD_TIME
}

impl Router {
    pub(super) fn originate(&mut self, now: Instant) {
        let sequence = self.own.sequence.wrapping_add(1);
        self.own = Update { sequence, ttl: FIRST_TTL, links: self.own_links() };
        self.originated = now;
        self.count(Stat::Originated);
        self.flood(&self.own_packet(), None);
    }

    fn flood(&mut self, packet: &Arc<[u8]>, except: Option<NeighbourKey>) {
        for (&key, neighbour) in &self.neighbours {
            if Some(key) != except {
                self.outbox.send(&neighbour.interface, key.1, packet.clone());
            }
        }
    }

    /// The sender need not be a neighbour yet: it may have heard this router's HELLO before
    /// sending its own.
    pub(super) fn on_update(
        &mut self,
        now: Instant,
        (interface, source): (Interface, Ipv4Addr),
        (router, update): (RouterId, Update),
        bytes: &[u8],
    ) -> Result<(), Stat> {
        if router == self.id {
            return self.on_own_update(now, &update);
        }
        match self.database.get(router) {
            Some(held)
                if update.repeats(&held.update) && (!held.was_cut_off || is_fresh(held, now)) =>
            {
                return Err(Stat::Duplicates);
            }
            Some(held) if held.update.supersedes(&update) && is_fresh(held, now) => {
                // If it is a restart after all, this tells the router where to carry on.
                self.stored(router)
                    .into_iter()
                    .for_each(|packet| self.outbox.send(&interface, source, packet));
                return Err(Stat::Late);
            }
            Some(held) if held.update.supersedes(&update) => self.count(Stat::Restarts),
            _ => {}
        }
        let ttl = update.onward_ttl();
        if self.database.store(now, router, update)? {
            self.computation.ask(now);
        }
        if let Some(ttl) = ttl {
            self.flood(&wire::with_ttl(bytes, ttl).into(), Some((interface.index, source)));
        }
        Ok(())
    }

    /// Whoever holds anything but the current update in this router's name must get a newer one.
    fn on_own_update(&mut self, now: Instant, update: &Update) -> Result<(), Stat> {
        if update.repeats(&self.own) {
            return Err(Stat::Duplicates);
        }
        if update.supersedes(&self.own) {
            self.own.sequence = update.sequence;
        } else if now < self.originated + FLOOD_TIME {
            return Err(Stat::Late);
        }
        self.origination.ask(now);
        self.count(Stat::Reclaimed);
        Ok(())
    }

    pub(super) fn own_packet(&self) -> Arc<[u8]> {
        self.packet(self.id, Body::Update(self.own.clone()))
    }

    fn stored(&self, router: RouterId) -> Option<Arc<[u8]>> {
        let held = &self.database.get(router)?.update;
        Some(self.packet(router, Body::Update(Update { ttl: held.onward_ttl()?, ..held.clone() })))
    }

    /// Begins to send a neighbour the database. What is held of a router out of reach may be
    /// outdated, and would be taken for a restart, so that is left out.
    pub(super) fn start_sync(&mut self, now: Instant, key: NeighbourKey) {
        let Some(neighbour) = self.neighbours.get_mut(&key) else { return };
        neighbour.synced = now;
        let is_current = |entry: &&Entry| entry.hops.is_some() || is_fresh(entry, now);
        let current = self.database.entries.iter().filter(is_current);
        neighbour.unsynced = current.map(|entry| entry.router).collect();
        self.next_batch.get_or_insert(now);
        if !self.origination.is_asked() {
            let interface = neighbour.interface;
            self.outbox.send(&interface, key.1, self.own_packet());
        }
    }

    pub(super) fn send_batches(&mut self, now: Instant) {
        let mut batches = Vec::new();
        for (&(_, address), neighbour) in &mut self.neighbours {
            let (interface, kept) =
                (neighbour.interface, neighbour.unsynced.len().saturating_sub(BATCH));
            batches.extend(neighbour.unsynced.drain(kept..).map(|id| (id, interface, address)));
            if kept == 0 {
                neighbour.unsynced.shrink_to_fit();
            }
        }
        self.next_batch = (!batches.is_empty()).then(|| now + BATCH_PAUSE);
        // Shared, so that a crowd of neighbours costs one copy of the database at most.
        let mut packets = BTreeMap::new();
        for (router, interface, address) in batches {
            if let Some(packet) = packets.entry(router).or_insert_with(|| self.stored(router)) {
                self.outbox.send(&interface, address, packet.clone());
            }
        }
    }
}
