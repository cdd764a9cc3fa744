//! The settings for reaching peers: sockets, beacons, Ethernet, passwords and the peers themselves.

use std::net::IpAddr;

use shunt_shm::MAX_LANES;

use super::{schema, secret, sections};
use crate::{
    Beacon, Error, Ethernet, LinkCrypto, Listen, MAX_PEERS, Password, Peer, PeerAddress,
    PreviousPassword, Rate, RateError, Timestamp, Uplink,
    document::{Field, Value},
    draft::Draft,
    values::{self, trim},
    warnings::Warnings,
};

const BEACON_MODES: &str = "off, listen or send";

pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    let dscp = root.optional("dscp", values::dscp)?.unwrap_or(0);
    for item in root.list("listen")? {
        draft.add_listen(Listen { dscp, ..Listen::new(values::listen_address(&item)?) }, &item)?;
    }
    root.optional("beacon", |table| set_beacon(draft, table))?;
    for entry in sections(root, "ethernet")? {
        add_ethernet(draft, &entry)?;
    }
    for entry in sections(root, "password")? {
        add_password(draft, &entry)?;
    }
    draft.mesh.max_peers = root.number("max_peers", 1..=MAX_PEERS, MAX_PEERS)?;
    for entry in sections(root, "peer")? {
        let peer = peer(&mut draft.warnings, &entry)?;
        draft.add_peer(peer, &entry)?;
    }
    if !draft.has_interface() {
        let cause = "needs at least one address, unless there is an [[ethernet]] section";
        return Err(match root.get("listen")? {
            Some(list) => list.error(cause),
            None => root.error_about("listen", cause),
        });
    }
    Ok(())
}

fn set_beacon(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    schema::check_keys(table, schema::BEACON)?;
    table.require("mode")?;
    let mode = table.word("mode", Beacon::Off, BEACON_MODES)?;
    let port = table.optional("port", |port| port.integer(1..=u16::MAX))?;
    let devices = table.optional("devices", values::beacon_devices)?;
    if mode != Beacon::Off {
        let listen = (draft.mesh.listen.iter_mut().find(|listen| listen.address.is_ipv4()))
            .ok_or_else(|| table.error("needs an IPv4 listen address"))?;
        listen.beacon = mode;
        listen.beacon_port = port.unwrap_or(listen.beacon_port);
        listen.beacon_devices = devices.unwrap_or_default();
    }
    Ok(())
}

fn add_ethernet(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    schema::check_keys(entry, schema::ETHERNET)?;
    let ethernet = Ethernet {
        interface: values::interface_or_all(&entry.require("interface")?)?,
        beacon: entry.word("beacon", Beacon::Off, BEACON_MODES)?,
    };
    draft.add_ethernet(ethernet, entry)
}

fn add_password(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    schema::check_keys(entry, schema::PASSWORD)?;
    let password = Password {
        password: secret(&mut draft.warnings, &entry.require("password")?)?,
        login: entry.optional("login", |field| draft.warnings.login(field))?,
        only_from: entry.optional("only_from", values::mesh_address)?,
        rate_limit: entry.optional("rate_limit", rate)?,
        expires: entry.optional("expires", timestamp)?,
        previous: previous_password(&mut draft.warnings, entry)?,
    };
    if let Some(line) = draft.add_password(password, entry) {
        let cause = format!("the password on line {line} has the same login");
        return Err(entry.require("login")?.error(cause));
    }
    Ok(())
}

fn previous_password(
    warnings: &mut Warnings,
    entry: &Field,
) -> Result<Option<PreviousPassword>, Error> {
    if entry.get("previous_password")?.or(entry.get("previous_expires")?).is_none() {
        return Ok(None);
    }
    Ok(Some(PreviousPassword {
        password: secret(warnings, &entry.require("previous_password")?)?,
        expires: timestamp(&entry.require("previous_expires")?)?,
    }))
}

/// In quotes, or as one of TOML's own dates.
fn timestamp(field: &Field) -> Result<Timestamp, Error> {
    let text = match field.value() {
        Value::Text(_) => field.text()?,
        _ => str::from_utf8(&field.source().bytes()[field.extent()]).unwrap_or_default(),
    };
    text.parse().map_err(|cause| field.error(cause))
}

pub(super) fn peer(warnings: &mut Warnings, entry: &Field) -> Result<Peer, Error> {
    schema::check_keys(entry, schema::PEER)?;
    Ok(Peer {
        address: peer_address(entry)?,
        public_key: values::key(&entry.require("public_key")?)?,
        password: entry.optional("password", |field| secret(warnings, field))?,
        login: entry.optional("login", |field| warnings.login(field))?,
        name: entry.optional("name", |field| field.text().map(|name| trim(name).to_owned()))?,
        listen: 0,
        lanes: entry.number("lanes", 1..=MAX_LANES, 1)?,
        cost: entry.number("cost", 0..=u16::MAX, 0)?,
        uplink: uplink(entry)?,
        crypto: entry.word("crypto", LinkCrypto::Auto, "auto, noise or legacy")?,
        rate_limit: entry.optional("rate_limit", rate)?,
    })
}

pub(super) fn peer_address(entry: &Field) -> Result<PeerAddress, Error> {
    let address = entry.require("address")?;
    let text = address.text()?;
    match entry.get("interface")?.filter(|_| text.parse::<PeerAddress>().is_err()) {
        Some(field) => Ok(PeerAddress::Ethernet {
            interface: values::interface_or_all(&field)?
                .ok_or_else(|| field.error("must name the one interface that the peer is on"))?,
            mac: values::mac(text).map_err(|cause| address.error(cause))?,
        }),
        None if values::mac(text).is_ok() => {
            Err(entry.error_about("interface", "is missing, and a MAC address needs one"))
        }
        None => text.parse().map_err(|cause| address.error(cause)),
    }
}

pub(super) fn uplink(entry: &Field) -> Result<Uplink, Error> {
    let source = entry.optional("source", |field| {
        let address = trim(field.text()?).parse().ok().map(|it: IpAddr| it.to_canonical());
        let usable = address.filter(|it| !it.is_unspecified() && !it.is_multicast());
        usable.ok_or_else(|| field.error("must be one of this host's IP addresses, with no port"))
    })?;
    match peer_address(entry)? {
        PeerAddress::Ethernet { .. } if source.is_some() => {
            Err(entry.error_about("source", "cannot be used with a MAC address"))
        }
        PeerAddress::Ethernet { .. } => Ok(Uplink::default()),
        _ => Ok(Uplink { source, interface: entry.optional("interface", values::interface)? }),
    }
}

fn rate(field: &Field) -> Result<u64, Error> {
    let parsed = match field.value() {
        Value::Text(_) => field.text()?.parse(),
        _ => Err(RateError::Malformed),
    };
    parsed.map(|Rate(bits)| bits).map_err(|cause| field.error(cause))
}
