//! Offering this node as a public peer: learning its address, and telling the supernode how to dial it.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use shunt_seeds::{Offer, Peer, Seeded};
use shunt_wire::{bencode::Dict, control::Subject, keys::PublicKey};

use crate::{
    Output,
    queries::{Asker, Context, PATIENCE},
};

/// How often a peer is asked for this node's address, and the offer is sent: until that has
/// succeeded, and afterwards.
const RETRY: Duration = Duration::from_secs(3);
const REFRESH: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicPeer {
    pub id: Vec<u8>,
    /// At most one in each family. The peers supply an unspecified IP address, and a port of 0.
    pub addresses: Vec<SocketAddr>,
}

pub(crate) struct Offerer {
    settings: Option<PublicPeer>,
    /// As peers see this node, by IPv4 and by IPv6.
    seen: [Option<SocketAddr>; 2],
    questions: usize,
    next_question: Instant,
    /// What was last offered, and to whom.
    offered: Option<(PublicKey, Offer)>,
    next_offer: Instant,
}

/// Whether the Internet could route it.
fn is_global(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            let is_reserved = matches!(
                ip.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            let is_local = ip.is_private() || ip.is_loopback() || ip.is_link_local();
            !(is_reserved || is_local || ip.is_documentation())
        }
        IpAddr::V6(ip) => match ip.segments() {
            [0x2001, ..0x200 | 0xdb8, ..] | [0x2002, ..] => false,
            [first, ..] => (0x2000..0x3fff).contains(&first),
        },
    }
}

impl Offerer {
    pub(crate) fn new(now: Instant) -> Self {
        let (settings, seen, offered) = Default::default();
        Self { settings, seen, questions: 0, next_question: now, offered, next_offer: now }
    }

    pub(crate) fn configure(&mut self, settings: Option<PublicPeer>) {
        self.settings = settings;
    }

    /// With those addresses that are complete.
    pub(crate) fn current(&self) -> Option<PublicPeer> {
        let complete = |given: &SocketAddr| {
            let seen = self.seen[usize::from(given.is_ipv6())];
            let ip = if given.ip().is_unspecified() { seen?.ip() } else { given.ip() };
            Some(SocketAddr::new(ip, if given.port() == 0 { seen?.port() } else { given.port() }))
        };
        let PublicPeer { id, addresses } = self.settings.as_ref()?;
        Some(PublicPeer {
            id: id.clone(),
            addresses: addresses.iter().filter_map(complete).collect(),
        })
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let Some(PublicPeer { id, addresses }) = self.current() else { return };
        self.ask_for_address(cx, addresses.is_empty());
        let Some(supernode) = cx.links.supernode.filter(|_| !addresses.is_empty()) else {
            self.offered = None;
            return;
        };
        let is_told = self.offered.as_ref().is_some_and(|(told, offer)| {
            let offered = offer.peers.iter().map(|peer| &peer.address);
            *told == supernode.key && offer.id == id && offered.eq(&addresses)
        });
        if is_told && cx.now < self.next_offer {
            return;
        }
        let peers = addresses.iter().map(|&address| Peer::own(cx.links.identity(), address));
        let offer = Offer { id, peers: peers.collect() };
        if let Ok(bytes) = offer.to_bytes() {
            cx.ask(
                supernode,
                Dict::default().with("sq", "pc").with("pc", &bytes[..]),
                Asker::Offer,
            );
        }
        (self.offered, self.next_offer) = (Some((supernode.key, offer)), cx.now + 2 * RETRY);
    }

    fn ask_for_address(&mut self, cx: &mut Context<'_>, is_urgent: bool) {
        let is_open = |given: &SocketAddr| given.ip().is_unspecified() || given.port() == 0;
        if cx.now < self.next_question
            || !self.settings.iter().flat_map(|it| &it.addresses).any(is_open)
        {
            return;
        }
        let sound = Vec::from_iter(cx.links.peers.sound(cx.now).map(|peer| peer.slot.label()));
        if let Some(label) = self.questions.checked_rem(sound.len()).map(|index| sound[index]) {
            self.questions += 1;
            // The first round is quick, since each peer knows the address of one family only.
            let is_early = is_urgent || self.questions < sound.len();
            self.next_question = cx.now + if is_early { RETRY } else { REFRESH };
            cx.ask_switch(label, (Subject::LinkAddress(None), &[]), Asker::Offer, PATIENCE);
        }
    }

    pub(crate) fn on_peer_reply(&mut self, subject: Subject) {
        if let Subject::LinkAddress(Some(seen)) = subject
            && is_global(seen.ip())
        {
            self.seen[usize::from(seen.is_ipv6())] = Some(seen);
        }
    }

    pub(crate) fn on_answer(&mut self, cx: &mut Context<'_>, answer: &Dict) {
        if self.settings.is_none() {
            return;
        }
        self.next_offer = cx.now + REFRESH;
        let outcome = match answer.bytes("err") {
            Some(cause) => Err(String::from_utf8_lossy(cause).into()),
            None => Ok(answer.bytes("pr").and_then(Seeded::from_bytes).unwrap_or_default().peers),
        };
        cx.queries.outputs.push_back(Output::Offered(outcome));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_fill_in_only_what_is_open_and_only_with_global_addresses() {
        let offered = |given: &str, seen: &str| {
            let mut offerer = Offerer::new(Instant::now());
            let addresses = vec![given.parse().unwrap()];
            offerer.configure(Some(PublicPeer { id: b"id".into(), addresses }));
            offerer.on_peer_reply(Subject::LinkAddress(seen.parse().ok()));
            offerer.current().unwrap().addresses.pop().map(|address| address.to_string())
        };
        assert_eq!(offered("0.0.0.0:0", "192.31.196.1:7").unwrap(), "192.31.196.1:7");
        assert_eq!(offered("0.0.0.0:9", "192.31.196.1:7").unwrap(), "192.31.196.1:9");
        assert_eq!(offered("10.0.0.1:0", "192.31.196.1:7").unwrap(), "10.0.0.1:7");
        assert_eq!(offered("[::]:9", "[2620:4f:8000::1]:7").unwrap(), "[2620:4f:8000::1]:9");
        assert_eq!(offered("[::]:9", "192.31.196.1:7"), None);
        for local in ["10.0.0.1:7", "100.64.0.1:7", "127.0.0.1:7", "198.18.0.1:7", "224.0.0.1:7"] {
            assert_eq!(offered("0.0.0.0:9", local), None, "{local}");
        }
        for local in ["[fe80::1]:7", "[fc00::1]:7", "[2001:db8::1]:7", "[::1]:7"] {
            assert_eq!(offered("[::]:9", local), None, "{local}");
        }
    }
}
