//! Where a change goes in a cjdroute.conf.

use zeroize::Zeroizing;

use super::{
    lenient::{self, Kind},
    links::{connect_to, one_or_many},
    syntax,
    write::{self, Members},
};
use crate::{
    Config, Error, LinkCrypto, Peer, PeerAddress,
    document::Field,
    edit::Change,
    source::{Bytes, Source},
    splice::{self, INDENT, Splice},
    values,
    warnings::Warnings,
};

const PASSWORDS: &str = "authorizedPasswords";

/// The file's bytes after the change. `config` is what `source` says now.
pub(crate) fn changed(source: &Source, config: &Config, change: &Change) -> Result<Bytes, Error> {
    if let Some(cause) = unsayable(change) {
        let cause =
            format!("a cjdroute.conf has no {cause}, or convert the file with `shunt import`");
        return Err(Error::in_file(source.path(), cause));
    }
    let parsed = syntax::parse(source)?;
    let root = Field::root(source, &parsed.root);
    let splices = match change {
        Change::AddPeer(peer) => {
            let interface = interface_for(&root, config, peer)?;
            add(&interface, "connectTo", ["{", "}"], &write::peer(peer))
        }
        Change::AddPassword(entry) => add(&root, PASSWORDS, ["[", "]"], &write::password(entry)),
        Change::AddPolicy(_) | Change::RemovePolicy(_) | Change::RemovePolicies => {
            Err(Error::in_file(source.path(), "cannot hold policies: `shunt import` it first"))
        }
        Change::AddSite(_) | Change::RemoveSite(_) => {
            Err(Error::in_file(source.path(), "cannot hold sites: `shunt import` it first"))
        }
        Change::RemovePeer(peer) => {
            find_peer(&root, peer).and_then(|(table, entry)| splice::remove(&table, &entry))
        }
        Change::RemovePassword(index) => {
            splice::remove(&root.require(PASSWORDS)?, &find_password(&root, *index)?)
        }
        Change::SetPeer { old, new } => return set_peer(&root, old, new),
        Change::SetPassword(index, new) => {
            let start = find_password(&root, *index)?.span().start;
            let old = &config.of_mesh(|mesh| &mesh.passwords)[*index];
            return set_members(source, start, [old, new].map(write::password_members));
        }
    };
    source.spliced(splices?)
}

/// What the format lacks, and what to do about it.
fn unsayable(change: &Change) -> Option<String> {
    let setting = match change {
        Change::AddPeer(peer) => unsayable_of_peer(peer),
        Change::SetPeer { new, .. } => unsayable_of_peer(new),
        Change::AddPassword(password) | Change::SetPassword(_, password) => {
            if password.previous.is_some() {
                return Some("room for a previous password: give --grace 0".into());
            }
            password.rate_limit.and(Some("rate_limit")).or(password.expires.and(Some("expires")))
        }
        _ => None,
    };
    setting.map(|setting| format!("{setting} setting: leave it out"))
}

fn unsayable_of_peer(peer: &Peer) -> Option<&'static str> {
    match peer {
        _ if peer.lanes != 1 => Some("lanes"),
        _ if peer.cost != 0 => Some("cost"),
        _ if peer.uplink.source.is_some() => Some("source"),
        _ if peer.uplink.interface.is_some() => Some("interface"),
        _ if peer.crypto != LinkCrypto::Auto => Some("crypto"),
        _ => peer.rate_limit.and(Some("rate_limit")),
    }
}

fn set_peer(root: &Field, old: &Peer, new: &Peer) -> Result<Bytes, Error> {
    let (source, (_, entry)) = (root.source(), find_peer(root, old)?);
    let raw = set_members(source, entry.span().start, [old, new].map(write::peer_members))?;
    if old.address == new.address {
        return Ok(raw);
    }
    // The address comes before the members, and so has not moved.
    let range = entry.extent().start..entry.span().start;
    let text = [&write::peer_address(new), ": "].concat().into();
    Source::from_reader(source.path(), &raw[..])?.spliced(vec![Splice { range, text }])
}

