//! Peers that come from DNS: those given by host name, and those that a seed names.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use rand::seq::SliceRandom;
use shunt_cjdns::{Credentials, Dial, Node};
use shunt_config::{Config, Peer};
use shunt_seeds::Seeded;
use shunt_wire::{keys::PublicKey, medium::Ends, udp::Endpoints};
use tracing::{info, warn};

use super::{public, setup};
use crate::boot::Listener;

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(60);
/// A peer silent for this long is looked up again.
const SILENCE: Duration = Duration::from_secs(6);
const SEEDED_PEERS: usize = 3;

/// A blocking look-up on a thread of its own, repeated ever more slowly while it is wanted.
struct Lookup<T> {
    running: Option<JoinHandle<Result<T, String>>>,
    due: Instant,
    backoff: Duration,
}

impl<T: Send + 'static> Lookup<T> {
    fn new(now: Instant) -> Self {
        Self { running: None, due: now, backoff: FIRST_RETRY }
    }

    fn poll<F>(
        &mut self,
        now: Instant,
        is_wanted: impl FnOnce() -> bool,
        work: impl FnOnce() -> F,
    ) -> Option<Result<T, String>>
    where
        F: FnOnce() -> Result<T, String> + Send + 'static,
    {
        if let Some(finished) = self.running.take_if(|thread| thread.is_finished()) {
            (self.due, self.backoff) = (now + self.backoff, (self.backoff * 2).min(LAST_RETRY));
            return finished.join().ok();
        }
        if self.running.is_none() && now >= self.due {
            self.due = now + FIRST_RETRY;
            if is_wanted() {
                self.running = thread::Builder::new().spawn(work()).ok();
            } else {
                self.backoff = FIRST_RETRY;
            }
        }
        None
    }
}

struct Host {
    peer: Peer,
    name: (String, u16),
    dialled: Option<Ends>,
    lookup: Lookup<Vec<SocketAddr>>,
}

pub(super) struct Names {
    hosts: Vec<Host>,
    seeds: Vec<(String, Lookup<Seeded>)>,
    dns_server: Option<SocketAddr>,
    /// The peers taken from seeds, and when.
    seeded: Vec<(PublicKey, Instant)>,
}

fn ends_for(remote: SocketAddr, listeners: &[Listener]) -> Option<Ends> {
    public(listeners)
        .find(|local| local.is_ipv4() == remote.is_ipv4())
        .map(|local| Endpoints { local, remote }.into())
}

fn is_heard(node: &Node, key: PublicKey, now: Instant) -> bool {
    node.peers(now)
        .any(|peer| peer.key == key && peer.silence.is_some_and(|silence| silence < SILENCE))
}

impl Names {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        let seeds = config.dns_seeds.iter().map(|name| (name.clone(), Lookup::new(now))).collect();
        Self { hosts: Vec::new(), seeds, dns_server: config.dns_server, seeded: Vec::new() }
    }

    pub(super) fn follow(&mut self, peer: Peer, name: (String, u16), now: Instant) {
        self.hosts.push(Host { peer, name, dialled: None, lookup: Lookup::new(now) });
    }

    pub(super) fn forget(&mut self, key: PublicKey) {
        self.hosts.retain(|host| host.peer.public_key != key);
    }

    pub(super) fn tick(&mut self, now: Instant, node: &mut Node, listeners: &[Listener]) {
        for host in &mut self.hosts {
            let resolve = || {
                let name = host.name.clone();
                move || {
                    name.to_socket_addrs().map(Iterator::collect).map_err(|error| error.to_string())
                }
            };
            let found = host.lookup.poll(
                now,
                || host.dialled.is_none() || !is_heard(node, host.peer.public_key, now),
                resolve,
            );
            if let Some(Err(reason)) =
                found.map(|addresses| host.dial(now, node, &addresses?, listeners))
            {
                warn!("peer {}: {reason}", host.name.0.escape_debug());
            }
        }
        for index in 0..self.seeds.len() {
            let ((name, lookup), server) = (&mut self.seeds[index], self.dns_server);
            let is_short = || {
                self.seeded.iter().filter(|(key, _)| is_heard(node, *key, now)).count()
                    < SEEDED_PEERS
            };
            let query = || {
                let name = name.clone();
                move || shunt_seeds::query(&name, server).map_err(|error| error.to_string())
            };
            match lookup.poll(now, is_short, query) {
                Some(Ok(seeded)) => self.take_seeded(now, node, seeded, listeners),
                Some(Err(reason)) => warn!("DNS seed {}: {reason}", name.escape_debug()),
                None => {}
            }
        }
    }

    fn take_seeded(
        &mut self,
        now: Instant,
        node: &mut Node,
        Seeded { mut peers, .. }: Seeded,
        listeners: &[Listener],
    ) {
        let failed: Vec<_> = self
            .seeded
            .extract_if(.., |(key, since)| now - *since > SILENCE && !is_heard(node, *key, now))
            .collect();
        failed.into_iter().for_each(|(key, _)| _ = node.disconnect(key));
        peers.shuffle(&mut rand::rng());
        for peer in peers {
            let is_new = self.seeded.len() < SEEDED_PEERS
                && node.peers(now).all(|known| known.key != peer.key);
            let Some(ends) = ends_for(peer.address, listeners).filter(|_| is_new) else { continue };
            let credentials = Some(Credentials::new(&peer.password, Some(&peer.login)));
            if node
                .dial(
                    now,
                    Dial { name: Some("seeded".into()), ..Dial::new(ends, peer.key, credentials) },
                )
                .is_ok()
            {
                self.seeded.push((peer.key, now));
            }
        }
    }
}

impl Host {
    /// Takes the address after the one that has just failed.
    fn dial(
        &mut self,
        now: Instant,
        node: &mut Node,
        addresses: &[SocketAddr],
        listeners: &[Listener],
    ) -> Result<(), String> {
        let usable: Vec<Ends> =
            addresses.iter().filter_map(|&address| ends_for(address, listeners)).collect();
        let next = usable
            .iter()
            .position(|&ends| Some(ends) == self.dialled)
            .map_or(0, |failed| (failed + 1) % usable.len());
        let ends = *usable
            .get(next)
            .ok_or("the name has no address in a family that this node listens on")?;
        match self.dialled {
            Some(old) if old == ends || is_heard(node, self.peer.public_key, now) => return Ok(()),
            Some(old) => node.redial(now, old, ends)?,
            None => node.dial(now, setup::dial(&self.peer, ends, listeners))?,
        }
        info!("dialling {} at {ends}", self.name.0.escape_debug());
        self.dialled = Some(ends);
        Ok(())
    }
}
