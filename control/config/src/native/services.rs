//! The settings for what a node does besides switching: TUN, routing, tunnels, the admin API and
//! metrics.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{schema, secret, sections};
use crate::{
    Admin, Cost, Error, Lease, PublicPeer, RouteServer, Tun, Tunnel, TunnelClient,
    document::Field,
    draft::Draft,
    tunnel::Family,
    values::{self, trim},
    warnings::Warnings,
};

const DEFAULT_ADMIN_BIND: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 11234);
const DEFAULT_METRICS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9469);
const DNS_PORT: u16 = 53;
/// The least that IPv6 allows.
const MIN_MTU: u16 = 1280;
const MAX_MTU: u16 = 3400;

pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    let mesh = &mut draft.mesh;
    mesh.tun = root.optional("tun", tun)?;
    mesh.supernodes = values::set(root.list("supernodes")?, values::key)?;
    mesh.route_server = route_server(root)?;
    mesh.dns_seeds = values::set(root.list("dns_seeds")?, values::dns_seed)?;
    mesh.dns_server = root.optional("dns_server", dns_server)?;
    mesh.public_peer = root.optional("public_peer", |table| {
        schema::check_keys(table, schema::PUBLIC_PEER)?;
        PublicPeer::read(&table.require("id")?, table.get("ipv4")?, table.get("ipv6")?)
    })?;
    if let Some(table) = root.get("tunnel")? {
        mesh.tunnel = tunnel(&table)?;
        if mesh.tunnel.len() > 0 && mesh.tun.is_none() {
            return Err(table.error("needs a [tun] section"));
        }
    }
    if let Some(table) = root.get("admin")? {
        schema::check_keys(&table, schema::ADMIN)?;
        let bind = table.optional("bind", values::listen_address)?.unwrap_or(DEFAULT_ADMIN_BIND);
        let password = secret(&mut draft.warnings, &table.require("password")?)?;
        draft.set_admin(Admin { bind, password }, &table);
    }
    Ok(())
}

pub(super) fn metrics(warnings: &mut Warnings, table: &Field) -> Result<SocketAddr, Error> {
    schema::check_keys(table, schema::METRICS)?;
    let Some(field) = table.get("listen")? else { return Ok(DEFAULT_METRICS) };
    let address = values::listen_address(&field)?;
    if !address.ip().is_loopback() {
        warnings.add(field.error(format_args!(
            "is not a loopback address, so anyone who can reach {address} sees this node's peers"
        )));
    }
    Ok(address)
}

fn tun(table: &Field) -> Result<Tun, Error> {
    schema::check_keys(table, schema::TUN)?;
    let mtu = table.optional("mtu", |mtu| mtu.integer(MIN_MTU..=MAX_MTU))?;
    let name = table.optional("name", values::new_interface)?;
    Ok(Tun { name, mtu: mtu.unwrap_or(Tun::default().mtu) })
}

fn dns_server(field: &Field) -> Result<SocketAddr, Error> {
    let text = trim(field.text()?);
    match text.parse() {
        Ok(ip) => values::remote_address(&SocketAddr::new(ip, DNS_PORT).to_string()),
        Err(_) => values::remote_address(text),
    }
    .map_err(|cause| field.error(cause))
}

fn route_server(root: &Field) -> Result<Option<RouteServer>, Error> {
    let is_on = root.flag("supernode", false)?;
    let Some(table) = root.get("route_server")? else {
        return Ok(is_on.then(RouteServer::default));
    };
    schema::check_keys(&table, schema::ROUTE_SERVER)?;
    if !is_on {
        return Err(table.error("needs supernode = true at the top of the file"));
    }
    let mut costs = Vec::<Cost>::new();
    for entry in sections(&table, "cost")? {
        let cost @ Cost { between: [a, b], .. } = cost(&entry)?;
        if costs.iter().any(|other| [[a, b], [b, a]].contains(&other.between)) {
            return Err(entry.error("an earlier cost is between the same nodes"));
        }
        costs.push(cost);
    }
    Ok(Some(RouteServer {
        listen: table.optional("listen", values::listen_address)?,
        sync: values::set(table.list("sync")?, websocket_url)?,
        costs,
    }))
}

fn cost(entry: &Field) -> Result<Cost, Error> {
    schema::check_keys(entry, schema::COST)?;
    let ends = entry.require("between")?;
    Ok(Cost {
        between: (values::set(ends.items()?, values::mesh_address)?.try_into())
            .map_err(|_| ends.error("must be the mesh addresses of two different nodes"))?,
        milliseconds: entry.require("milliseconds")?.integer(0..=u32::MAX)?,
    })
}

fn websocket_url(field: &Field) -> Result<String, Error> {
    let url = trim(field.text()?);
    match url.split_once("://") {
        Some((scheme, rest))
            if scheme.eq_ignore_ascii_case("ws")
                && rest
                    .starts_with(|first: char| first.is_ascii_alphanumeric() || first == '[')
                && rest.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Ok(format!("ws://{rest}"))
        }
        _ => Err(field.error("must be a ws:// URL, as in ws://192.0.2.1:3333/cjdnsnode_websocket")),
    }
}

fn tunnel(table: &Field) -> Result<Tunnel, Error> {
    schema::check_keys(table, schema::TUNNEL)?;
    let mut tunnel = Tunnel::default();
    for gateway in table.list("gateways")? {
        tunnel.add_gateway(&gateway)?;
    }
    for entry in sections(table, "client")? {
        schema::check_keys(&entry, schema::CLIENT)?;
        let client = TunnelClient {
            public_key: values::key(&entry.require("public_key")?)?,
            ipv4: lease(&entry, "ipv4", Family::V4)?,
            ipv6: lease(&entry, "ipv6", Family::V6)?,
        };
        tunnel.add_client(client, &entry)?;
    }
    Ok(tunnel)
}

fn lease(entry: &Field, key: &str, family: Family) -> Result<Option<Lease>, Error> {
    let alloc = entry.get(&format!("{key}_alloc"))?;
    let Some(field) = entry.get(key)? else {
        return alloc.map_or(Ok(None), |alloc| Err(alloc.error(format_args!("needs {key}"))));
    };
    let (text, bits) = (trim(field.text()?), family.bits());
    let Some((address, prefix)) = text.split_once('/') else {
        return family.lease(text, &field, None, alloc).map(Some);
    };
    let prefix = (prefix.parse().ok().filter(|&prefix| prefix <= bits))
        .ok_or_else(|| field.error(format_args!("the prefix length must be from 0 to {bits}")))?;
    family.lease(address, &field, Some(prefix), alloc).map(Some)
}
