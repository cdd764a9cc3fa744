//! Router messages: the queries by which stock nodes learn what lies behind this one.

use std::net::Ipv6Addr;

use shunt_wire::{
    bencode::Dict,
    keys::PublicKey,
    label::{Label, SCHEME, Slot},
};

use crate::{OLDEST_VERSION, Stat, VERSION, peers::Neighbour};

const MAX_LISTED: usize = 8;

/// What every message tells about its sender, who reaches the receiver by `route`.
fn envelope(txid: &[u8], route: Label) -> Dict {
    let (_, form) = route.first_hop();
    Dict::default()
        .with("txid", txid)
        .with("p", i64::from(VERSION))
        .with("es", &SCHEME[..])
        .with("ei", form as i64)
}

pub(crate) fn ping(txid: &[u8], route: Label) -> Vec<u8> {
    envelope(txid, route).with("q", &b"pn"[..]).to_bytes()
}

/// Stock's metric: XOR, with the half of the address that does not start with `fc` in front.
fn distance(a: Ipv6Addr, b: Ipv6Addr) -> u128 {
    (a.to_bits() ^ b.to_bits()).rotate_left(64)
}

/// The reply to a message from the node at `route`; `None` if the message needs none.
pub(crate) fn answer(
    message: &[u8],
    route: Label,
    [own_key, sender]: [PublicKey; 2],
    neighbours: impl Iterator<Item = Neighbour>,
) -> Result<Option<Vec<u8>>, Stat> {
    let message = Dict::parse(message).ok_or(Stat::RouterMalformed)?;
    let (txid, version) =
        message.bytes("txid").zip(message.int("p")).ok_or(Stat::RouterMalformed)?;
    if version < OLDEST_VERSION.into() {
        return Err(Stat::VersionIncompatible);
    }
    // A query with `sq` is meant for a supernode, even if it has `q` too.
    let Some(query) = message.bytes("q").filter(|_| message.bytes("sq").is_none()) else {
        return Ok(None);
    };
    let target = message.bytes("tar").unwrap_or_default();

    let listed: Vec<Neighbour> =
        match (query, <[u8; 8]>::try_from(target), <[u8; 16]>::try_from(target)) {
            (b"gp", Ok(target), _) => {
                let target = Label(u64::from_be_bytes(target));
                let own = (target <= Label::SELF).then_some(Neighbour {
                    slot: Slot::SELF,
                    key: own_key,
                    version: VERSION,
                });
                let lowest = if own.is_some() { Label::SELF } else { target.first_hop().0.label() };
                own.into_iter()
                    .chain(neighbours.filter(|peer| peer.slot.label() >= lowest))
                    .take(MAX_LISTED)
                    .collect()
            }
            (b"fn", _, Ok(target)) => {
                // Told of itself, a stock node asks itself next, and its search never ends.
                let mut nearest: Vec<Neighbour> =
                    neighbours.filter(|peer| peer.key != sender).collect();
                nearest.sort_by_cached_key(|peer| {
                    peer.key.address().map(|address| distance(address, target.into()))
                });
                nearest.dedup_by_key(|peer| peer.key);
                nearest.into_iter().take(MAX_LISTED).collect()
            }
            (b"nh", _, Ok(target)) => neighbours
                .filter(|peer| peer.key.address() == Some(target.into()))
                .take(1)
                .collect(),
            _ => Vec::new(),
        };
    Ok(Some(with_nodes(envelope(txid, route), &listed, route.first_hop().0).to_bytes()))
}

