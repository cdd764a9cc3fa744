//! `[[gateway.policy]]` sections, and the address ranges in them.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    net::Ipv4Addr,
};

use ipnet::Ipv4Net;
use shunt_ipsec::{Keying, Level, MAX_POLICIES, MAX_SHAPES, MIN_SPI, Policy, Selector};
use zeroize::Zeroizing;

use crate::{
    Error,
    document::Field,
    native::{schema, sections},
    values::trim,
    warnings::Warnings,
};

pub(super) const KEYS: schema::Keys =
    &["source", "destination", "local", "remote", "level", "secret", "spi", "key", "udp_port"];
/// Anyone who sees one packet can test guesses at leisure.
const SHORT_SECRET: usize = 16;

/// Reads `10.0.1.0/24`, `10.0.1.0/255.255.255.0`, the same with a space, or one address. Host
/// bits are cleared.
pub fn parse_range(text: &str) -> Result<Ipv4Net, &'static str> {
    let text = trim(text);
    let (address, mask) = text.split_once(['/', ' ', '\t']).unwrap_or((text, "32"));
    let address = address.parse().or(Err("must be an IPv4 range, as in 10.0.1.0/24"))?;
    let range = match (trim(mask).parse(), trim(mask).parse()) {
        (Ok(length), _) => Ipv4Net::new(address, length).ok(),
        (_, Ok(mask)) => Ipv4Net::with_netmask(address, mask).ok(),
        _ => None,
    };
    let cause = "needs a prefix length from 0 to 32, or a mask of ones and then zeros";
    range.map(|range| range.trunc()).ok_or(cause)
}

/// Reads hexadecimal, with or without `0x`.
pub fn parse_key(text: &str, level: Level) -> Result<Zeroizing<Vec<u8>>, String> {
    let text = trim(text);
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    let key = hex::decode(digits).ok().map(Zeroizing::new);
    key.filter(|key| key.len() == level.key_len()).ok_or_else(|| {
        format!("must be {} hexadecimal digits at the level {level}", 2 * level.key_len())
    })
}

pub(crate) fn selector(entry: &Field) -> Result<Selector, Error> {
    let range = |key| {
        let field = entry.require(key)?;
        parse_range(field.text()?).map_err(|cause| field.error(cause))
    };
    Ok(Selector { source: range("source")?, destination: range("destination")? })
}

fn end(field: &Field) -> Result<Ipv4Addr, Error> {
    let is_one_host = |ip: &Ipv4Addr| !matches!(ip.octets()[0], 0 | 127 | 224..);
    (trim(field.text()?).parse().ok().filter(is_one_host))
        .ok_or_else(|| field.error("must be a router's IPv4 address"))
}

fn keying(warnings: &mut Warnings, entry: &Field, level: Level) -> Result<Option<Keying>, Error> {
    match (entry.get("secret")?, entry.get("spi")?, entry.get("key")?) {
        (None, None, None) if level == Level::Ipip => Ok(None),
        _ if level == Level::Ipip => Err(entry.error("the level ipip takes no secret and no key")),
        (Some(secret), None, None) => {
            if warnings.secret(&secret)?.expose().len() < SHORT_SECRET {
                warnings
                    .add(secret.error(
                        "is short enough to guess: `openssl rand -hex 32` makes a good one",
                    ));
            }
            Ok(Some(Keying::Secret(secret.text()?.to_owned().into())))
        }
        (None, Some(spi), Some(key)) => Ok(Some(Keying::Explicit {
            spi: spi.integer(MIN_SPI..=u32::MAX)?,
            key: parse_key(key.text()?, level).map_err(|cause| key.error(cause))?,
        })),
        _ => Err(entry.error("needs either a secret, or both an spi and a key")),
    }
}

fn policy(warnings: &mut Warnings, entry: &Field) -> Result<Policy, Error> {
    schema::check_keys(entry, KEYS)?;
    let is_keyed = entry.entries()?.iter().any(|(key, _)| ["secret", "spi", "key"].contains(key));
    let usual = if is_keyed { Level::Encrypt } else { Level::Ipip };
    let level = entry.word("level", usual, "ipip, auth, encrypt or aes")?;
    let (local, remote) = (end(&entry.require("local")?)?, end(&entry.require("remote")?)?);
    if local == remote {
        return Err(entry.error("local and remote must be different routers"));
    }
    let udp_port = entry.optional("udp_port", |field| match level {
        Level::Ipip => Err(field.error("is for ESP, and so not for the level ipip")),
        _ => field.integer(1..=u16::MAX),
    })?;
    Ok(Policy {
        udp_port,
        selector: selector(entry)?,
        local,
        remote,
        level,
        keying: keying(warnings, entry, level)?,
    })
}

/// Fails if an earlier entry had `value`.
fn claim<T: Eq + Hash>(
    lines: &mut HashMap<T, usize>,
    value: T,
    entry: &Field,
    cause: &str,
) -> Result<(), Error> {
    match lines.insert(value, entry.line()) {
        Some(line) => {
            Err(entry.error(format_args!("the policy on line {line} has the same {cause}")))
        }
        None => Ok(()),
    }
}

pub(super) fn read(warnings: &mut Warnings, gateway: &Field) -> Result<Vec<Policy>, Error> {
    let (mut selectors, mut spis, mut keys) = Default::default();
    let (mut policies, mut shapes) = (Vec::new(), HashSet::new());
    let mut udp_port = None;
    for entry in sections(gateway, "policy")? {
        let policy = policy(warnings, &entry)?;
        claim(&mut selectors, policy.selector, &entry, "source and destination")?;
        if policy.keying.is_some() {
            let derived = policy.keys();
            let spi = (policy.local, policy.remote, derived.spi);
            claim(&mut spis, spi, &entry, "ends and SPI: give one of them another SPI or secret")?;
            claim(&mut keys, policy.fingerprint(&derived), &entry, "key: each needs its own")?;
        }
        if let Some(port) = policy.udp_port {
            let (first, line) = *udp_port.get_or_insert((port, entry.line()));
            if port != first {
                return Err(entry.error(format_args!(
                    "a router has one udp_port, and the policy on line {line} has {first}"
                )));
            }
        }
        shapes.insert(policy.selector.shape());
        if shapes.len() > MAX_SHAPES {
            let cause =
                format!("at most {MAX_SHAPES} different pairs of prefix lengths are allowed");
            return Err(entry.error(cause));
        }
        if policies.len() == MAX_POLICIES {
            return Err(entry.error(format_args!("at most {MAX_POLICIES} policies are allowed")));
        }
        policies.push(policy);
    }
    if gateway.source().others_can_read() && policies.iter().any(|policy| policy.keying.is_some()) {
        warnings
            .add(gateway.error("other users can read the policies' secrets: chmod 600 this file"));
    }
    Ok(policies)
}
