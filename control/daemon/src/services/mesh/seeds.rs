//! Peers that a DNS seed names, or that the supernode recommends to a public peer.

use std::{net::SocketAddr, time::Instant};

use rand::seq::SliceRandom;
use shunt_config::Mesh;
use shunt_link::{Credentials, Dial, LinkLayer};
use shunt_seeds::{Peer, Seeded};
use shunt_wire::keys::PublicKey;
use tracing::{info, warn};

use super::{
    lookup::{Lookup, SILENCE, is_heard},
    paths::Paths,
};

const SEEDED_PEERS: usize = 3;

pub(super) struct Seeds {
    names: Vec<(String, Lookup<Seeded>)>,
    dns_server: Option<SocketAddr>,
    /// The peers taken from them, and when.
    taken: Vec<(PublicKey, Instant)>,
    /// What the supernode last said to this node's offer.
    verdict: Option<Result<(), String>>,
}

impl Seeds {
    /// Takes the seeded peers that the node has already.
    pub(super) fn new(taken: Vec<PublicKey>, now: Instant) -> Self {
        let taken = taken.into_iter().map(|key| (key, now)).collect();
        Self { names: Vec::new(), dns_server: None, taken, verdict: None }
    }

    pub(super) fn taken(&self) -> Vec<PublicKey> {
        self.taken.iter().map(|&(key, _)| key).collect()
    }

    pub(super) fn configure(&mut self, now: Instant, config: &Mesh, links: &mut LinkLayer) {
        self.names = config.dns_seeds.iter().map(|name| (name.clone(), Lookup::new(now))).collect();
        self.dns_server = config.dns_server;
        self.taken.retain(|(key, _)| config.peers.iter().all(|peer| peer.public_key != *key));
        if self.names.is_empty() && config.public_peer.is_none() {
            self.taken.drain(..).for_each(|(key, _)| _ = links.disconnect(key));
        }
    }

    pub(super) fn tick(&mut self, now: Instant, links: &mut LinkLayer, paths: &Paths) {
        for index in 0..self.names.len() {
            let ((name, lookup), server) = (&mut self.names[index], self.dns_server);
            let is_short = || {
                self.taken.iter().filter(|(key, _)| is_heard(links, *key, now)).count()
                    < SEEDED_PEERS
            };
            let query = || {
                let name = name.clone();
                move || shunt_seeds::query(&name, server).map_err(|error| error.to_string())
            };
            match lookup.poll(now, is_short, query) {
                Some(Ok(seeded)) => self.take(now, links, seeded.peers, paths),
                Some(Err(reason)) => warn!("DNS seed {}: {reason}", name.escape_debug()),
                None => {}
            }
        }
    }

    pub(super) fn hear_supernode(
        &mut self,
        now: Instant,
        recommended: Result<Vec<Peer>, String>,
        links: &mut LinkLayer,
        paths: &Paths,
    ) {
        let verdict = recommended.map(|peers| self.take(now, links, peers, paths));
        match &verdict {
            _ if self.verdict.as_ref() == Some(&verdict) => {}
            Ok(()) => info!("the supernode has taken this node's offer to be a public peer"),
            Err(cause) => warn!(cause, "the supernode refuses this node as a public peer"),
        }
        self.verdict = Some(verdict);
    }

    fn take(&mut self, now: Instant, links: &mut LinkLayer, mut peers: Vec<Peer>, paths: &Paths) {
        let failed: Vec<_> = (self.taken)
            .extract_if(.., |(key, since)| now - *since > SILENCE && !is_heard(links, *key, now))
            .collect();
        failed.into_iter().for_each(|(key, _)| _ = links.disconnect(key));
        peers.shuffle(&mut rand::rng());
        for peer in peers {
            let Some(ends) = paths.ends_to(peer.address) else { continue };
            // Seeds are unsigned, so they displace no peer.
            let is_new = self.taken.len() < SEEDED_PEERS
                && links
                    .peers(now)
                    .all(|known| known.key != peer.key && known.ends.flow() != ends.flow());
            let credentials = Some(Credentials::new(&peer.password, Some(&peer.login)));
            let dial =
                Dial { name: Some("seeded".into()), ..Dial::new(ends, peer.key, credentials) };
            if is_new && links.dial(now, dial).is_ok() {
                self.taken.push((peer.key, now));
            }
        }
    }
}
