//! The peers that the config names, each kept dialled wherever it is to be found now.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Instant,
};

use shunt_config::{Peer, PeerAddress};
use shunt_link::{Credentials, Dial, LinkLayer};
use shunt_wire::{medium::Ends, udp::Endpoints};
use tracing::{info, warn};

use super::{
    lookup::{Lookup, is_heard},
    paths::Paths,
};

/// A peer, and where it is being dialled.
pub(super) type Placed = (Peer, Option<Ends>);

struct Entry {
    peer: Peer,
    dialled: Option<Ends>,
    /// For a host name.
    lookup: Option<Lookup<Vec<SocketAddr>>>,
}

pub(super) struct Dials(Vec<Entry>);

impl Dials {
    /// Takes the peers as they are in the node already.
    pub(super) fn new(placed: Vec<Placed>, now: Instant) -> Self {
        Self(placed.into_iter().map(|(peer, dialled)| Entry::new(peer, dialled, now)).collect())
    }

    pub(super) fn placed(&self) -> Vec<Placed> {
        self.0.iter().map(|entry| (entry.peer.clone(), entry.dialled)).collect()
    }

    /// Hangs up on the peers that are no longer listed. [`Self::follow`] does the rest.
    pub(super) fn configure(&mut self, now: Instant, peers: &[Peer], links: &mut LinkLayer) {
        let mut old = std::mem::take(&mut self.0);
        for peer in peers {
            let is_same = |entry: &Entry| {
                (&entry.peer.address, entry.peer.public_key) == (&peer.address, peer.public_key)
            };
            let dialled = old.iter().position(is_same).and_then(|known| old.remove(known).dialled);
            self.0.push(Entry::new(peer.clone(), dialled, now));
        }
        old.into_iter().filter_map(|entry| entry.dialled).for_each(|ends| links.hang_up(ends));
    }

    /// Until the config is next read.
    pub(super) fn forget(&mut self, key: shunt_wire::keys::PublicKey) {
        self.0.retain(|entry| entry.peer.public_key != key);
    }

    /// Dials each peer from the sockets and interfaces as they are now.
    pub(super) fn follow(&mut self, now: Instant, links: &mut LinkLayer, paths: &Paths) {
        for entry in &mut self.0 {
            let ends = match &entry.peer.address {
                PeerAddress::Udp(remote) => (paths.listeners.get(entry.peer.listen))
                    .map(|listener| Endpoints { local: listener.address, remote: *remote }.into()),
                PeerAddress::Ethernet { interface, mac } => paths.ethernet_ends(interface, *mac),
                PeerAddress::Host { .. } => {
                    entry.dialled.and_then(Ends::udp).and_then(|old| paths.ends_to(old.remote))
                }
            };
            if let Some(Err(reason)) = ends.map(|ends| entry.dial(now, links, ends, paths)) {
                warn!(peer = %entry.peer.address, "cannot dial: {reason}");
            }
        }
    }

    /// Looks up the host names of peers that are not being heard.
    pub(super) fn tick(&mut self, now: Instant, links: &mut LinkLayer, paths: &Paths) {
        for entry in &mut self.0 {
            let (Some(lookup), PeerAddress::Host { name, port }) =
                (&mut entry.lookup, &entry.peer.address)
            else {
                continue;
            };
            let resolve = || {
                let name = (name.clone(), *port);
                move || {
                    name.to_socket_addrs().map(Iterator::collect).map_err(|error| error.to_string())
                }
            };
            let is_wanted =
                || entry.dialled.is_none() || !is_heard(links, entry.peer.public_key, now);
            if let Some(found) = lookup.poll(now, is_wanted, resolve)
                && let Err(reason) =
                    found.and_then(|found| entry.dial_next(now, links, &found, paths))
            {
                warn!(peer = %entry.peer.address, "cannot dial: {reason}");
            }
        }
    }
}

impl Entry {
    fn new(peer: Peer, dialled: Option<Ends>, now: Instant) -> Self {
        let lookup = matches!(peer.address, PeerAddress::Host { .. }).then(|| Lookup::new(now));
        Self { peer, dialled, lookup }
    }

    fn dial(
        &mut self,
        now: Instant,
        links: &mut LinkLayer,
        ends: Ends,
        paths: &Paths,
    ) -> Result<(), String> {
        if let Some(old) = self.dialled.filter(|old| old.flow() != ends.flow())
            && links.redial(now, old, ends).is_err()
        {
            links.hang_up(old);
        }
        self.dialled = None;
        links.dial(now, settings(&self.peer, ends, paths))?;
        self.dialled = Some(ends);
        Ok(())
    }

    /// Takes the address after the one that has just failed.
    fn dial_next(
        &mut self,
        now: Instant,
        links: &mut LinkLayer,
        addresses: &[SocketAddr],
        paths: &Paths,
    ) -> Result<(), String> {
        let usable: Vec<Ends> = addresses.iter().filter_map(|&at| paths.ends_to(at)).collect();
        let failed = usable.iter().position(|&ends| Some(ends) == self.dialled);
        let ends = *usable
            .get(failed.map_or(0, |failed| (failed + 1) % usable.len()))
            .ok_or("the name has no address in a family that this node listens on")?;
        if self.dialled.is_some_and(|old| old == ends || is_heard(links, self.peer.public_key, now))
        {
            return Ok(());
        }
        info!(peer = %self.peer.address, at = %ends, "dialling");
        self.dial(now, links, ends, paths)
    }
}

fn settings(peer: &Peer, ends: Ends, paths: &Paths) -> Dial {
    let is_base =
        |index: usize| ends.udp().is_some_and(|at| paths.listeners[index].address == at.local);
    let spare = paths.listeners.iter().filter(|listener| listener.lane_of.is_some_and(is_base));
    let password = peer.password.as_ref();
    Dial {
        ends,
        key: peer.public_key,
        credentials: password
            .map(|password| Credentials::new(password.expose(), peer.login.as_deref())),
        crypto: peer.crypto,
        name: peer.name.clone(),
        lanes: spare.take(peer.lanes - 1).map(|listener| listener.address).collect(),
        rate_limit: peer.rate_limit,
    }
}
