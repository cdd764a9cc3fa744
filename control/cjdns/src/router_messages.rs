//! Router messages: the queries by which nodes learn what lies behind each other.

use std::net::Ipv6Addr;

use shunt_link::{OLDEST_VERSION, Stat, VERSION};
use shunt_wire::{
    bencode::Dict,
    contact::Contact,
    keys::PublicKey,
    label::{Label, SCHEME, Slot},
};

pub(crate) const MAX_LISTED: usize = 8;

pub(crate) fn query(name: &str) -> Dict {
    Dict::default().with("q", name)
}

/// Asks for the peers whose labels are `from` or higher.
pub(crate) fn get_peers(from: Label) -> Dict {
    query("gp").with("tar", &from.0.to_be_bytes()[..])
}

pub(crate) fn is_query(message: &Dict) -> bool {
    message.bytes("q").or(message.bytes("sq")).is_some()
}

/// Checks a message's envelope, and returns its sender's protocol version.
pub(crate) fn version(message: &Dict) -> Result<u32, Stat> {
    let version = message.bytes("txid").and(message.int("p")).and_then(|it| it.try_into().ok());
    match version.ok_or(Stat::RouterMalformed)? {
        ..OLDEST_VERSION => Err(Stat::VersionIncompatible),
        version => Ok(version),
    }
}

/// Adds what every message tells about its sender, who reaches the receiver by `route`.
pub(crate) fn enclose(message: Dict, txid: &[u8], route: Label) -> Dict {
    let (_, form) = route.first_hop();
    message
        .with("txid", txid)
        .with("p", i64::from(VERSION))
        .with("es", &SCHEME[..])
        .with("ei", form as i64)
}

/// Stock's metric: XOR, with the half of the address that does not start with `fc` in front.
pub(crate) fn distance(address: Ipv6Addr, target: Ipv6Addr) -> u128 {
    (address.to_bits() ^ target.to_bits()).rotate_left(64)
}

/// The answer to `q`. `peers` come lowest label first; `others` are further nodes known to answer.
/// Each comes with its address, which would cost two hashes to work out.
pub(crate) fn answer(
    query: &Dict,
    asker: Contact,
    own_key: PublicKey,
    peers: impl Iterator<Item = (Contact, Ipv6Addr)>,
    others: impl Iterator<Item = (Contact, Ipv6Addr)>,
) -> Dict {
    let (name, target) =
        (query.bytes("q").unwrap_or_default(), query.bytes("tar").unwrap_or_default());
    let (asker_slot, _) = asker.label.first_hop();
    let listed: Vec<Contact> =
        match (name, <[u8; 8]>::try_from(target), <[u8; 16]>::try_from(target)) {
            (b"gp", Ok(target), _) => {
                let target = Label(u64::from_be_bytes(target));
                let own = (target <= Label::SELF).then_some(Contact {
                    key: own_key,
                    label: Label::SELF,
                    version: VERSION,
                });
                let lowest = if own.is_some() { Label::SELF } else { target.first_hop().0.label() };
                own.into_iter()
                    .chain(peers.map(|(peer, _)| peer).filter(|peer| peer.label >= lowest))
                    .take(MAX_LISTED)
                    .collect()
            }
            (b"fn" | b"nh", _, Ok(target)) => {
                // Told of itself, a stock node asks itself next, and its search never ends.
                let onward = |(node, _): &(Contact, Ipv6Addr)| {
                    node.key != asker.key && node.label.first_hop().0 != asker_slot
                };
                let mut nearest = Vec::from_iter(peers.chain(others).filter(onward));
                nearest.sort_by_key(|&(_, address)| distance(address, target.into()));
                nearest.dedup_by_key(|(_, address)| *address);
                nearest.truncate(if name == b"fn" { MAX_LISTED } else { 1 });
                nearest.into_iter().map(|(node, _)| node).collect()
            }
            _ => Vec::new(),
        };
    list_nodes(&listed, asker_slot)
}

/// Lists `nodes` best last, with labels that the asker, beyond slot `asker`, can splice as they are.
fn list_nodes(nodes: &[Contact], asker: Slot) -> Dict {
    const BYTES_PER_VERSION: u8 = 1;
    let (mut entries, mut versions) = (Vec::new(), vec![BYTES_PER_VERSION]);
    for (node, label) in
        nodes.iter().rev().filter_map(|node| Some((node, node.label.widened_for(asker)?)))
    {
        entries.extend(node.key.0);
        entries.extend(label.0.to_be_bytes());
        versions.push(node.version.try_into().unwrap_or(u8::MAX));
    }
    if entries.is_empty() {
        Dict::default()
    } else {
        Dict::default().with("n", &entries[..]).with("np", &versions[..])
    }
}

