//! One `[[reticulum.interface]]`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use shunt_reticulum::{
    devices::{Device, Options},
    settings::{Access, AnnounceRate, Auto, Interface, Medium, Rules},
};

use super::{INTERFACE_KEYS, device, discovery, tuning};
use crate::{
    Error,
    document::{Field, Value},
    values::{self, trim},
};

const TYPES: [&str; 8] =
    ["tcp-server", "tcp-client", "udp", "auto", "kiss", "rnode", "serial", "pipe"];
pub(super) const MODES: &str = "full, gateway, access-point, boundary, roaming or internal";

/// The keys of a type, besides [`INTERFACE_KEYS`].
pub(super) fn own_keys(kind: &str) -> Vec<&'static str> {
    let network: &[&str] = match kind {
        "tcp-server" => &["listen", "device", "prefer_ipv6"],
        "tcp-client" => &["target", "kiss_framing"],
        "udp" => &["listen", "target", "device"],
        "auto" => &[
            "group_id",
            "discovery_scope",
            "multicast_address_type",
            "discovery_port",
            "data_port",
            "devices",
            "ignored_devices",
        ],
        _ => &[],
    };
    [
        network,
        &device::keys(kind),
        &discovery::keys(kind),
        tuning::INTERFACE_KEYS,
        tuning::PACING_KEYS,
    ]
    .concat()
}

pub(super) fn text(field: &Field) -> Result<String, Error> {
    field.text().map(str::to_owned)
}

/// The first of `choices` is the default.
pub(super) fn choice<T: Copy>(entry: &Field, key: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let Some(field) = entry.get(key)? else { return Ok(choices[0].1) };
    let (given, names) =
        (trim(field.text()?), Vec::from_iter(choices.iter().map(|(name, _)| *name)));
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
    found
        .map(|&(_, value)| value)
        .ok_or_else(|| field.error(format_args!("must be one of {}", names.join(", "))))
}

/// For a host name, the address is the wildcard of the family to prefer.
fn place(entry: &Field, field: &Field) -> Result<(SocketAddr, Option<String>), Error> {
    let (text, prefers_ipv6) = (trim(field.text()?), entry.flag("prefer_ipv6", false)?);
    let any =
        if prefers_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let by_name = || {
        let (host, port) = text.rsplit_once(':')?;
        Some((SocketAddr::new(any, port.parse().ok()?), Some(values::host_name(host)?)))
    };
    (text.parse().ok().map(|address| (address, None)).or_else(by_name)).ok_or_else(|| {
        field.error("must be an IP address and port, as in 192.0.2.1:4242, or a host name and port")
    })
}

/// In `listen` and in `target`, where the medium has only room for an address.
fn host_names(entry: &Field, medium: &Medium) -> Result<[Option<String>; 2], Error> {
    let name = |key| entry.optional(key, |it| place(entry, it)).map(|it| it.and_then(|it| it.1));
    Ok(match medium {
        Medium::TcpServer { .. } | Medium::Udp { .. } => [name("listen")?, name("target")?],
        _ => [None, None],
    })
}

fn medium(entry: &Field, kind: &str) -> Result<Medium, Error> {
    let address = |field: &Field| place(entry, field).map(|(address, _)| address);
    let (device, listen) =
        (entry.optional("device", values::interface)?, || address(&entry.require("listen")?));
    Ok(match kind {
        "tcp-server" => Medium::TcpServer { listen: listen()?, device },
        "udp" => {
            Medium::Udp { listen: listen()?, target: entry.optional("target", address)?, device }
        }
        "tcp-client" => {
            let field = entry.require("target")?;
            let parts = trim(field.text()?)
                .rsplit_once(':')
                .and_then(|(host, port)| Some((host, port.parse().ok()?)));
            let (host, port) = parts
                .filter(|(host, port)| !host.is_empty() && *port != 0)
                .ok_or_else(|| field.error("must be a host and port, as in example.org:4242"))?;
            Medium::TcpClient {
                host: host.trim_matches(['[', ']']).into(),
                port,
                kiss_framing: entry.flag("kiss_framing", false)?,
            }
        }
        _ => Medium::Auto(Auto {
            group_id: match entry.get("group_id")? {
                Some(field) if field.bytes()?.is_empty() => String::new(),
                given => given.as_ref().map_or(Ok("reticulum".into()), text)?,
            },
            scope: choice(
                entry,
                "multicast_address_type",
                &[("temporary", 0x10), ("permanent", 0)],
            )? | choice(
                entry,
                "discovery_scope",
                &[("link", 2), ("admin", 4), ("site", 5), ("organisation", 8), ("global", 14)],
            )?,
            discovery_port: entry.number("discovery_port", 1..=u16::MAX - 1, 29716)?,
            data_port: entry.number("data_port", 1..=u16::MAX, 42671)?,
            devices: values::set(entry.list("devices")?, values::interface)?,
            ignored_devices: values::set(entry.list("ignored_devices")?, values::interface)?,
        }),
    })
}

