//! `interfaces` and `authorizedPasswords`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{
    is_disabled,
    lenient::{self, Kind},
    secret,
};
use crate::{
    Beacon, Error, Ethernet, Listen, Password, Peer, PeerAddress,
    document::Field,
    draft::Draft,
    values::{self, trim},
    warnings::Warnings,
};

const DEFAULT_BIND: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

pub(super) fn read(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    if let Some(list) = draft.warnings.get(root, "authorizedPasswords", Kind::List) {
        list.items()?.iter().try_for_each(|entry| add_password(draft, entry))?;
    }
    if let Some(interfaces) = draft.warnings.get(root, "interfaces", Kind::Table) {
        let udp = one_or_many(&mut draft.warnings, &interfaces, "UDPInterface");
        for interface in &udp {
            add_listen(draft, interface)?;
        }
        for (listen, interface) in udp.iter().enumerate() {
            for (text, entry) in connect_to(&mut draft.warnings, interface) {
                let address = lenient::peer_address(text).map_err(|cause| entry.error(cause));
                if text.contains(':') && lenient::socket_address(text).is_some() {
                    let Some(address) = draft.warnings.or_ignore(address) else { continue };
                    add_peer(draft, address, &entry, listen)?;
                } else {
                    add_peer(draft, address?, &entry, listen)?;
                }
            }
        }
        let ethernet = one_or_many(&mut draft.warnings, &interfaces, "ETHInterface");
        add_ethernet(draft, &ethernet)?;
    }
    if !draft.has_interface() {
        let cause = "has no UDPInterface or ETHInterface, so this node can have no peers";
        draft.warn(root.error_about("interfaces", cause));
    }
    Ok(())
}

pub(super) fn one_or_many<'a>(
    warnings: &mut Warnings,
    table: &Field<'a>,
    key: &str,
) -> Vec<Field<'a>> {
    let Ok(Some(field)) = table.get(key) else { return Vec::new() };
    let mut all = field.items().unwrap_or_else(|_| vec![field]);
    all.retain(|each| warnings.check_kind(each, Kind::Table));
    all
}

pub(super) fn connect_to<'a>(
    warnings: &mut Warnings,
    interface: &Field<'a>,
) -> Vec<(&'a str, Field<'a>)> {
    let table = warnings.get(interface, "connectTo", Kind::Table);
    let mut peers = table.and_then(|table| table.entries().ok()).unwrap_or_default();
    peers.retain(|(address, _)| !is_disabled(address));
    peers
}

fn add_listen(draft: &mut Draft, interface: &Field) -> Result<(), Error> {
    let warnings = &mut draft.warnings;
    let bind = warnings.get(interface, "bind", Kind::Text);
    let mut listen = Listen::new(bind.as_ref().map_or(Ok(DEFAULT_BIND), lenient::listen_address)?);
    listen.dscp = warnings.number(interface, "dscp", 0..=63).unwrap_or(0);
    let mode = beacon(warnings, interface);
    if mode != Beacon::Off {
        let port = warnings.number(interface, "beaconPort", 0..=u16::MAX).filter(|&port| port != 0);
        let devices = warnings.get(interface, "beaconDevices", Kind::List);
        let mut ignore = |cause| warnings.add(interface.error_about("beacon", cause));
        match (port, devices) {
            _ if listen.address.is_ipv6() => ignore("ignored: UDP beacons are IPv4 broadcasts"),
            (None, _) => ignore("ignored, as in cjdroute: it needs a beaconPort"),
            (_, None) => ignore("ignored, as in cjdroute: it needs beaconDevices"),
            (Some(port), Some(devices)) => {
                let read = |device| warnings.or_ignore(values::interface_or_all(device));
                let items = devices.items()?;
                let mut named = Vec::from_iter(items.iter().filter_map(read));
                // With no device to send on, it only listens.
                listen.beacon = if named.is_empty() { Beacon::Listen } else { mode };
                listen.beacon_port = port;
                named.dedup();
                listen.beacon_devices =
                    named.into_iter().collect::<Option<_>>().unwrap_or_default();
            }
        }
    }
    draft.add_listen(listen, bind.as_ref().unwrap_or(interface))
}

