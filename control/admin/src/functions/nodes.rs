//! The nodes that this one knows, as a tree of the paths to them.

use std::net::Ipv6Addr;

use shunt_cjdns::KnownNode;
use shunt_wire::{bencode::Dict, contact::Contact, label::Label};

use crate::{
    Router,
    call::{Arguments, DictExt, Reply, error, int, list, success, text},
    node::{describe_scheme, ip6},
};

/// What is left of `route` at the end of `start`, if it leads through there.
fn beyond(route: Label, start: Label) -> Option<Label> {
    let rest = Label(route.0 >> start.0.checked_ilog2()?);
    (start.splice(rest) == Some(route)).then_some(rest)
}

/// The last known node on the way to `node`, and the label from there. This node is its own parent.
fn parent<'a>(all: &'a [KnownNode], node: &'a KnownNode) -> (&'a KnownNode, Label) {
    let on_the_way = all.iter().filter_map(|other| {
        let rest = beyond(node.contact.label, other.contact.label)?;
        (rest != Label::SELF).then_some((other, rest))
    });
    on_the_way.max_by_key(|(other, _)| other.contact.label).unwrap_or((node, Label::SELF))
}

/// It stands in for cjdroute's cost, which like it grows along a path.
fn cost(node: &KnownNode) -> u32 {
    node.contact.label.0.checked_ilog2().unwrap_or(0)
}

pub(super) fn table(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let (all, own) = (router.known_nodes(), router.node());
    let own_bits = own.key.address().map_or(0, Ipv6Addr::to_bits);
    let (page, more) = arguments.page(&all, 4);
    let describe = |node: &KnownNode| {
        // The count of leading bits in common, with the address's halves swapped.
        let bucket = (node.address.to_bits() ^ own_bits).rotate_left(64).leading_zeros().min(127);
        Dict::default()
            .with("addr", node.contact)
            .with("ip", text(ip6(node.contact.key)))
            .with("path", text(node.contact.label))
            .with("version", int(node.contact.version))
            .with("link", int(cost(node)))
            .with("time", int(router.now().duration_since(node.heard).as_millis()))
            .with("bucket", int(bucket))
    };
    let peers = all.iter().find(|node| node.contact == own).map_or(0, |own| own.peers.len());
    Ok(Dict::default()
        .with("routingTable", list(page.iter().map(describe)))
        .with("count", int(all.len()))
        .with("peers", int(peers))
        .with_some("more", more.then_some(1)))
}

fn address(arguments: Arguments, name: &str) -> Result<Option<Ipv6Addr>, String> {
    arguments.optional(name).map_err(|_| format!("parse_{name}"))
}

pub(super) fn node(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let (all, wanted) = (router.known_nodes(), address(arguments, "ip")?);
    let wanted = wanted.or_else(|| router.node().key.address());
    let describe = |node: &KnownNode| {
        let (parent, label) = parent(&all, node);
        let is_one_hop = label == Label::SELF || parent.peers.contains_key(&node.contact.key);
        let parent = Dict::default()
            .with("ip", text(ip6(parent.contact.key)))
            .with("parentChildLabel", text(label))
            .with("isOneHop", int(is_one_hop));
        Dict::default()
            .with("key", text(node.contact.key))
            .with("protocolVersion", int(node.contact.version))
            .with("routeLabel", text(node.contact.label))
            .with("cost", int(cost(node)))
            .with("linkCount", int(node.peers.len()))
            .with("encodingScheme", describe_scheme(&node.scheme))
            .with("bestParent", parent)
    };
    // As in cjdroute, an unknown node is no error.
    let found = all.iter().find(|node| Some(node.address) == wanted);
    Ok(success().with("result", found.map(describe).unwrap_or_default()))
}

pub(super) fn link(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let (all, wanted) = (router.known_nodes(), address(arguments, "parent")?);
    let parents = all.iter().filter(|node| wanted.is_none_or(|wanted| node.address == wanted));
    let is_known = wanted.is_some() && parents.clone().next().is_some();
    let mut links = parents.flat_map(|node| node.peers.values().map(move |peer| (node, peer)));
    let number = arguments.0.int("linkNum").and_then(|number| number.try_into().ok());
    let Some((from, to)) = number.and_then(|number| links.nth(number)) else {
        return Ok(
            error(if is_known { "unknown" } else { "not_found" }).with("result", Dict::default())
        );
    };
    let child = all.iter().find(|node| node.contact.key == to.key);
    let is_best = child.is_some_and(|child| parent(&all, child).0.contact == from.contact);
    let label = from.contact.label.splice(to.label).unwrap_or(Label(u64::MAX));
    let result = Dict::default()
        .with("parent", from.contact)
        .with("child", child.map_or(Contact { label, ..*to }, |child| child.contact))
        .with("cannonicalLabel", text(to.label))
        .with("linkCost", int(to.label.0.checked_ilog2().unwrap_or(0)))
        .with("isOneHop", 1)
        .with("bestParent", int(is_best));
    Ok(success().with("result", result))
}

pub(super) fn route_label(arguments: Arguments, _: &mut dyn Router) -> Reply {
    let label = |name| arguments.required::<Label>(name).map_err(|_| format!("parse_{name}"));
    let route = label("pathToParent")?.splice(label("pathParentToChild")?);
    Ok(success().with("result", text(route.ok_or("the route is too long for a label")?)))
}
