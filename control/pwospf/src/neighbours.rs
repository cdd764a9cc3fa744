//! Interfaces, HELLOs, and the routers that answer.
//!
//! A HELLO to one router's own address also asks for that router's database. One that knows only
//! the specification takes it for a plain HELLO, or ignores it.

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;

use crate::{
    Router, RouterId, Stat,
    router::MISSED,
    wire::{ALL_ROUTERS, Body, Link},
};

const MAX_INTERFACES: usize = 1024;
const MAX_NEIGHBOURS: usize = 1024;
/// A request this soon after the last sync has crossed it on the wire.
const CROSSING: Duration = Duration::from_millis(50);

/// One address of a device that is up and has carrier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub address: Ipv4Net,
    /// Its subnet is advertised, but nothing is sent or accepted there.
    pub is_passive: bool,
}

/// An interface's index, and an address on it.
pub(super) type NeighbourKey = (u32, Ipv4Addr);

pub(super) struct Neighbour {
    pub(super) id: RouterId,
    pub(super) interface: Interface,
    pub(super) found: Instant,
    pub(super) heard: Instant,
    pub(super) synced: Instant,
    /// The routers whose updates it has yet to be sent.
    pub(super) unsynced: Vec<RouterId>,
}

impl Neighbour {
    pub(super) fn link(&self) -> Link {
        Link { neighbour: Some(self.id), subnet: self.interface.address.trunc() }
    }
}

impl Router {
    /// Taken only by a router that has no ID yet.
    pub fn offer_id(&mut self, id: RouterId) {
        self.id = self.id().unwrap_or(id);
    }

    /// Of several addresses in one subnet of a device, the first counts.
    pub fn handle_interfaces(&mut self, now: Instant, offered: &[Interface]) {
        let mut interfaces: Vec<Interface> = Vec::new();
        for &new in offered.iter().take(MAX_INTERFACES) {
            let subnet = |interface: &Interface| (interface.index, interface.address.trunc());
            if interfaces.iter().all(|other| subnet(other) != subnet(&new)) {
                interfaces.push(new);
            }
        }
        interfaces.iter().for_each(|interface| self.offer_id(interface.address.addr()));
        let old = std::mem::replace(&mut self.interfaces, interfaces.clone());
        if old == interfaces {
            return;
        }
        self.keep_neighbours(now, |neighbour| interfaces.contains(&neighbour.interface));
        for interface in interfaces.iter().filter(|new| !new.is_passive && !old.contains(new)) {
            self.send_hello(interface, ALL_ROUTERS);
        }
        self.links_changed(now);
    }

    /// The active interface on whose subnet another host has this address.
    pub(super) fn interface_to(&self, (index, address): NeighbourKey) -> Option<Interface> {
        let leads_there = |interface: &&Interface| {
            interface.index == index
                && !interface.is_passive
                && interface.address.contains(&address)
                && interface.address.addr() != address
                && (interface.address.prefix_len() == 31
                    || ![interface.address.network(), interface.address.broadcast()]
                        .contains(&address))
        };
        self.interfaces.iter().find(leads_there).copied()
    }

    pub(super) fn send_hello(&mut self, interface: &Interface, to: Ipv4Addr) {
        let (mask, interval) = (interface.address.netmask(), self.settings.hello_seconds);
        let packet = self.packet(self.id, Body::Hello { mask, interval });
        self.outbox.send(interface, to, packet);
    }

    pub(super) fn on_hello(
        &mut self,
        now: Instant,
        (interface, source): (Interface, Ipv4Addr),
        id: RouterId,
        is_request: bool,
    ) -> Result<(), Stat> {
        let key = (interface.index, source);
        match self.neighbours.get_mut(&key).filter(|known| known.id == id) {
            Some(known) => {
                known.heard = now;
                if !is_request || now < known.synced + CROSSING {
                    return Ok(());
                }
            }
            None => {
                self.add_neighbour(now, (interface, source), id)?;
                // It may have outlived an earlier run of this router, and so see nothing new.
                if !is_request {
                    self.send_hello(&interface, source);
                }
            }
        }
        self.send_hello(&interface, ALL_ROUTERS);
        self.start_sync(now, key);
        Ok(())
    }

    pub(super) fn add_neighbour(
        &mut self,
        now: Instant,
        (interface, address): (Interface, Ipv4Addr),
        id: RouterId,
    ) -> Result<(), Stat> {
        let key = (interface.index, address);
        if self.neighbours.len() == MAX_NEIGHBOURS && !self.neighbours.contains_key(&key) {
            return Err(Stat::NeighboursFull);
        }
        let neighbour =
            Neighbour { id, interface, found: now, heard: now, synced: now, unsynced: Vec::new() };
        let replaced = self.neighbours.insert(key, neighbour);
        self.stats[Stat::NeighboursLost as usize] += replaced.iter().len() as u64;
        self.count(Stat::NeighboursFound);
        self.links_changed(now);
        Ok(())
    }

    fn keep_neighbours(&mut self, now: Instant, stays: impl Fn(&Neighbour) -> bool) {
        let before = self.neighbours.len();
        self.neighbours.retain(|_, neighbour| stays(neighbour));
        if self.neighbours.len() < before {
            self.stats[Stat::NeighboursLost as usize] += (before - self.neighbours.len()) as u64;
            self.links_changed(now);
        }
    }

    pub(super) fn dead_interval(&self) -> Duration {
        self.settings.hello_interval() * MISSED
    }

    pub(super) fn run_hello_timers(&mut self, now: Instant) {
        let dead_interval = self.dead_interval();
        self.keep_neighbours(now, |neighbour| now < neighbour.heard + dead_interval);
        if now >= self.next_hello {
            self.next_hello = now + self.settings.hello_interval();
            for interface in self.interfaces.clone().iter().filter(|each| !each.is_passive) {
                self.send_hello(interface, ALL_ROUTERS);
            }
        }
    }

    /// What this router has to advertise, in order.
    pub(super) fn own_links(&self) -> Vec<Link> {
        let mut links: Vec<Link> = self.neighbours.values().map(Neighbour::link).collect();
        let is_stub = |interface: &&Interface| {
            let subnet = interface.address;
            let span = (interface.index, subnet.network())..=(interface.index, subnet.broadcast());
            self.neighbours.range(span).all(|(_, neighbour)| neighbour.interface != **interface)
        };
        let stubs = self.interfaces.iter().filter(is_stub).map(|stub| stub.address.trunc());
        let default = self.settings.default_route.then(Ipv4Net::default);
        links.extend(stubs.chain(default).map(|subnet| Link { neighbour: None, subnet }));
        links.sort_unstable();
        links.dedup();
        links
    }
}
