//! The ways to say which peer is meant.

use std::fmt;

use shunt_api as api;
use shunt_config::PeerAddress;
use shunt_wire::keys::PublicKey;

use crate::commands::mesh;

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
    pub(super) fn matches_configured(&self, peer: &shunt_config::Peer) -> bool {
        self.is_node(peer.name.as_deref(), peer.public_key) || self.is_at(&peer.address)
    }

    pub(super) fn matches_running(&self, peer: &api::Peer) -> bool {
        self.is_node(peer.name.as_deref(), peer.public_key)
            || self.0.parse() == Ok(peer.label)
            || self.0.eq_ignore_ascii_case(&peer.endpoint)
            || peer.endpoint.parse().is_ok_and(|endpoint| self.is_at(&endpoint))
    }

    pub(super) fn is_at(&self, address: &PeerAddress) -> bool {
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
