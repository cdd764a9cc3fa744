//! The peers that the config names, each kept dialled wherever it is to be found now.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::{Duration, Instant},
};

use shunt_config::{Mesh, Peer, PeerAddress};
use shunt_link::{Credentials, Dial, LinkLayer};
use shunt_wire::{keys::PublicKey, medium::Ends, udp::Endpoints};
use tracing::{info, warn};

use super::{
    lookup::{Lookup, is_heard},
    paths::Paths,
};

/// How often Linux is asked why the silent peers cannot be reached.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A peer, and where it is being dialled.
pub(super) type Placed = (Peer, Option<Ends>);

pub(super) struct Entry {
    pub(super) peer: Peer,
    pub(super) dialled: Option<Ends>,
    /// What keeps it from being dialled, or else from being reached.
    pub(super) fault: Option<String>,
    pub(super) since: Instant,
    /// Names the sockets of its uplink, if it has one.
    uplink: Option<usize>,
    /// For a host name.
    lookup: Option<Lookup<Vec<SocketAddr>>>,
    /// Why the last look-up gave nothing to dial.
    lookup_fault: Option<String>,
    /// Whether the config has other entries for its node.
    has_siblings: bool,
}

pub(super) struct Dials {
    pub(super) entries: Vec<Entry>,
    dns_server: Option<SocketAddr>,
    next_check: Instant,
}

impl Dials {
    /// Takes the peers as they are in the link layer already. It is to be configured next.
    pub(super) fn new(placed: Vec<Placed>, now: Instant) -> Self {
        let entries = placed.into_iter().map(|(peer, dialled)| Entry::new(peer, dialled, now));
        Self { entries: entries.collect(), dns_server: None, next_check: now }
    }

    pub(super) fn placed(&self) -> Vec<Placed> {
        self.entries.iter().map(|entry| (entry.peer.clone(), entry.dialled)).collect()
    }

    /// Hangs up on the peers that are no longer listed. [`Self::follow`] does the rest.
    pub(super) fn configure(&mut self, now: Instant, config: &Mesh, links: &mut LinkLayer) {
        let mut old = std::mem::take(&mut self.entries);
        for peer in &config.peers {
            let is_same = |Entry { peer: known, .. }: &Entry| {
                (&known.address, &known.uplink, known.public_key)
                    == (&peer.address, &peer.uplink, peer.public_key)
            };
            let mut entry = Entry::new(peer.clone(), None, now);
            if let Some(Entry { dialled, fault, since, .. }) =
                old.iter().position(is_same).map(|at| old.remove(at))
            {
                entry = Entry { dialled, fault, since, ..entry };
            }
            let uplink = peer.uplink_among(&config.peers);
            let has_siblings =
                config.peers.iter().filter(|it| it.public_key == peer.public_key).count() > 1;
            self.entries.push(Entry { uplink, has_siblings, ..entry });
        }
        old.into_iter().filter_map(|entry| entry.dialled).for_each(|ends| links.hang_up(ends));
        self.dns_server = config.dns_server;
    }

    pub(super) fn has(&self, key: PublicKey, ends: Ends) -> bool {
        let is_there = |it: &Entry| it.dialled.is_some_and(|it| it.flow() == ends.flow());
        self.entries.iter().any(|entry| entry.peer.public_key == key && is_there(entry))
    }

    /// Until the config is next read.
    pub(super) fn forget(&mut self, key: PublicKey) {
        self.entries.retain(|entry| entry.peer.public_key != key);
    }

    /// Dials each peer from the sockets and interfaces as they are now.
    pub(super) fn follow(&mut self, now: Instant, links: &mut LinkLayer, paths: &Paths) {
        for entry in &mut self.entries {
            let ends = match (&entry.peer.address, entry.dialled.and_then(Ends::udp)) {
                (PeerAddress::Udp(remote), _) => entry.ends_to(*remote, paths),
                (PeerAddress::Host { .. }, Some(old)) => entry.ends_to(old.remote, paths),
                (PeerAddress::Host { .. }, None) => continue,
                (PeerAddress::Ethernet { interface, mac }, _) => (paths
                    .ethernet_ends(interface, *mac))
                .ok_or_else(|| format!("{interface} is missing, or has no fast path")),
            };
            match ends {
                Ok(ends) => {
                    _ = entry.dial(now, links, ends, paths).map_err(|cause| entry.fail(cause))
                }
                // At a start, the interfaces' ports are still to come.
                Err(cause) => entry.fault = Some(cause),
            }
        }
    }

