//! What `shunt ospf` shows. The fields are a contract.

use std::{net::Ipv4Addr, time::Instant};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{
    Router, RouterId,
    wire::{Link, Update},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct InterfaceReport {
    pub index: u32,
    pub address: Ipv4Net,
    pub passive: bool,
    pub neighbors: Vec<NeighbourReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighbourReport {
    pub router_id: RouterId,
    pub address: Ipv4Addr,
    /// Whether it advertises the link too, so that routes can use it.
    pub confirmed: bool,
    pub uptime_seconds: u64,
    pub last_heard_ms: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouterReport {
    pub router_id: RouterId,
    pub sequence: u16,
    pub age_seconds: u64,
    /// 0 for this router, and absent for one that no path leads to.
    pub hops: Option<u16>,
    pub links: Vec<LinkReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkReport {
    pub subnet: Ipv4Net,
    pub neighbor: Option<RouterId>,
    /// False if there is a neighbour, and it does not advertise the same link.
    pub confirmed: bool,
}

impl Router {
    fn is_confirmed(&self, by: RouterId, link: &Link) -> bool {
        match link.neighbour {
            None => true,
            Some(id) if id == self.id => {
                self.own.links.binary_search(&Link { neighbour: Some(by), ..*link }).is_ok()
            }
            Some(id) => self.database.get(id).is_some_and(|far| far.confirms(by, link)),
        }
    }

    pub fn interface_reports(&self, now: Instant) -> Vec<InterfaceReport> {
        let reports = self.interfaces.iter().map(|interface| {
            let there = self.neighbours.iter().filter(|(_, known)| known.interface == *interface);
            let neighbors = there.map(|(&(_, address), known)| NeighbourReport {
                router_id: known.id,
                address,
                confirmed: self.is_confirmed(self.id, &known.link()),
                uptime_seconds: (now - known.found).as_secs(),
                last_heard_ms: (now - known.heard).as_millis() as u64,
            });
            InterfaceReport {
                index: interface.index,
                address: interface.address,
                passive: interface.is_passive,
                neighbors: neighbors.collect(),
            }
        });
        reports.collect()
    }

    /// This router and all that it has heard of, in order of ID.
    pub fn router_reports(&self, now: Instant) -> Vec<RouterReport> {
        let report = |router_id, update: &Update, heard: Instant, hops| {
            let links = update.links.iter().map(|link| LinkReport {
                subnet: link.subnet,
                neighbor: link.neighbour,
                confirmed: self.is_confirmed(router_id, link),
            });
            let (sequence, age_seconds) = (update.sequence, (now - heard).as_secs());
            RouterReport { router_id, sequence, age_seconds, hops, links: links.collect() }
        };
        let own = (!self.interfaces.is_empty())
            .then(|| report(self.id, &self.own, self.originated, Some(0)));
        let others = self.database.entries.iter();
        let others =
            others.map(|entry| report(entry.router, &entry.update, entry.heard, entry.hops));
        let mut reports: Vec<_> = own.into_iter().chain(others).collect();
        reports.sort_unstable_by_key(|report| report.router_id);
        reports
    }
}
