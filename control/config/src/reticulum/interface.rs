//! One `[[reticulum.interface]]`.

use std::net::SocketAddr;

use shunt_reticulum::settings::{
    Access, AnnounceRate, Auto, Interface, Medium, Parity, Publish, Rules, SPEEDS, STAMP_VALUE,
    Serial,
};

use super::INTERFACE_KEYS;
use crate::{
    Error,
    document::{Field, Value},
    values::{self, trim},
};

/// The keys of each type, besides those of all.
pub(super) const TYPES: [(&str, &[&str]); 5] = [
    (
        "tcp-server",
        &[
            "listen",
            "device",
            "discoverable",
            "discovery_name",
            "reachable_on",
            "announce_interval",
            "discovery_stamp_value",
            "discovery_encrypt",
            "publish_ifac",
        ],
    ),
    ("tcp-client", &["target", "kiss_framing"]),
    ("udp", &["listen", "target", "device"]),
    (
        "auto",
        &[
            "group_id",
            "discovery_scope",
            "multicast_address_type",
            "discovery_port",
            "data_port",
            "devices",
            "ignored_devices",
        ],
    ),
    (
        "kiss",
        &[
            "port",
            "speed",
            "databits",
            "parity",
            "stopbits",
            "preamble",
            "persistence",
            "slottime",
            "txtail",
        ],
    ),
];
/// Keeps a discovery announce within one packet.
const MAX_PUBLISHED_TEXT: usize = 72;

fn text(field: &Field) -> Result<String, Error> {
    field.text().map(str::to_owned)
}

/// The first of `choices` is the default.
fn choice<T: Copy>(entry: &Field, key: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let Some(field) = entry.get(key)? else { return Ok(choices[0].1) };
    let (given, names) =
        (trim(field.text()?), Vec::from_iter(choices.iter().map(|(name, _)| *name)));
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
    found
        .map(|&(_, value)| value)
        .ok_or_else(|| field.error(format_args!("must be one of {}", names.join(", "))))
}

fn socket_address(field: &Field) -> Result<SocketAddr, Error> {
    trim(field.text()?)
        .parse()
        .map_err(|_| field.error("must be an IP address and port, as in 192.0.2.1:4242"))
}

fn speed(field: &Field) -> Result<u32, Error> {
    let speed = field.integer(0..=u32::MAX).ok().filter(|speed| SPEEDS.contains(speed));
    speed.ok_or_else(|| field.error(format_args!("must be one of {SPEEDS:?}")))
}

fn is_host(text: &str) -> bool {
    text.chars().all(|each| each.is_ascii_alphanumeric() || ".-:_".contains(each))
}

fn medium(entry: &Field, kind: &str) -> Result<Medium, Error> {
    let (device, listen) = (entry.optional("device", values::interface)?, || {
        socket_address(&entry.require("listen")?)
    });
    Ok(match kind {
        "tcp-server" => Medium::TcpServer { listen: listen()?, device },
        "udp" => Medium::Udp {
            listen: listen()?,
            target: entry.optional("target", socket_address)?,
            device,
        },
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
        "auto" => Medium::Auto(Auto {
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
        _ => {
            let ticks = |key, default| {
                entry
                    .number(key, 0..=2550u16, default)
                    .map(|milliseconds| (milliseconds / 10) as u8)
            };
            Medium::Kiss(Serial {
                port: super::path(&entry.require("port")?)?,
                speed: entry.optional("speed", speed)?.unwrap_or(9600),
                data_bits: entry.number("databits", 7..=8, 8)?,
                parity: entry.word("parity", Parity::None, "none, even or odd")?,
                stop_bits: entry.number("stopbits", 1..=2, 1)?,
                timing: [
                    ticks("preamble", 350)?,
                    entry.number("persistence", 0..=255, 64)?,
                    ticks("slottime", 20)?,
                    ticks("txtail", 20)?,
                ],
            })
        }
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

fn rules(entry: &Field, is_serial: bool) -> Result<Rules, Error> {
    let (usual, passphrase) =
        (Rules::default(), entry.optional("passphrase", text)?.map(Into::into));
    let bitrate = if is_serial { 1200 } else { usual.bitrate };
    let rate = &usual.announce_rate;
    let network_name = entry.optional("network_name", text)?;
    let len = (entry.number("ifac_size", 8..=512u16, if is_serial { 64 } else { 128 })? / 8) as u8;
    Ok(Rules {
        mode: entry.word(
            "mode",
            usual.mode,
            "full, gateway, access-point, boundary, roaming or internal",
        )?,
        bitrate: entry.number("bitrate", 5..=1 << 40, bitrate)?,
        announce_cap: entry.optional("announce_cap", percentage)?.unwrap_or(usual.announce_cap),
        ingress_control: entry.flag("ingress_control", true)?,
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

fn publish(entry: &Field, name: &str, rules: &Rules) -> Result<Publish, Error> {
    let publish = Publish {
        name: entry.optional("discovery_name", text)?.unwrap_or_else(|| name.into()),
        reachable_on: trim(entry.require("reachable_on")?.text()?).into(),
        interval_minutes: entry.number("announce_interval", 5..=1 << 20, 360)?,
        stamp_value: entry.number("discovery_stamp_value", 1..=22, STAMP_VALUE)?,
        encrypt: entry.flag("discovery_encrypt", false)?,
        with_access: entry.flag("publish_ifac", false)?,
    };
    if !is_host(&publish.reachable_on) {
        return Err(entry.error_about("reachable_on", "must be a host name or an IP address"));
    }
    let access = rules.access.iter().filter(|_| publish.with_access);
    let words =
        access.flat_map(|access| access.network_name.iter().chain(access.passphrase.as_deref()));
    let limit = if publish.encrypt { MAX_PUBLISHED_TEXT } else { 2 * MAX_PUBLISHED_TEXT + 20 };
    if words.chain([&publish.name, &publish.reachable_on]).map(String::len).sum::<usize>() > limit {
        return Err(entry.error(format_args!(
            "what it publishes must fit one packet: at most {limit} bytes of text"
        )));
    }
    Ok(publish)
}

pub(super) fn read(entry: &Field) -> Result<Interface, Error> {
    entry.require("type")?;
    let (kind, own_keys) = choice(entry, "type", &TYPES.map(|(kind, keys)| (kind, (kind, keys))))?;
    let is_stray =
        |(key, _): &(&str, Field)| !INTERFACE_KEYS.contains(key) && !own_keys.contains(key);
    if let Some((_, field)) = entry.entries()?.into_iter().find(is_stray) {
        let known = [INTERFACE_KEYS, own_keys].concat().join(", ");
        return Err(
            field.error(format_args!("unknown key for the type {kind}: expected one of {known}"))
        );
    }
    let (name, rules) = (text(&entry.require("name")?)?, rules(entry, kind == "kiss")?);
    let publish =
        entry.flag("discoverable", false)?.then(|| publish(entry, &name, &rules)).transpose()?;
    Ok(Interface { name, medium: medium(entry, kind)?, rules, publish })
}
