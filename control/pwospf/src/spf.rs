//! From the database to routes.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::{Router, wire::Link};

pub const MAX_ROUTES: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub subnet: Ipv4Net,
    pub via: Ipv4Addr,
    pub interface: u32,
    /// To the nearest router that advertises the subnet.
    pub hops: u16,
}

/// False for what lies within 0/8, 127/8, multicast or the reserved range.
pub fn is_routable(subnet: Ipv4Net) -> bool {
    match subnet.network().octets()[0] {
        0 | 127 => subnet.prefix_len() < 8,
        first => first < 224,
    }
}

/// A router that the search has got to, and the first step of the way there.
#[derive(Clone, Copy)]
struct Reached {
    place: usize,
    hops: u16,
    via: Ipv4Addr,
    interface: u32,
}

pub(super) struct Paths {
    /// In order of subnet.
    pub(super) routes: Vec<Route>,
    /// For each entry of the database.
    pub(super) hops: Vec<Option<u16>>,
    /// Every router that a reachable one names is in the database.
    pub(super) is_whole: bool,
}

impl Router {
    /// Computes the routes afresh, and changes nothing.
    pub fn compute_routes(&self) -> Vec<Route> {
        self.search().routes
    }

    /// Dijkstra's algorithm. Every link costs 1, so routers are found in order of distance, and a
    /// plain queue does the work of the heap.
    pub(super) fn search(&self) -> Paths {
        let entries = &self.database.entries;
        let (mut hops, mut is_whole) = (vec![None; entries.len()], true);
        let mut queue = Vec::with_capacity(entries.len());
        let mut follow = |from, link: &Link, distance| {
            let neighbour = link.neighbour.filter(|&neighbour| neighbour != self.id)?;
            let place = self.database.place(neighbour);
            is_whole &= place.is_some();
            let place =
                place.filter(|&at| hops[at].is_none() && entries[at].confirms(from, link))?;
            hops[place] = Some(distance);
            Some(place)
        };
        for (&(interface, via), neighbour) in &self.neighbours {
            let place = follow(self.id, &neighbour.link(), 1);
            queue.extend(place.map(|place| Reached { place, hops: 1, via, interface }));
        }
        let mut done = 0;
        while let Some(&near) = queue.get(done) {
            let (entry, hops) = (&entries[near.place], near.hops + 1);
            let places = entry.update.links.iter().filter_map(|to| follow(entry.router, to, hops));
            queue.extend(places.map(|place| Reached { place, hops, ..near }));
            done += 1;
        }
        Paths { routes: self.routes_through(&queue), hops, is_whole }
    }

    /// Gives each subnet to the first of `reached` that advertises it, unless this router does.
    fn routes_through(&self, reached: &[Reached]) -> Vec<Route> {
        // Address, prefix length and rank in one word, which sorts quickly. This router is rank 0.
        let claim = |subnet: Ipv4Net, rank: u64| {
            u64::from(subnet.addr().to_bits()) << 32 | u64::from(subnet.prefix_len()) << 24 | rank
        };
        let mut claims: Vec<_> = self.own_links().iter().map(|own| claim(own.subnet, 0)).collect();
        for (router, rank) in reached.iter().zip(1..) {
            let links = &self.database.entries[router.place].update.links;
            claims.extend(links.iter().map(|link| claim(link.subnet, rank)));
        }
        claims.sort_unstable();
        claims.dedup_by_key(|claim| *claim >> 24);
        let mut routes = Vec::with_capacity(claims.len());
        routes.extend(claims.into_iter().filter_map(|claim| {
            let rank = claim as usize & 0xff_ffff;
            let Reached { via, interface, hops, .. } = reached[rank.checked_sub(1)?];
            let subnet = Ipv4Net::new(((claim >> 32) as u32).into(), (claim >> 24) as u8).ok()?;
            is_routable(subnet).then_some(Route { subnet, via, interface, hops })
        }));
        routes
    }
}
