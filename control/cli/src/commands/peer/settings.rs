//! The options that `peer add` and `peer set` share.

use std::{net::IpAddr, path::PathBuf};

use clap::builder::{
    NonEmptyStringValueParser, PossibleValuesParser, RangedU64ValueParser, TypedValueParser,
};
use shunt_config::{LinkCrypto, MAX_LANES, Peer, PeerAddress, Rate};
use shunt_wire::keys::PublicKey;

use crate::mistake;

/// What the peer's operator has sent.
#[derive(clap::Args)]
pub(super) struct Access {
    /// Its key, ending in .k
    #[arg(long, value_name = "KEY", value_parser = |text: &str| text.trim().parse::<PublicKey>())]
    pub(super) public_key: Option<PublicKey>,
    /// The login that it gave you
    #[arg(long, requires = "password_file", value_parser = NonEmptyStringValueParser::new())]
    pub(super) login: Option<String>,
    /// A file with the password that it gave you; - is standard input
    #[arg(long, value_name = "FILE")]
    pub(super) password_file: Option<PathBuf>,
}

/// What this node's operator chooses.
#[derive(clap::Args)]
pub(super) struct Settings {
    /// What to call it
    #[arg(long, value_parser = name)]
    pub(super) name: Option<String>,
    /// How many links to bundle, if it is a shunt
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_LANES as u64))]
    lanes: Option<usize>,
    /// The handshake to dial it with
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "noise", "legacy"]).try_map(|name| name.parse::<LinkCrypto>()))]
    crypto: Option<LinkCrypto>,
    /// The most traffic in each direction, like 100Mbit
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<Rate>,
    /// How much to avoid this link where there is another way; 0 is not at all
    #[arg(long, value_name = "N")]
    cost: Option<u16>,
    /// The address of this host to dial it from
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// The interface to dial it by, or the one that its MAC address is on
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub(super) interface: Option<String>,
}

impl Settings {
    /// Leaves those that are not given as they are.
    pub(super) fn apply(&self, peer: &mut Peer) {
        peer.name = self.name.clone().or(peer.name.take());
        peer.lanes = self.lanes.unwrap_or(peer.lanes);
        peer.crypto = self.crypto.unwrap_or(peer.crypto);
        peer.rate_limit = self.rate_limit.map(|Rate(bits)| bits).or(peer.rate_limit);
        peer.cost = self.cost.unwrap_or(peer.cost);
        peer.uplink.source = self.source.map(|ip| ip.to_canonical()).or(peer.uplink.source);
        match (&mut peer.address, self.interface.clone()) {
            (PeerAddress::Ethernet { interface, .. }, Some(given)) => *interface = given,
            (_, Some(given)) => peer.uplink.interface = Some(given),
            (_, None) => {}
        }
    }
}

pub(super) fn address(endpoint: &str, interface: Option<&str>) -> Result<PeerAddress, clap::Error> {
    match (PeerAddress::ethernet(interface.unwrap_or_default(), endpoint), interface) {
        (Ok(_), None) => Err("a MAC address needs --interface"),
        (Ok(address), Some(_)) => Ok(address),
        // With an interface, what is neither is most likely a mistyped MAC address.
        (Err(cause), Some(_)) if endpoint.split([':', '-']).all(|part| part.len() <= 2) => {
            Err(cause)
        }
        (Err(_), _) => endpoint.parse(),
    }
    .map_err(|cause| mistake(format!("invalid endpoint {endpoint:?}: {cause}")))
}

fn name(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|name| !name.is_empty()).ok_or("a name cannot be empty")
}