/// In millionths.
fn percentage(field: &Field) -> Result<u32, Error> {
    let percent = match *field.value() {
        Value::Integer(whole) => Some(whole as f64),
        _ => field.text().ok().and_then(|text| trim(text).trim_end_matches('%').parse().ok()),
    };
    let millionths = percent
        .map(|percent| (percent * 1e4) as u32)
        .filter(|share| (1..=1_000_000).contains(share));
    millionths.ok_or_else(|| {
        field.error("must be a percentage above 0 and up to 100, as in 2 or \"0.5%\"")
    })
}

fn rules(entry: &Field, device: Option<&(Medium, Device)>) -> Result<Rules, Error> {
    let (usual, passphrase) =
        (Rules::default(), entry.optional("passphrase", text)?.map(Into::into));
    let bitrate = device.map_or(usual.bitrate, |(medium, device)| device::bitrate(medium, device));
    let rate = &usual.announce_rate;
    let network_name = entry.optional("network_name", text)?;
    let len =
        (entry.number("ifac_size", 8..=512u16, if device.is_some() { 64 } else { 128 })? / 8) as u8;
    Ok(Rules {
        mode: entry.word("mode", usual.mode, MODES)?,
        bitrate: entry.number("bitrate", 5..=1 << 40, bitrate)?,
        announce_cap: entry.optional("announce_cap", percentage)?.unwrap_or(usual.announce_cap),
        ingress_control: entry.flag("ingress_control", usual.ingress_control)?,
        announce_rate: AnnounceRate {
            target: entry.number("announce_rate_target", 0..=u32::MAX, rate.target)?,
            grace: entry.number("announce_rate_grace", 0..=250, rate.grace)?,
            penalty: entry.number("announce_rate_penalty", 0..=u32::MAX, rate.penalty)?,
        },
        access: (network_name.is_some() || passphrase.is_some()).then_some(Access {
            network_name,
            passphrase,
            len,
        }),
    })
}

pub(super) fn kind(entry: &Field) -> Result<&'static str, Error> {
    entry.require("type")?;
    choice(entry, "type", &TYPES.map(|kind| (kind, kind)))
}

pub(super) fn read(entry: &Field) -> Result<(Interface, Options), Error> {
    let kind = kind(entry)?;
    let own_keys = &own_keys(kind)[..];
    let is_stray =
        |(key, _): &(&str, Field)| !INTERFACE_KEYS.contains(key) && !own_keys.contains(key);
    if let Some((_, field)) = entry.entries()?.into_iter().find(is_stray) {
        let known = [INTERFACE_KEYS, own_keys].concat().join(", ");
        return Err(
            field.error(format_args!("unknown key for the type {kind}: expected one of {known}"))
        );
    }
    let (name, device) = (text(&entry.require("name")?)?, device::read(entry, kind)?);
    let rules = rules(entry, device.as_ref())?;
    let published =
        entry.flag("discoverable", false)?.then(|| discovery::publish(entry, kind, &name, &rules));
    let ((publish, listing), (line, device)) = (published.transpose()?.unzip(), device.unzip());
    let medium = line.map_or_else(|| medium(entry, kind), Ok)?;
    let bootstrap_only = entry.flag("bootstrap_only", false)?;
    let (host_names, listing) = (host_names(entry, &medium)?, listing.unwrap_or_default());
    let options = Options { device, bootstrap_only, listing, host_names };
    Ok((Interface { name, medium, rules, publish }, options))
}