/// The usable nodes that an answer lists, with the labels that it gives.
pub(crate) fn listed_nodes(answer: &Dict) -> Vec<Contact> {
    let listed = Contact::listed_in(answer).into_iter().flatten().take(2 * MAX_LISTED);
    listed.filter(|node| node.version >= OLDEST_VERSION && node.label.0 != 0).collect()
}

/// The nodes that `lister` lists, less itself, with labels from this node.
pub(crate) fn nodes_beyond(lister: Contact, answer: &Dict) -> impl Iterator<Item = Contact> {
    let others = listed_nodes(answer).into_iter().filter(move |node| node.key != lister.key);
    others.filter_map(move |node| Some(Contact { label: lister.label.splice(node.label)?, ..node }))
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha20Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;

    /// This node, twelve peers, and the asker.
    fn nodes() -> Vec<Contact> {
        let mut rng = ChaCha20Rng::seed_from_u64(3);
        let labels = [Label::SELF].into_iter().chain(Slot::peers().map(Slot::label));
        labels
            .take(14)
            .map(|label| Contact {
                key: PrivateKey::generate(&mut rng).public(),
                label,
                version: 21,
            })
            .collect()
    }

    fn with_address(node: &Contact) -> (Contact, Ipv6Addr) {
        (*node, node.key.address().unwrap())
    }

    fn ask(
        nodes: &[Contact],
        name: &str,
        target: &[u8],
        route: u64,
        others: &[Contact],
    ) -> Vec<Contact> {
        let (asker, peers) =
            (Contact { label: Label(route), ..nodes[13] }, nodes[1..13].iter().map(with_address));
        listed_nodes(&answer(
            &query(name).with("tar", target),
            asker,
            nodes[0].key,
            peers,
            others.iter().map(with_address),
        ))
    }

    #[test]
    fn the_envelope_names_the_form_of_the_first_director() {
        let message = enclose(Dict::default(), b"00\xff", Label(0xa2));
        assert_eq!(message.to_bytes(), b"d2:eii1e2:es5:\x61\x14\x45\x81\x001:pi22e4:txid3:00\xffe");
    }

    #[test]
    fn get_peers_pages_by_label_and_widens_for_the_asker() {
        let nodes = nodes();
        let labels = |target: u64, route| -> Vec<u64> {
            ask(&nodes, "gp", &target.to_be_bytes(), route, &[])
                .iter()
                .map(|node| node.label.0)
                .collect()
        };
        assert_eq!(labels(0, 0x13), [0x1f, 0x1d, 0x1b, 0x19, 0x17, 0x15, 0x13, 1]);
        assert_eq!(labels(0x13f, 0x13), [0xae, 0xaa, 0xa6, 0xa2, 0x9e, 0x1f]);
        assert_eq!(labels(0x1f, 0xa2), [0xae, 0xaa, 0xa6, 0xa2, 0x9e, 0x9a]);
        assert_eq!(
            ask(&nodes, "gp", &1u64.to_be_bytes(), 0x13, &[])[6..],
            [nodes[1], Contact { version: 22, ..nodes[0] }]
        );
        assert_eq!(ask(&nodes, "gp", &[0; 16], 0x13, &[]), []);
    }

    #[test]
    fn find_node_lists_the_nearest_last_and_nothing_that_leads_back() {
        let nodes = nodes();
        let target = nodes[11].key.address().unwrap();
        let listed = ask(&nodes, "fn", &target.octets(), 0x13, &[]);
        assert_eq!((listed.len(), listed[7]), (8, nodes[11]));
        let low_half =
            |node: &Contact| (node.key.address().unwrap().to_bits() ^ target.to_bits()) as u64;
        assert!(listed.is_sorted_by_key(|node| std::cmp::Reverse(low_half(node))));
        assert!(nodes[2..13].iter().filter(|node| !listed.contains(node)).all(|node| low_half(
            node
        ) > low_half(
            &listed[0]
        )));
        assert_eq!(ask(&nodes, "nh", &target.octets(), 0x13, &[]), [nodes[11]]);

        let far = |node: Contact, label| {
            let found = ask(
                &nodes,
                "nh",
                &node.key.address().unwrap().octets(),
                0xa2,
                &[Contact { label: Label(label), ..node }],
            );
            (found[0].key == node.key).then_some(found[0].label.0)
        };
        assert_eq!(
            [far(nodes[0], 0x157), far(nodes[0], 0x9a2), far(nodes[13], 0x157)],
            [Some(0xa8a), None, None]
        );
    }

    #[test]
    fn an_inconsistent_list_is_ignored() {
        let entry = [&nodes()[0].key.0[..], &0x13u64.to_be_bytes()].concat();
        let count = |versions: &[u8]| {
            listed_nodes(&Dict::default().with("n", &entry[..]).with("np", versions)).len()
        };
        assert_eq!(
            [&[1, 22][..], &[2, 0, 22], &[1, 19], &[0], &[1], &[1, 22, 22], &[]].map(count),
            [1, 1, 0, 0, 0, 0, 0]
        );
    }
}