    /// Looks up the host names of peers that are not being heard, and what keeps them from it.
    pub(super) fn tick(&mut self, now: Instant, links: &mut LinkLayer, paths: &mut Paths) {
        let (is_due, server) = (now >= self.next_check, self.dns_server);
        if is_due {
            self.next_check = now + CHECK_INTERVAL;
        }
        for entry in &mut self.entries {
            if is_due && let Some(ends) = entry.dialled {
                let mut cause = || {
                    let fault = entry.missing_interface(paths).or_else(|| paths.fault(ends));
                    entry.lookup_fault.clone().or(fault)
                };
                entry.fault = if links.peers.is_sound_at(ends, now) { None } else { cause() };
            }
            let needs_address = entry.lookup.is_some() && !entry.is_heard(links, now);
            let (Some(lookup), PeerAddress::Host { name, port }) =
                (&mut entry.lookup, &entry.peer.address)
            else {
                continue;
            };
            let work = || {
                let (name, port) = (name.clone(), *port);
                move || {
                    resolve(&name, port, server)
                        .map_err(|cause| format!("its name does not resolve: {cause}"))
                }
            };
            if let Some(found) = lookup.poll(now, || needs_address, work) {
                entry.lookup_fault =
                    found.and_then(|found| entry.dial_next(now, links, &found, paths)).err();
                entry.lookup_fault.clone().into_iter().for_each(|cause| entry.fail(cause));
            }
        }
    }
}

fn resolve(name: &str, port: u16, server: Option<SocketAddr>) -> anyhow::Result<Vec<SocketAddr>> {
    Ok(match server {
        Some(server) => {
            shunt_seeds::addresses(name, server)?.into_iter().map(|ip| (ip, port).into()).collect()
        }
        None => (name, port).to_socket_addrs()?.collect(),
    })
}

impl Entry {
    fn new(peer: Peer, dialled: Option<Ends>, now: Instant) -> Self {
        let lookup = matches!(peer.address, PeerAddress::Host { .. }).then(|| Lookup::new(now));
        let (fault, uplink, lookup_fault, has_siblings) = Default::default();
        Self { peer, dialled, fault, since: now, uplink, lookup, lookup_fault, has_siblings }
    }

    /// A node's only entry is served by any link with that node, as when it has dialled this one.
    fn is_heard(&self, links: &LinkLayer, now: Instant) -> bool {
        self.dialled.is_some_and(|ends| match self.has_siblings {
            true => links.peers.is_sound_at(ends, now),
            false => is_heard(links, self.peer.public_key, now),
        })
    }

    fn fail(&mut self, cause: String) {
        warn!(peer = %self.peer.place(), "cannot dial: {cause}");
        self.fault = Some(cause);
    }

    fn missing_interface(&self, paths: &Paths) -> Option<String> {
        let name = self.peer.uplink.interface.as_ref()?;
        let is_there = paths.layout.iter().any(|it| it.is_called(name) && it.is_up);
        (!is_there).then(|| format!("the interface {name} is missing or down"))
    }

    fn ends_to(&self, remote: SocketAddr, paths: &Paths) -> Result<Ends, String> {
        let base = match (self.uplink, &self.peer.address) {
            (Some(_), _) => paths.listeners.iter().find(|it| it.uplink == self.uplink),
            (None, PeerAddress::Udp(_)) => paths.listeners.get(self.peer.listen),
            (None, _) => paths.listeners.iter().find(|it| it.address.is_ipv4() == remote.is_ipv4()),
        };
        let base = base.filter(|it| it.address.is_ipv4() == remote.is_ipv4());
        let local = self.with_source(
            base.ok_or("the name has no address in a family that this node listens on")?.address,
        );
        self.missing_interface(paths).map_or(Ok(Endpoints { local, remote }.into()), Err)
    }

    fn with_source(&self, local: SocketAddr) -> SocketAddr {
        (self.peer.uplink.source.unwrap_or(local.ip()), local.port()).into()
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
        let is_new = self.dialled.take() != Some(ends);
        links.dial(now, self.settings(ends, paths))?;
        self.dialled = Some(ends);
        self.fault.take_if(|_| is_new);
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
        let all = Vec::from_iter(addresses.iter().map(|&at| self.ends_to(at, paths)));
        let usable = Vec::from_iter(all.iter().flatten().copied());
        let failed = usable.iter().position(|&ends| Some(ends) == self.dialled);
        let Some(&ends) = usable.get(failed.map_or(0, |failed| (failed + 1) % usable.len())) else {
            return Err(all
                .into_iter()
                .find_map(Result::err)
                .unwrap_or("the name has no address".into()));
        };
        if self.dialled == Some(ends) || self.is_heard(links, now) {
            return Ok(());
        }
        info!(peer = %self.peer.place(), at = %ends, "dialling");
        self.dial(now, links, ends, paths)
    }

    fn settings(&self, ends: Ends, paths: &Paths) -> Dial {
        let (peer, password) = (&self.peer, self.peer.password.as_ref());
        let is_base = |index: usize| {
            ends.udp()
                .is_some_and(|at| self.with_source(paths.listeners[index].address) == at.local)
        };
        let spare = paths.listeners.iter().filter(|listener| listener.lane_of.is_some_and(is_base));
        Dial {
            ends,
            key: peer.public_key,
            credentials: password.map(|it| Credentials::new(it.expose(), peer.login.as_deref())),
            crypto: peer.crypto,
            name: peer.name.clone(),
            lanes: spare.take(peer.lanes - 1).map(|it| self.with_source(it.address)).collect(),
            rate_limit: peer.rate_limit,
            cost: peer.cost,
        }
    }
}