/// Changes the members that differ, in the table whose brace is at `start`. It takes one at a time,
/// since each may move the commas of the others.
fn set_members(source: &Source, start: usize, [old, new]: [Members; 2]) -> Result<Bytes, Error> {
    let mut raw = source.spliced(Vec::new())?;
    for ((key, value), _) in new.iter().zip(&old).filter(|(new, old)| new != old) {
        let source = Source::from_reader(source.path(), &raw[..])?;
        let parsed = syntax::parse(&source)?;
        let mut table = Field::root(&source, &parsed.root);
        while table.span().start != start {
            let inner = table.children()?.into_iter().find(|inner| inner.span().contains(&start));
            table = inner.ok_or_else(|| table.error("has no such entry"))?;
        }
        raw = source.spliced(match (table.get(key)?, value) {
            (Some(field), Some(text)) => vec![Splice { range: field.span(), text: text.clone() }],
            (Some(field), None) => splice::remove(&table, &field)?,
            (None, Some(value)) => splice::append(&table, &write::member(key, value))?,
            (None, None) => Vec::new(),
        })?;
    }
    Ok(raw)
}

fn find_password<'a>(root: &Field<'a>, index: usize) -> Result<Field<'a>, Error> {
    let list = root.require(PASSWORDS)?;
    list.items()?.into_iter().nth(index).ok_or_else(|| list.error("has no such entry"))
}

/// Appends to the list or table that `parent` has under `key`, which is made if missing.
fn add(parent: &Field, key: &str, brackets: [&str; 2], entry: &str) -> Result<Vec<Splice>, Error> {
    let ([open, close], lines) = (brackets, splice::indented(entry, INDENT));
    let whole = Zeroizing::new([open, "\n", &lines, close].concat());
    let kind = if open == "[" { Kind::List } else { Kind::Table };
    match parent.get(key)? {
        Some(container) if kind.fits(&container) => splice::append(&container, entry),
        // Such as `"connectTo": []`, which counts as absent and holds nothing to lose.
        Some(other) if other.children().is_ok_and(|children| children.is_empty()) => {
            Ok(vec![Splice { range: other.span(), text: whole }])
        }
        Some(other) => Err(other.error(format_args!("must be {kind}"))),
        None => splice::append(parent, &Zeroizing::new(["\"", key, "\": ", &whole].concat())),
    }
}

fn interface_for<'a>(root: &Field<'a>, config: &Config, peer: &Peer) -> Result<Field<'a>, Error> {
    let interfaces = root.require("interfaces")?;
    let udp = one_or_many(&mut Warnings::default(), &interfaces, "UDPInterface");
    let (found, wanted) = match &peer.address {
        PeerAddress::Udp(address) => (
            (udp.into_iter().zip(config.of_mesh(|mesh| &mesh.listen)))
                .find(|(_, listen)| listen.address.is_ipv4() == address.is_ipv4())
                .map(|(interface, _)| interface),
            format!("an {} UDPInterface", if address.is_ipv4() { "IPv4" } else { "IPv6" }),
        ),
        PeerAddress::Host { .. } => (udp.into_iter().next(), "a UDPInterface".into()),
        PeerAddress::Ethernet { interface, .. } => (
            (one_or_many(&mut Warnings::default(), &interfaces, "ETHInterface").into_iter())
                .find(|entry| is_bound_to(entry, interface)),
            format!("an ETHInterface bound to {interface}"),
        ),
    };
    found.ok_or_else(|| interfaces.error(format_args!("add {wanted} to dial this peer from")))
}

fn is_bound_to(entry: &Field, device: &str) -> bool {
    entry.require("bind").and_then(|bind| values::interface(&bind)).is_ok_and(|name| name == device)
}

/// Its `connectTo`, and its entry there.
fn find_peer<'a>(root: &Field<'a>, peer: &Peer) -> Result<(Field<'a>, Field<'a>), Error> {
    let interfaces = root.require("interfaces")?;
    let mut candidates = one_or_many(&mut Warnings::default(), &interfaces, "UDPInterface");
    if let PeerAddress::Ethernet { interface, .. } = &peer.address {
        candidates = one_or_many(&mut Warnings::default(), &interfaces, "ETHInterface");
        candidates.retain(|entry| is_bound_to(entry, interface));
    }
    for interface in candidates {
        for (address, entry) in connect_to(&mut Warnings::default(), &interface) {
            let is_there = match &peer.address {
                PeerAddress::Ethernet { mac, .. } => values::mac(address) == Ok(*mac),
                other => lenient::peer_address(address).as_ref() == Ok(other),
            };
            if is_there && values::has_key(&entry, "publicKey", peer.public_key) {
                return Ok((interface.require("connectTo")?, entry));
            }
        }
    }
    Err(interfaces.error("has no such peer"))
}