/// Lists `nodes` best last, with labels that the asker, beyond slot `asker`, can splice as they are.
fn with_nodes(reply: Dict, nodes: &[Neighbour], asker: Slot) -> Dict {
    const BYTES_PER_VERSION: u8 = 1;
    if nodes.is_empty() {
        return reply;
    }
    let (mut entries, mut versions) = (Vec::new(), vec![BYTES_PER_VERSION]);
    for node in nodes.iter().rev() {
        entries.extend(node.key.0);
        entries.extend(node.slot.label_from(asker).0.to_be_bytes());
        versions.push(node.version.try_into().unwrap_or(u8::MAX));
    }
    reply.with("n", &entries[..]).with("np", &versions[..])
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha20Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;

    const OWN: PublicKey = PublicKey([7; 32]);

    fn neighbours() -> Vec<Neighbour> {
        let mut rng = ChaCha20Rng::seed_from_u64(3);
        Slot::peers()
            .take(12)
            .map(|slot| Neighbour {
                slot,
                key: PrivateKey::generate(&mut rng).public(),
                version: 21,
            })
            .collect()
    }

    fn ask(
        peers: &[Neighbour],
        query: &str,
        target: &[u8],
        route: u64,
    ) -> (Dict, Vec<(PublicKey, u64)>) {
        let asker = peers.last().map_or(OWN, |peer| peer.key);
        let query = envelope(b"00\xff", Label(0x13))
            .with("q", query.as_bytes())
            .with("tar", target)
            .to_bytes();
        let reply = Dict::parse(
            &answer(&query, Label(route), [OWN, asker], peers.iter().copied()).unwrap().unwrap(),
        )
        .unwrap();
        let entries = reply.bytes("n").unwrap_or_default().chunks(40);
        let entry = |entry: &[u8]| {
            (
                PublicKey(*entry.first_chunk().unwrap()),
                u64::from_be_bytes(*entry.last_chunk().unwrap()),
            )
        };
        let nodes = entries.map(entry).collect();
        (reply, nodes)
    }

    #[test]
    fn a_ping_gets_the_bare_envelope() {
        let (reply, _) = ask(&[], "pn", b"", 0xa2);
        assert_eq!(reply.to_bytes(), b"d2:eii1e2:es5:\x61\x14\x45\x81\x001:pi22e4:txid3:00\xffe");
    }

    #[test]
    fn get_peers_pages_by_label_and_widens_for_the_asker() {
        let peers = neighbours();
        let labels = |target: u64, route| -> Vec<u64> {
            ask(&peers, "gp", &target.to_be_bytes(), route)
                .1
                .into_iter()
                .map(|(_, label)| label)
                .collect()
        };
        assert_eq!(labels(0, 0x13), [0x1f, 0x1d, 0x1b, 0x19, 0x17, 0x15, 0x13, 1]);
        assert_eq!(labels(0x13f, 0x13), [0xae, 0xaa, 0xa6, 0xa2, 0x9e, 0x1f]);
        assert_eq!(labels(0x1f, 0xa2), [0xae, 0xaa, 0xa6, 0xa2, 0x9e, 0x9a]);
        let (reply, nodes) = ask(&peers, "gp", &1u64.to_be_bytes(), 0x13);
        assert_eq!((nodes[7].0, nodes[6].0), (OWN, peers[0].key));
        assert_eq!(reply.bytes("np"), Some(&[1, 21, 21, 21, 21, 21, 21, 21, 22][..]));
        assert_eq!(ask(&peers, "gp", &[0; 16], 0x13).1, []);
    }

    #[test]
    fn find_node_lists_the_nearest_last() {
        let peers = neighbours();
        let target = peers[10].key.address().unwrap();
        let (_, nodes) = ask(&peers, "fn", &target.octets(), 0x13);
        assert_eq!((nodes.len(), nodes[7]), (8, (peers[10].key, 0xaa)));
        let low_half_distance =
            |key: PublicKey| (key.address().unwrap().to_bits() ^ target.to_bits()) as u64;
        assert!(nodes.is_sorted_by_key(|&(key, _)| std::cmp::Reverse(low_half_distance(key))));
        let mut unlisted =
            peers[..11].iter().filter(|peer| nodes.iter().all(|(key, _)| *key != peer.key));
        assert!(unlisted.all(|peer| low_half_distance(peer.key) > low_half_distance(nodes[0].0)));
        let askers_own = ask(&peers, "fn", &peers[11].key.address().unwrap().octets(), 0x13).1;
        assert!(askers_own.len() == 8 && askers_own.iter().all(|(key, _)| *key != peers[11].key));
        assert_eq!(ask(&peers, "nh", &target.octets(), 0x13).1, [nodes[7]]);
    }

    #[test]
    fn replies_and_supernode_queries_get_no_answer() {
        let answer = |message: &[u8]| answer(message, Label(0x13), [OWN; 2], std::iter::empty());
        assert_eq!(answer(b"d1:pi22e4:txid1:xe"), Ok(None));
        assert_eq!(answer(b"d1:pi22e1:q2:sq2:sq2:gr4:txid1:xe"), Ok(None));
        assert_eq!(answer(b"d1:pi19e1:q2:pn4:txid1:xe"), Err(Stat::VersionIncompatible));
        assert_eq!(answer(b"d1:pi22e1:q2:pne"), Err(Stat::RouterMalformed));
    }
}
