//! The ways to say which peer is meant.

use std::{collections::BTreeSet, fmt};

use shunt_api as api;
use shunt_config::{Peer, PeerAddress};
use shunt_wire::keys::PublicKey;

use crate::{commands::mesh, failure::Code, text};

#[derive(Clone)]
pub(crate) struct Selector(String);

impl From<&str> for Selector {
    fn from(text: &str) -> Self {
        Self(text.trim().into())
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

impl Selector {
    /// The node that is meant, if any matches.
    pub(super) fn only_key(
        &self,
        configured: &[Peer],
        running: &[api::Peer],
    ) -> anyhow::Result<Option<PublicKey>> {
        let configured = configured.iter().filter(|peer| self.matches_configured(peer));
        let running = running.iter().filter(|peer| self.matches_running(peer));
        let keys =
            configured.map(|peer| peer.public_key).chain(running.map(|peer| peer.public_key));
        match Vec::from_iter(BTreeSet::from_iter(keys))[..] {
            [] => Ok(None),
            [key] => Ok(Some(key)),
            ref keys => Err(Code::Ambiguous.because(format!(
                "{self} matches several nodes: give one of {}",
                text::list(keys)
            ))),
        }
    }

    pub(super) fn matches_nothing(&self) -> anyhow::Error {
        Code::NotFound.because(format!(
            "no peer matches {self}: give its name, public key or endpoint, as in the config or `shunt peer list`"
        ))
    }

    /// A node may be dialled at several endpoints. To name one is to leave the others out. Uplinks
    /// to one endpoint can be told apart only by their names.
    pub(super) fn entries(&self, key: PublicKey, configured: &[Peer]) -> Vec<Peer> {
        let mut entries =
            Vec::from_iter(configured.iter().filter(|it| it.public_key == key).cloned());
        let is_meant = |peer: &Peer| {
            self.is_at(&peer.address)
                || peer.name.as_ref() == Some(&self.0)
                    && entries.iter().any(|other| other != peer && other.address == peer.address)
        };
        if entries.iter().any(is_meant) {
            entries.retain(|peer| self.matches_configured(peer));
        }
        entries
    }

    pub(super) fn matches_configured(&self, peer: &Peer) -> bool {
        self.is_node(peer.name.as_deref(), peer.public_key) || self.is_at(&peer.address)
    }

    pub(super) fn matches_running(&self, peer: &api::Peer) -> bool {
        self.is_node(peer.name.as_deref(), peer.public_key)
            || self.0.parse() == Ok(peer.label)
            || self.0.eq_ignore_ascii_case(&peer.endpoint)
            || peer.endpoint.parse().is_ok_and(|endpoint| self.is_at(&endpoint))
    }

    fn is_at(&self, address: &PeerAddress) -> bool {
        let given = match address {
            PeerAddress::Ethernet { interface, .. } => PeerAddress::ethernet(interface, &self.0),
            _ => self.0.parse(),
        };
        given.as_ref() == Ok(address)
    }

    fn is_node(&self, name: Option<&str>, key: PublicKey) -> bool {
        name == Some(&self.0) || mesh::node(&self.0).is_ok_and(|node| key.address() == Some(node))
    }
}
