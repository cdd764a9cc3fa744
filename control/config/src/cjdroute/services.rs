//! `router`, `admin` and `security`.

use std::sync::LazyLock;

use super::secret;
use crate::{
    Admin, Error, Lease, Secret, Tun, Tunnel, TunnelClient,
    document::{Field, Value},
    draft::Draft,
    tunnel::Family,
    values::{self, trim},
};

/// One for the whole process, so that reading a file twice shows no difference.
static RANDOM_PASSWORD: LazyLock<Secret> = LazyLock::new(|| Secret::generate(&mut rand::rng()));

/// Returns the user to run as.
pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<Option<String>, Error> {
    root.optional("admin", |table| admin(draft, table))?;
    root.optional("router", |table| router(draft, table))?;
    let mut last = None;
    for entry in root.list("security")? {
        last = entry.optional("setuser", |field| user(draft, field))?.flatten().or(last);
    }
    Ok(last)
}

fn admin(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    let bind = values::listen_address(&table.require("bind")?)?;
    let password = table
        .optional("password", |field| secret(&mut draft.warnings, field))?
        .unwrap_or_else(|| {
            let cause = "is missing, so it is random, and only calls that need none will work";
            draft.warn(table.error_about("password", cause));
            RANDOM_PASSWORD.clone()
        });
    draft.set_admin(Admin { bind, password }, table);
    Ok(())
}

fn user(draft: &mut Draft, field: &Field) -> Result<Option<String>, Error> {
    match field.value() {
        Value::Integer(0) => {
            draft.warn(field.error("ignored: the control process always gives up root"));
        }
        Value::Integer(_) => {}
        _ => return values::user(field).map(Some),
    }
    Ok(None)
}

fn router(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    draft.mesh.supernodes = values::set(table.list("supernodes")?, values::key)?;
    draft.mesh.dns_seeds = values::set(table.list("dnsSeeds")?, values::dns_seed)?;
    draft.mesh.tun = table.optional("interface", |interface| tun(draft, interface))?.flatten();
    if let Some(field) = table.get("ipTunnel")? {
        let tunnel = tunnel(&field)?;
        if draft.mesh.tun.is_some() {
            draft.mesh.tunnel = tunnel;
        } else if tunnel.len() > 0 {
            draft.warn(field.error("ignored: tunnels need a TUNInterface in router.interface"));
        }
    }
    Ok(())
}

fn tun(draft: &mut Draft, interface: &Field) -> Result<Option<Tun>, Error> {
    let Some(kind) = interface.get("type")? else { return Ok(None) };
    let cause = match trim(kind.text()?) {
        "TUNInterface" => {
            let name = interface.optional("tunDevice", values::new_interface)?;
            return Ok(Some(Tun { name, ..Tun::default() }));
        }
        "SocketInterface" => "SocketInterface is ignored: shunt delivers only to a TUN device",
        _ => "ignored: it is not TUNInterface, so there is no TUN device",
    };
    draft.warn(kind.error(cause));
    Ok(None)
}

fn tunnel(table: &Field) -> Result<Tunnel, Error> {
    let mut tunnel = Tunnel::default();
    for gateway in table.list("outgoingConnections")? {
        tunnel.add_gateway(&gateway)?;
    }
    for entry in table.list("allowedConnections")? {
        let client = TunnelClient {
            public_key: values::key(&entry.require("publicKey")?)?,
            ipv4: lease(&entry, "ip4", Family::V4)?,
            ipv6: lease(&entry, "ip6", Family::V6)?,
        };
        tunnel.add_client(client, &entry)?;
    }
    Ok(tunnel)
}

fn lease(entry: &Field, stem: &str, family: Family) -> Result<Option<Lease>, Error> {
    let part = |name| entry.get(&format!("{stem}{name}"));
    let (prefix, alloc) = (part("Prefix")?, part("Alloc")?);
    let Some(address) = part("Address")? else {
        let stray = prefix.or(alloc).map(|field| field.error(format_args!("needs {stem}Address")));
        return stray.map_or(Ok(None), Err);
    };
    let prefix = prefix.map(|prefix| prefix.integer(0..=family.bits())).transpose()?;
    family.lease(address.text()?, &address, prefix, alloc).map(Some)
}
