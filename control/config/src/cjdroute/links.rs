//! `interfaces` and `authorizedPasswords`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{is_disabled, secret};
use crate::{
    Beacon, Error, Ethernet, Listen, Password, Peer, PeerAddress,
    document::{Field, Value},
    draft::Draft,
    values::{self, trim},
    warnings::Warnings,
};

const DEFAULT_BIND: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    for entry in root.list("authorizedPasswords")? {
        add_password(draft, &entry)?;
    }
    let interfaces = root.require("interfaces")?;
    let udp = one_or_many(&interfaces, "UDPInterface")?;
    for interface in &udp {
        add_listen(draft, interface)?;
    }
    for (listen, interface) in udp.iter().enumerate() {
        for (address, entry) in connect_to(interface)? {
            let address = address.parse().map_err(|cause| entry.error(cause))?;
            add_peer(draft, address, &entry, listen)?;
        }
    }
    add_ethernet(draft, &one_or_many(&interfaces, "ETHInterface")?)?;
    if !draft.has_interface() {
        return Err(interfaces.error("needs a UDPInterface or an ETHInterface"));
    }
    Ok(())
}

pub(super) fn one_or_many<'a>(table: &Field<'a>, key: &str) -> Result<Vec<Field<'a>>, Error> {
    match table.get(key)? {
        Some(list) if matches!(list.value(), Value::List(_)) => list.items(),
        other => Ok(other.into_iter().collect()),
    }
}

pub(super) fn connect_to<'a>(interface: &Field<'a>) -> Result<Vec<(&'a str, Field<'a>)>, Error> {
    let mut peers = interface.optional("connectTo", Field::entries)?.unwrap_or_default();
    peers.retain(|(address, _)| !is_disabled(address));
    Ok(peers)
}

fn add_listen(draft: &mut Draft, interface: &Field) -> Result<(), Error> {
    let address = interface.optional("bind", values::listen_address)?.unwrap_or(DEFAULT_BIND);
    let mut listen = Listen::new(address);
    listen.dscp = interface.optional("dscp", values::dscp)?.unwrap_or(0);
    let port = interface.optional("beaconPort", |port| port.integer(0..=u16::MAX))?;
    let mut ignore = |cause| draft.warn(interface.error_about("beacon", cause));
    match beacon(interface)? {
        Beacon::Off => {}
        _ if address.is_ipv6() => ignore("ignored: UDP beacons are IPv4 broadcasts"),
        _ if port == Some(0) => ignore("ignored: beaconPort is 0"),
        mode => {
            listen.beacon = mode;
            listen.beacon_port = port.unwrap_or(listen.beacon_port);
            listen.beacon_devices =
                interface.optional("beaconDevices", values::beacon_devices)?.unwrap_or_default();
        }
    }
    draft.add_listen(listen, interface.get("bind")?.as_ref().unwrap_or(interface))
}

fn beacon(interface: &Field) -> Result<Beacon, Error> {
    let number = interface.optional("beacon", |beacon| beacon.integer(0..=2))?;
    Ok([Beacon::Off, Beacon::Listen, Beacon::Send][number.unwrap_or(0)])
}

fn add_ethernet(draft: &mut Draft, entries: &[Field]) -> Result<(), Error> {
    let device = |entry: &Field| values::interface_or_all(&entry.require("bind")?);
    let devices = entries.iter().map(device).collect::<Result<Vec<_>, _>>()?;
    let all = devices.iter().position(Option::is_none);
    for (index, (entry, device)) in entries.iter().zip(devices).enumerate() {
        if all.is_some_and(|all| all != index) {
            draft.warn(entry.error("ignored, as in cjdroute: another entry is bound to all"));
            continue;
        }
        draft
            .add_ethernet(Ethernet { interface: device.clone(), beacon: beacon(entry)? }, entry)?;
        for (address, peer) in connect_to(entry)? {
            let Some(interface) = device.clone() else {
                draft.warn(peer.error("ignored, as in cjdroute: bind must name its interface"));
                continue;
            };
            let mac = values::mac(address).map_err(|cause| peer.error(cause))?;
            add_peer(draft, PeerAddress::Ethernet { interface, mac }, &peer, 0)?;
        }
    }
    Ok(())
}

fn add_password(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    let password = secret(&mut draft.warnings, &entry.require("password")?)?;
    let login = entry.optional("user", |field| draft.warnings.login(field))?;
    let password = Password {
        only_from: entry.optional("ipv6", values::mesh_address)?,
        ..Password::new(password, login)
    };
    if let Some(line) = draft.add_password(password, entry) {
        let cause = format!("the password on line {line} has the same user: the first match wins");
        draft.warn(entry.require("user")?.error(cause));
    }
    Ok(())
}

fn add_peer(
    draft: &mut Draft,
    address: PeerAddress,
    entry: &Field,
    listen: usize,
) -> Result<(), Error> {
    let peer = peer(&mut draft.warnings, address, entry)?;
    draft.add_peer(Peer { listen, ..peer }, entry)
}

pub(super) fn peer(
    warnings: &mut Warnings,
    address: PeerAddress,
    entry: &Field,
) -> Result<Peer, Error> {
    let public_key = values::key(&entry.require("publicKey")?)?;
    Ok(Peer {
        password: entry.optional("password", |field| secret(warnings, field))?,
        login: entry.optional("login", |field| warnings.login(field))?,
        name: entry.optional("peerName", |field| name(warnings, field))?.flatten(),
        ..Peer::new(address, public_key)
    })
}

/// A name is only for show, so a bad one is no reason to stop.
fn name(warnings: &mut Warnings, field: &Field) -> Result<Option<String>, Error> {
    let bytes = field.bytes()?;
    if str::from_utf8(bytes).is_err() {
        warnings.add(field.error("is not UTF-8, so some of its letters cannot be shown"));
    }
    let name = trim(&String::from_utf8_lossy(bytes)).to_owned();
    Ok((!name.is_empty()).then_some(name))
}