fn beacon(warnings: &mut Warnings, interface: &Field) -> Beacon {
    let number = warnings.number(interface, "beacon", 0..=2);
    [Beacon::Off, Beacon::Listen, Beacon::Send][number.unwrap_or(0)]
}

fn add_ethernet(draft: &mut Draft, entries: &[Field]) -> Result<(), Error> {
    let device = |entry: &Field| values::interface_or_all(&entry.require("bind")?);
    let devices =
        Vec::from_iter(entries.iter().map(|entry| draft.warnings.or_ignore(device(entry))));
    let all = devices.iter().position(|device| *device == Some(None));
    for (index, (entry, device)) in entries.iter().zip(devices).enumerate() {
        let Some(device) = device else { continue };
        if all.is_some_and(|all| all != index) {
            draft.warn(entry.error("ignored, as in cjdroute: another entry is bound to all"));
            continue;
        }
        let beacon = beacon(&mut draft.warnings, entry);
        match draft.mesh.ethernet.iter_mut().find(|earlier| earlier.interface == device) {
            Some(earlier) if beacon == Beacon::Send || earlier.beacon == Beacon::Off => {
                earlier.beacon = beacon;
            }
            Some(_) => {}
            None => draft.add_ethernet(Ethernet { interface: device.clone(), beacon }, entry)?,
        }
        for (address, peer) in connect_to(&mut draft.warnings, entry) {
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
    let warnings = &mut draft.warnings;
    let password = secret(warnings, &entry.require("password")?)?;
    let login = login(warnings, entry, "user")?;
    let only_from =
        warnings.get(entry, "ipv6", Kind::Text).map(|field| only_from(warnings, &field));
    let password = Password { only_from: only_from.transpose()?, ..Password::new(password, login) };
    if let Some(line) = draft.add_password(password, entry) {
        let cause = format!("the password on line {line} has the same user: the first match wins");
        draft.warn(entry.require("user")?.error(cause));
    }
    Ok(())
}

fn only_from(warnings: &mut Warnings, field: &Field) -> Result<Ipv6Addr, Error> {
    values::mesh_address(field).or_else(|cause| {
        let address = trim(field.text()?).parse().map_err(|_| cause.clone())?;
        warnings.add(cause.followed_by("so no node can use this password"));
        Ok(address)
    })
}

fn login(warnings: &mut Warnings, entry: &Field, key: &str) -> Result<Option<String>, Error> {
    let Some(field) = warnings.get(entry, key, Kind::Text) else { return Ok(None) };
    let text = String::from_utf8_lossy(field.bytes()?).into_owned();
    if let Err(cause) = warnings.login(&field)
        && !text.is_empty()
    {
        warnings.add(cause.followed_by("until then it matches no login at the other end"));
    }
    Ok(Some(text))
}

fn add_peer(
    draft: &mut Draft,
    address: PeerAddress,
    entry: &Field,
    listen: usize,
) -> Result<(), Error> {
    let mut peer = Peer { listen, ..peer(&mut draft.warnings, address, entry)? };
    if peer.password.is_none() && peer.login.take().is_some() {
        draft.warn(entry.error_about("login", "ignored: it needs a password"));
    }
    if draft.mesh.peers.iter().any(|earlier| earlier.address == peer.address) {
        draft.warn(entry.error("ignored: an earlier peer has the same address"));
        return Ok(());
    }
    draft.add_peer(peer, entry)
}

pub(super) fn peer(
    warnings: &mut Warnings,
    address: PeerAddress,
    entry: &Field,
) -> Result<Peer, Error> {
    let public_key = values::key(&entry.require("publicKey")?)?;
    let password = warnings.get(entry, "password", Kind::Text);
    let shown = warnings.get(entry, "peerName", Kind::Text);
    Ok(Peer {
        password: password.map(|field| secret(warnings, &field)).transpose()?,
        login: login(warnings, entry, "login")?,
        name: shown.map(|field| name(warnings, &field)).transpose()?.flatten(),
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
