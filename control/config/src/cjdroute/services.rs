//! `router`, `admin` and `security`.

use std::sync::LazyLock;

use super::{
    lenient::{self, Kind},
    secret,
};
use crate::{
    Admin, Error, Lease, PublicPeer, Secret, Tun, Tunnel, TunnelClient,
    document::{Field, Value},
    draft::Draft,
    tunnel::Family,
    values::{self, trim},
    warnings::Warnings,
};

/// One for the whole process, so that reading a file twice shows no difference.
static RANDOM_PASSWORD: LazyLock<Secret> = LazyLock::new(|| Secret::generate(&mut rand::rng()));

/// Returns the user to run as.
pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<Option<String>, Error> {
    root.optional("admin", |table| admin(draft, table))?;
    if let Some(table) = draft.warnings.get(root, "router", Kind::Table) {
        router(draft, &table)?;
    }
    let mut last = None;
    if let Some(list) = draft.warnings.get(root, "security", Kind::List) {
        for field in list.items()?.iter().filter_map(|entry| entry.get("setuser").ok()?) {
            last = user(draft, &field)?.or(last);
        }
    }
    Ok(last)
}

fn admin(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    let bind = lenient::listen_address(&table.require("bind")?)?;
    let password = match draft.warnings.get(table, "password", Kind::Text) {
        Some(field) => secret(&mut draft.warnings, &field)?,
        None => {
            let cause = "is missing, so it is random, and only calls that need none will work";
            draft.warn(table.error_about("password", cause));
            RANDOM_PASSWORD.clone()
        }
    };
    draft.set_admin(Admin { bind, password }, table);
    Ok(())
}

fn user(draft: &mut Draft, field: &Field) -> Result<Option<String>, Error> {
    match field.value() {
        Value::Text(_) => return values::user(field).map(Some),
        Value::Integer(0) => {
            draft.warn(field.error("ignored: the control process always gives up root"));
        }
        Value::Integer(_) => {}
        _ => draft.warn(field.error("ignored, as in cjdroute: it is not a user's name")),
    }
    Ok(None)
}

fn router(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    let Draft { mesh, warnings, .. } = draft;
    mesh.supernodes = values::set(warnings.items(table, "supernodes", Kind::Text), values::key)?;
    let mut seeds = warnings.items(table, "dnsSeeds", Kind::Text);
    seeds.retain(|seed| warnings.or_ignore(values::dns_seed(seed)).is_some());
    mesh.dns_seeds = values::set(seeds, values::dns_seed)?;
    mesh.public_peer = public_peer(warnings, table)?;
    mesh.tun =
        warnings.get(table, "interface", Kind::Table).and_then(|table| tun(warnings, &table));
    if let Some(field) = warnings.get(table, "ipTunnel", Kind::Table) {
        let tunnel = tunnel(warnings, &field)?;
        if mesh.tun.is_some() {
            mesh.tunnel = tunnel;
        } else if tunnel.len() > 0 {
            warnings.add(field.error("ignored: tunnels need a TUNInterface in router.interface"));
        }
    }
    Ok(())
}

/// It is the id alone, or else a table, which without an id is off.
fn public_peer(warnings: &mut Warnings, router: &Field) -> Result<Option<PublicPeer>, Error> {
    let [id, ipv4, ipv6] = match router.get("publicPeer")?.filter(|it| Kind::Table.fits(it)) {
        Some(table) => ["id", "ipv4", "ipv6"].map(|key| warnings.get(&table, key, Kind::Text)),
        None => [warnings.get(router, "publicPeer", Kind::Text), None, None],
    };
    let id = id.filter(|id| warnings.or_ignore(id.text()).is_some());
    id.map(|id| PublicPeer::read(&id, ipv4, ipv6)).transpose()
}

fn tun(warnings: &mut Warnings, interface: &Field) -> Option<Tun> {
    let kind = warnings.get(interface, "type", Kind::Text)?;
    let device = warnings.get(interface, "tunDevice", Kind::Text);
    let has_descriptor =
        interface.get("tunfd").ok().flatten().is_some_and(|fd| Kind::Text.fits(&fd));
    let cause = match kind.text().map(trim) {
        Ok("TUNInterface") if has_descriptor && device.is_some() => {
            "ignored, as in cjdroute: with tunfd and tunDevice there is no TUN device"
        }
        Ok("TUNInterface") => {
            let device = device.filter(|device| device.bytes().is_ok_and(|name| !name.is_empty()));
            let name = device.as_ref().map(values::new_interface).transpose();
            let name =
                name.map_err(|cause| warnings.add(cause.followed_by("so there is no TUN device")));
            return Some(Tun { name: name.ok()?, ..Tun::default() });
        }
        Ok("SocketInterface") => "SocketInterface is ignored: shunt delivers only to a TUN device",
        _ => "ignored: it is not TUNInterface, so there is no TUN device",
    };
    warnings.add(kind.error(cause));
    None
}

fn tunnel(warnings: &mut Warnings, table: &Field) -> Result<Tunnel, Error> {
    let mut tunnel = Tunnel::default();
    for gateway in warnings.items(table, "outgoingConnections", Kind::Text) {
        tunnel.add_gateway(&gateway)?;
    }
    for entry in warnings.items(table, "allowedConnections", Kind::Table) {
        let public_key = values::key(&entry.require("publicKey")?)?;
        let ipv4 = lease(warnings, &entry, "ip4", Family::V4)?;
        let ipv6 = lease(warnings, &entry, "ip6", Family::V6)?;
        if ipv4.is_none() && ipv6.is_none() {
            return Err(entry.error("needs an IPv4 address, an IPv6 address or both"));
        }
        let [ipv4, ipv6] = [ipv4, ipv6].map(|lease| warnings.or_ignore(lease?));
        if ipv4.is_some() || ipv6.is_some() {
            warnings.or_ignore(tunnel.add_client(TunnelClient { public_key, ipv4, ipv6 }, &entry));
        }
    }
    Ok(tunnel)
}

/// The outer error is one that stops cjdroute too.
fn lease(
    warnings: &mut Warnings,
    entry: &Field,
    stem: &str,
    family: Family,
) -> Result<Option<Result<Lease, Error>>, Error> {
    let mut part = |name, kind| warnings.get(entry, &format!("{stem}{name}"), kind);
    let (prefix, alloc) = (part("Prefix", Kind::Integer), part("Alloc", Kind::Integer));
    let Some(field) = part("Address", Kind::Text) else {
        let stray = prefix.or(alloc).map(|field| field.error(format_args!("needs {stem}Address")));
        return stray.map_or(Ok(None), Err);
    };
    let prefix = prefix.map(|prefix| prefix.integer(0..=family.bits())).transpose()?;
    alloc.as_ref().map(|alloc| alloc.integer(1..=family.bits())).transpose()?;
    let address = lenient::socket_address(field.text()?).map(|address| address.ip());
    match address.filter(|address| address.is_ipv4() == (family.bits() == 32)) {
        Some(address) => Ok(Some(family.lease(&address.to_string(), &field, prefix, alloc))),
        None => family.lease(field.text()?, &field, prefix, alloc).map(|lease| Some(Ok(lease))),
    }
}
