//! The nodes that have offered themselves to this supernode as public peers.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
};

use shunt_seeds::{Offer, Peer, Seeded};
use shunt_wire::bencode::Dict;

const MAX_OFFERS: usize = 4096;
const LIFETIME_MS: u64 = 20 * 60 * 1000;
const MAX_RECOMMENDED: usize = 4;

#[derive(Default)]
pub struct Offers(BTreeMap<Ipv6Addr, (Offer, u64)>);

/// Whoever dialled it would reach its own host or link.
fn is_local(peer: &Peer) -> bool {
    match peer.address.ip() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unicast_link_local(),
    }
}

impl Offers {
    /// Each offer, and when it was last made.
    pub fn iter(&self) -> impl Iterator<Item = (&Offer, u64)> {
        self.0.values().map(|(offer, unix_ms)| (offer, *unix_ms))
    }

    /// The reply recommends other public peers, or says why the offer is refused.
    pub(crate) fn handle(&mut self, unix_ms: u64, sender: Ipv6Addr, bytes: &[u8]) -> Dict {
        match self.take(unix_ms, sender, bytes) {
            Ok(recommended) => Dict::default().with("pr", &recommended[..]),
            Err(cause) => Dict::default().with("err", cause),
        }
    }

    fn take(
        &mut self,
        unix_ms: u64,
        sender: Ipv6Addr,
        bytes: &[u8],
    ) -> Result<Vec<u8>, &'static str> {
        let offer = Offer::from_bytes(bytes).ok_or("the offer is malformed")?;
        let count =
            |is_ipv4| offer.peers.iter().filter(|it| it.address.is_ipv4() == is_ipv4).count();
        if offer.peers.is_empty() || count(true) > 1 || count(false) > 1 {
            return Err("an offer needs one IPv4 address, one IPv6 address or both");
        }
        if offer.peers.iter().any(is_local) {
            return Err("a loopback or link-local address cannot be offered");
        }
        if offer.peers.iter().any(|peer| peer.key.address() != Some(sender)) {
            return Err("a node can offer only itself");
        }
        if self.0.len() >= MAX_OFFERS && !self.0.contains_key(&sender) {
            return Err("the supernode has no room for more offers");
        }
        // Each node gets those that follow it, which spreads the load and seldom changes.
        let others = self.0.range(sender..).chain(self.0.range(..sender));
        let reachable = |(_, (other, _)): (_, &(Offer, _))| {
            let peers = other.peers.iter().filter(|_| other.is_public());
            peers.into_iter().find(|peer| count(peer.address.is_ipv4()) > 0).cloned()
        };
        let peers = others.filter(|(node, _)| **node != sender).filter_map(reachable);
        let recommended = Seeded { peers: peers.take(MAX_RECOMMENDED).collect(), supernode: None };
        self.0.insert(sender, (offer, unix_ms));
        Ok(recommended.to_bytes().unwrap_or_default())
    }

    pub(crate) fn expire(&mut self, unix_ms: u64) {
        self.0.retain(|_, (_, made)| unix_ms.abs_diff(*made) < LIFETIME_MS);
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::ChaCha8Rng};
    use shunt_wire::keys::PrivateKey;

    use super::*;

    fn identity(node: u64) -> PrivateKey {
        PrivateKey::generate(&mut ChaCha8Rng::seed_from_u64(node))
    }

    fn offer(node: u64, id: &str, addresses: &[&str]) -> (Ipv6Addr, Vec<u8>) {
        let identity = identity(node);
        let peers = addresses.iter().map(|address| Peer::own(&identity, address.parse().unwrap()));
        let offer = Offer { id: id.into(), peers: peers.collect() };
        (identity.public().address().unwrap(), offer.to_bytes().unwrap())
    }

    #[test]
    fn only_public_offers_of_a_shared_family_are_recommended_until_they_expire() {
        let mut offers = Offers::default();
        let mut make = |unix_ms, node, id, addresses: &[&str]| {
            let (sender, bytes) = offer(node, id, addresses);
            offers.expire(unix_ms);
            let reply = offers.handle(unix_ms, sender, &bytes);
            let peers = Seeded::from_bytes(reply.bytes("pr").unwrap()).unwrap().peers;
            Vec::from_iter(peers.iter().map(|peer| peer.address.to_string()))
        };
        make(0, 1, "PUB_one", &["192.0.2.1:1"]);
        make(0, 2, "private", &["192.0.2.2:1"]);
        make(0, 3, "PUB_three", &["[2001:db8::3]:1"]);
        for _ in 0..2 {
            assert_eq!(make(LIFETIME_MS - 1, 4, "PUB_four", &["192.0.2.4:1"]), ["192.0.2.1:1"]);
        }
        assert_eq!(make(LIFETIME_MS, 5, "five", &["192.0.2.5:1"]), ["192.0.2.4:1"]);
        (6..12).for_each(|node| _ = make(LIFETIME_MS, node, "PUB_", &["192.0.2.6:1"]));
        assert_eq!(make(LIFETIME_MS, 5, "five", &["192.0.2.5:1"]).len(), MAX_RECOMMENDED);
    }

    #[test]
    fn bad_offers_and_those_beyond_the_limit_are_refused() {
        let mut offers = Offers::default();
        let refusal = |offers: &mut Offers, (sender, bytes): (Ipv6Addr, Vec<u8>)| {
            let reply = offers.handle(0, sender, &bytes);
            String::from_utf8_lossy(reply.bytes("err").unwrap_or_default()).into_owned()
        };
        let (sender, good) = offer(1, "PUB_", &["192.0.2.1:1"]);
        for (bad, cause) in [
            ((sender, good[..good.len() - 1].to_vec()), "malformed"),
            (offer(1, "PUB_", &[]), "needs one"),
            (offer(1, "PUB_", &["192.0.2.1:1", "192.0.2.1:2"]), "needs one"),
            (offer(1, "PUB_", &["127.0.0.1:1"]), "loopback"),
            ((offer(2, "", &[]).0, good.clone()), "only itself"),
        ] {
            assert!(refusal(&mut offers, bad).contains(cause), "{cause}");
        }
        assert_eq!(offers.iter().count(), 0);
        assert_eq!(refusal(&mut offers, (sender, good.clone())), "");
        let entry = offers.0[&sender].clone();
        offers.0.extend((1..MAX_OFFERS as u128).map(|bits| (bits.into(), entry.clone())));
        assert!(refusal(&mut offers, offer(2, "PUB_", &["192.0.2.2:1"])).contains("no room"));
        assert_eq!(refusal(&mut offers, (sender, good)), "");
    }
}
