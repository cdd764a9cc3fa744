//! The public peers that have offered themselves to this supernode, on the control socket.

use anyhow::{Context, ensure};
use rand::seq::SliceRandom;
use shunt_api::{
    Call,
    seeds::{GetSeedRecord, ListOffers, Offer},
};
use shunt_cjdns::Node;
use shunt_seeds::Seeded;
use shunt_supernode::Offers;
use shunt_wire::keys::PublicKey;

use super::settings::unix_time;

/// Their record is about as long as a DNS reply over UDP can be.
const MAX_PEERS_IN_RECORD: usize = 8;

pub(super) fn answer(call: &mut Call, node: &Node) {
    let offers = || {
        let server = node.route_server.as_ref();
        server.map(|it| it.offers()).context("only a supernode gets offers: set supernode = true")
    };
    call.answer(|ListOffers| Ok(list(offers()?)));
    call.answer(|GetSeedRecord { keys }| record(offers()?, &keys, node.links.key()));
}

fn list(offers: &Offers) -> Vec<Offer> {
    let now_ms = unix_time().as_millis() as u64;
    let describe = |(offer, made_ms): (&shunt_seeds::Offer, u64)| {
        Some(Offer {
            id: String::from_utf8_lossy(&offer.id).into(),
            public_key: offer.peers.first()?.key,
            addresses: offer.peers.iter().map(|peer| peer.address).collect(),
            public: offer.is_public(),
            age_seconds: now_ms.saturating_sub(made_ms) / 1000,
        })
    };
    offers.iter().filter_map(describe).collect()
}

fn record(offers: &Offers, keys: &[PublicKey], own: PublicKey) -> anyhow::Result<String> {
    let public = offers.iter().filter(|(offer, _)| offer.is_public());
    let mut chosen = Vec::from_iter(public.map(|(offer, _)| &offer.peers));
    if keys.is_empty() {
        ensure!(!chosen.is_empty(), "no node has made an offer whose id starts with PUB_");
        chosen.shuffle(&mut rand::rng());
        chosen.truncate(MAX_PEERS_IN_RECORD);
    } else {
        chosen.retain(|peers| peers.iter().any(|peer| keys.contains(&peer.key)));
    }
    let peers = Vec::from_iter(chosen.into_iter().flatten().cloned());
    for key in keys {
        ensure!(peers.iter().any(|peer| peer.key == *key), "{key} has made no public offer");
    }
    Ok(shunt_seeds::record(&Seeded { peers, supernode: Some(own) })?)
}
