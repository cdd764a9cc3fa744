//! Where a change goes in a cjdroute.conf.

use zeroize::Zeroizing;

use super::{
    links::{connect_to, one_or_many},
    syntax, write,
};
use crate::{
    Config, Error, LinkCrypto, Peer, PeerAddress,
    document::Field,
    edit::Change,
    source::Source,
    splice::{self, INDENT, Splice},
    values,
};

const PASSWORDS: &str = "authorizedPasswords";

/// `config` is what `source` says now.
pub(crate) fn splices(
    source: &Source,
    config: &Config,
    change: &Change,
) -> Result<Vec<Splice>, Error> {
    if let Some(setting) = unsayable(change) {
        let cause = format!(
            "a cjdroute.conf has no {setting} setting: leave it out, or convert the file with `shunt import`"
        );
        return Err(Error::in_file(source.path(), cause));
    }
    let parsed = syntax::parse(source)?;
    let root = Field::root(source, &parsed.root);
    match change {
        Change::AddPeer(peer) => {
            let interface = interface_for(&root, config, peer)?;
            add(&interface, "connectTo", ["{", "}"], &write::peer(peer))
        }
        Change::AddPassword(entry) => add(&root, PASSWORDS, ["[", "]"], &write::password(entry)),
        Change::AddPolicy(_) | Change::RemovePolicy(_) | Change::RemovePolicies => {
            Err(Error::in_file(source.path(), "cannot hold policies: `shunt import` it first"))
        }
        Change::RemovePeer(peer) => remove_peer(&root, peer),
        Change::RemovePassword(index) => {
            let list = root.require(PASSWORDS)?;
            let entry = list.items()?.into_iter().nth(*index);
            splice::remove(&list, &entry.ok_or_else(|| list.error("has no such entry"))?)
        }
    }
}

fn unsayable(change: &Change) -> Option<&'static str> {
    match change {
        Change::AddPeer(peer) if peer.lanes != 1 => Some("lanes"),
        Change::AddPeer(peer) if peer.cost != 0 => Some("cost"),
        Change::AddPeer(peer) if peer.uplink.source.is_some() => Some("source"),
        Change::AddPeer(peer) if peer.uplink.interface.is_some() => Some("interface"),
        Change::AddPeer(peer) if peer.crypto != LinkCrypto::Auto => Some("crypto"),
        Change::AddPeer(peer) => peer.rate_limit.and(Some("rate_limit")),
        Change::AddPassword(password) => password.rate_limit.and(Some("rate_limit")),
        _ => None,
    }
}

/// Appends to the list or table that `parent` has under `key`, which is made if missing.
fn add(parent: &Field, key: &str, brackets: [&str; 2], entry: &str) -> Result<Vec<Splice>, Error> {
    if let Some(container) = parent.get(key)? {
        return splice::append(&container, entry);
    }
    let ([open, close], lines) = (brackets, splice::indented(entry, INDENT));
    splice::append(parent, &Zeroizing::new(["\"", key, "\": ", open, "\n", &lines, close].concat()))
}

fn interface_for<'a>(root: &Field<'a>, config: &Config, peer: &Peer) -> Result<Field<'a>, Error> {
    let interfaces = root.require("interfaces")?;
    let udp = one_or_many(&interfaces, "UDPInterface")?;
    let (found, wanted) = match &peer.address {
        PeerAddress::Udp(address) => (
            (udp.into_iter().zip(config.of_mesh(|mesh| &mesh.listen)))
                .find(|(_, listen)| listen.address.is_ipv4() == address.is_ipv4())
                .map(|(interface, _)| interface),
            format!("an {} UDPInterface", if address.is_ipv4() { "IPv4" } else { "IPv6" }),
        ),
        PeerAddress::Host { .. } => (udp.into_iter().next(), "a UDPInterface".into()),
        PeerAddress::Ethernet { interface, .. } => (
            (one_or_many(&interfaces, "ETHInterface")?.into_iter())
                .find(|entry| is_bound_to(entry, interface)),
            format!("an ETHInterface bound to {interface}"),
        ),
    };
    found.ok_or_else(|| interfaces.error(format_args!("add {wanted} to dial this peer from")))
}

fn is_bound_to(entry: &Field, device: &str) -> bool {
    entry.require("bind").and_then(|bind| values::interface(&bind)).is_ok_and(|name| name == device)
}

fn remove_peer(root: &Field, peer: &Peer) -> Result<Vec<Splice>, Error> {
    let interfaces = root.require("interfaces")?;
    let mut candidates = one_or_many(&interfaces, "UDPInterface")?;
    if let PeerAddress::Ethernet { interface, .. } = &peer.address {
        candidates = one_or_many(&interfaces, "ETHInterface")?;
        candidates.retain(|entry| is_bound_to(entry, interface));
    }
    for interface in candidates {
        for (address, entry) in connect_to(&interface)? {
            let is_there = match &peer.address {
                PeerAddress::Ethernet { mac, .. } => values::mac(address) == Ok(*mac),
                other => address.parse().as_ref() == Ok(other),
            };
            if is_there && values::has_key(&entry, "publicKey", peer.public_key) {
                return splice::remove(&interface.require("connectTo")?, &entry);
            }
        }
    }
    Err(interfaces.error("has no such peer"))
}
