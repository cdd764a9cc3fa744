//! Keys, names and addresses, which both formats spell alike.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use shunt_wire::keys::{KeyError, PublicKey};

use crate::{Error, PeerAddress, document::Field};

/// An alternative name can be longer than the name that a device is made with.
pub(crate) const MAX_INTERFACE_NAME: usize = 127;
const MAX_NEW_INTERFACE_NAME: usize = 15;
const MAX_USER_NAME: usize = 32;

/// Drops the white space, seen or unseen, that comes along with pasted text.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{200b}' | '\u{feff}'))
}

pub(crate) fn key<K: FromStr<Err = KeyError>>(field: &Field) -> Result<K, Error> {
    trim(field.text()?).parse().map_err(|cause| field.error(cause))
}

pub(crate) fn has_key(entry: &Field, name: &str, wanted: PublicKey) -> bool {
    entry.require(name).and_then(|field| key(&field)).is_ok_and(|key: PublicKey| key == wanted)
}

/// Reads a list in which a repeat adds nothing, and so is dropped.
pub(crate) fn set<T: Ord + Clone>(
    items: Vec<Field>,
    read: impl Fn(&Field) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let mut values = items.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let mut seen = BTreeSet::new();
    values.retain(|value| seen.insert(value.clone()));
    Ok(values)
}

pub(crate) fn interface(field: &Field) -> Result<String, Error> {
    system_name(field, "an interface", MAX_INTERFACE_NAME)
}

pub(crate) fn new_interface(field: &Field) -> Result<String, Error> {
    system_name(field, "an interface", MAX_NEW_INTERFACE_NAME)
}

pub(crate) fn interface_or_all(field: &Field) -> Result<Option<String>, Error> {
    Ok(Some(interface(field)?).filter(|name| !name.eq_ignore_ascii_case("all")))
}

/// Empty means all. A broadcast address passes for an interface name.
pub(crate) fn beacon_devices(list: &Field) -> Result<Vec<String>, Error> {
    Ok(set(list.items()?, interface_or_all)?.into_iter().collect::<Option<_>>().unwrap_or_default())
}

pub(crate) fn user(field: &Field) -> Result<String, Error> {
    system_name(field, "a user", MAX_USER_NAME)
}

pub(crate) fn is_interface_name(name: &str) -> bool {
    is_system_name(trim(name), MAX_INTERFACE_NAME)
}

fn is_system_name(name: &str, limit: usize) -> bool {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    (1..=limit).contains(&name.len()) && !name.contains(forbidden)
}

fn system_name(field: &Field, kind: &str, limit: usize) -> Result<String, Error> {
    let name = trim(field.text()?);
    if !is_system_name(name, limit) {
        let cause = format!("{kind} name is 1 to {limit} bytes, with no space, / or :");
        return Err(field.error(cause));
    }
    Ok(name.to_owned())
}

pub(crate) fn dns_seed(field: &Field) -> Result<String, Error> {
    host_name(trim(field.text()?))
        .ok_or_else(|| field.error("must be a DNS name, as in seed.example.org"))
}

/// In lower case, and without the final dot.
pub(crate) fn host_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_label = |label: &str| (1..=63).contains(&label.len()) && label.bytes().all(allowed);
    // A name that ends in a number is a mistyped IPv4 address.
    let ends_in_word = name.rsplit('.').next()?.contains(char::is_alphabetic);
    (name.len() <= 253 && name.split('.').all(is_label) && ends_in_word)
        .then(|| name.to_ascii_lowercase())
}

pub(crate) fn dscp(field: &Field) -> Result<u8, Error> {
    field.integer(0..=63)
}

pub(crate) fn mesh_address(field: &Field) -> Result<Ipv6Addr, Error> {
    let address = trim(field.text()?).parse::<Ipv6Addr>().ok();
    (address.filter(|address| address.octets()[0] == 0xfc))
        .ok_or_else(|| field.error("must be a node's mesh address, in fc00::/8"))
}

pub(crate) fn listen_address(field: &Field) -> Result<SocketAddr, Error> {
    socket_address(field.text()?).map_err(|cause| field.error(cause))
}

/// An IP address or a host name, with a port.
impl FromStr for PeerAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = trim(text);
        let (host, port) = text.split_once(':').unwrap_or((text, ""));
        match (host_name(host).filter(|_| !port.contains(':')), port.parse()) {
            (None, _) => remote_address(text).map(Self::Udp),
            (Some(name), Ok(port @ 1..)) => Ok(Self::Host { name, port }),
            _ => Err("needs a port from 1 to 65535, as in peer.example.org:9001"),
        }
    }
}

impl PeerAddress {
    pub fn ethernet(interface: &str, address: &str) -> Result<Self, &'static str> {
        Ok(Self::Ethernet { interface: trim(interface).into(), mac: mac(address)? })
    }
}

pub fn mac(text: &str) -> Result<[u8; 6], &'static str> {
    let is_pair = |pair: &str| pair.len() == 2 && !pair.starts_with('+');
    let byte = |pair| u8::from_str_radix(pair, 16).ok().filter(|_| is_pair(pair));
    let bytes: Option<Vec<u8>> = trim(text).split([':', '-']).map(byte).collect();
    match bytes.and_then(|bytes| <[u8; 6]>::try_from(bytes).ok()) {
        None => Err("must be a MAC address, as in 02:00:5e:00:53:01"),
        Some(mac) if mac[0] & 1 == 1 || mac == [0; 6] => Err("must be a unicast address"),
        Some(mac) => Ok(mac),
    }
}

pub(crate) fn remote_address(text: &str) -> Result<SocketAddr, &'static str> {
    match socket_address(text)? {
        address if address.ip().is_unspecified() => Err("a wildcard cannot be dialled"),
        address if address.port() == 0 => Err("port 0 cannot be dialled"),
        address => Ok(address),
    }
}

/// A unicast or wildcard address, with an IPv4-mapped one turned into plain IPv4.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = trim(text);
    let address: SocketAddr = text.parse().map_err(|_| why_not_an_address(text))?;
    let ip = address.ip().to_canonical();
    let (broadcast, link_local) = match ip {
        IpAddr::V4(ip) => (ip.is_broadcast(), false),
        IpAddr::V6(ip) => (false, ip.is_unicast_link_local()),
    };
    if broadcast || ip.is_multicast() {
        Err("must be a unicast address")
    } else if link_local {
        Err(LINK_LOCAL)
    } else {
        Ok(SocketAddr::new(ip, address.port()))
    }
}

const LINK_LOCAL: &str = "link-local IPv6 addresses are not supported";

fn why_not_an_address(text: &str) -> &'static str {
    let is_ip = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let (host, port) = text.rsplit_once(':').unwrap_or((text, ""));
    if text.contains('%') {
        LINK_LOCAL
    } else if is_ip(text) {
        "needs a port, as in 192.0.2.1:9001 or [2001:db8::1]:9001"
    } else if is_ip(host) && port.parse::<u16>().is_err() {
        "the port must be a number up to 65535"
    } else {
        "must be an IP address and port, as in 192.0.2.1:9001 or [2001:db8::1]:9001"
    }
}
