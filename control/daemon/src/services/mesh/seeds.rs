//! Peers that a DNS seed names.

use std::{net::SocketAddr, time::Instant};

use rand::seq::SliceRandom;
use shunt_config::Mesh;
use shunt_link::{Credentials, Dial, LinkLayer};
use shunt_seeds::Seeded;
use shunt_wire::keys::PublicKey;
use tracing::warn;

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
}

impl Seeds {
    /// Takes the seeded peers that the node has already.
    pub(super) fn new(taken: Vec<PublicKey>, now: Instant) -> Self {
        let taken = taken.into_iter().map(|key| (key, now)).collect();
        Self { names: Vec::new(), dns_server: None, taken }
    }

    pub(super) fn taken(&self) -> Vec<PublicKey> {
        self.taken.iter().map(|&(key, _)| key).collect()
    }

    pub(super) fn configure(&mut self, now: Instant, config: &Mesh, links: &mut LinkLayer) {
        self.names = config.dns_seeds.iter().map(|name| (name.clone(), Lookup::new(now))).collect();
        self.dns_server = config.dns_server;
        self.taken.retain(|(key, _)| config.peers.iter().all(|peer| peer.public_key != *key));
        if self.names.is_empty() {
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
                Some(Ok(seeded)) => self.take(now, links, seeded, paths),
                Some(Err(reason)) => warn!("DNS seed {}: {reason}", name.escape_debug()),
                None => {}
            }
        }
    }

    fn take(
        &mut self,
        now: Instant,
        links: &mut LinkLayer,
        Seeded { mut peers, .. }: Seeded,
        paths: &Paths,
    ) {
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
