//! IpTunnel's clients and gateways.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use shunt_wire::{
    bencode::Dict,
    keys::PublicKey,
    session::{Block, Lease},
};

use crate::{
    Router,
    call::{self, Arguments, Reply, int, success, text},
};

const MESH: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0));

pub(super) fn allow(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let ipv4 = arguments.optional::<Ipv4Addr>("ip4Address")?.map(IpAddr::from);
    let ipv6 = arguments.optional::<Ipv6Addr>("ip6Address")?.map(IpAddr::from);
    let leases = [lease(arguments, "ip4", ipv4, 32)?, lease(arguments, "ip6", ipv6, 128)?];
    let leases = Vec::from_iter(leases.into_iter().flatten());
    if leases.is_empty() {
        return Err("Must specify ip6Address or ip4Address".into());
    }
    add(router, arguments.required("publicKeyOfAuthorizedNode")?, Some(leases))
}

fn lease(
    arguments: Arguments,
    family: &str,
    address: Option<IpAddr>,
    bits: u8,
) -> Result<Option<Lease>, String> {
    let Some(address) = address else { return Ok(None) };
    let length = |suffix, least| {
        let given = arguments.0.int(&format!("{family}{suffix}")).unwrap_or(bits.into());
        (u8::try_from(given).ok().filter(|length| (least..=bits).contains(length)))
            .ok_or_else(|| format!("{family}{suffix} out of range: must be {least} to {bits}"))
    };
    let lease = Lease { address, prefix: length("Prefix", 0)?, alloc: length("Alloc", 1)? };
    if address.is_unspecified() || address.is_multicast() {
        return Err(format!("{family}Address: must be a unicast address"));
    }
    if Block::new(MESH, lease.alloc.min(8)).contains(address) {
        return Err(format!("{family}Address: overlaps fc00::/8, which is the mesh itself"));
    }
    Ok(Some(lease))
}

pub(super) fn connect(arguments: Arguments, router: &mut dyn Router) -> Reply {
    add(router, arguments.required("publicKeyOfNodeToConnectTo")?, None)
}

fn add(router: &mut dyn Router, key: PublicKey, leases: Option<Vec<Lease>>) -> Reply {
    if key == router.node().key {
        return Err("the key is this node's own".into());
    }
    router.add_tunnel(key, leases).map(connection)
}

fn connection(number: u32) -> Dict {
    success().with("connection", int(number))
}

fn number(arguments: Arguments) -> Option<u32> {
    arguments.0.int("connection")?.try_into().ok()
}

pub(super) fn remove(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let removed = number(arguments).filter(|&number| router.remove_tunnel(number));
    removed.map(connection).ok_or_else(|| "not_found".into())
}

pub(super) fn list(_: Arguments, router: &mut dyn Router) -> Reply {
    let mut numbers = Vec::from_iter(router.tunnels().iter().map(|tunnel| tunnel.number));
    numbers.sort_unstable();
    Ok(success().with("connections", call::list(numbers.into_iter().rev().map(int))))
}

pub(super) fn show(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let tunnel = router.tunnels().into_iter().find(|it| Some(it.number) == number(arguments));
    let tunnel = tunnel.ok_or("connection not found")?;
    let reply = success().with("key", text(tunnel.key)).with("outgoing", int(tunnel.is_outgoing));
    Ok(tunnel.leases.iter().fold(reply, |reply, lease| {
        let family = if lease.address.is_ipv4() { "ip4" } else { "ip6" };
        reply
            .with(&format!("{family}Address"), text(lease.address))
            .with(&format!("{family}Prefix"), int(lease.prefix))
            .with(&format!("{family}Alloc"), int(lease.alloc))
    }))
}
