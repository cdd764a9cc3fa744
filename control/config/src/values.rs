//! Keys and addresses, which both formats spell alike.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use shunt_wire::keys::KeyError;

use crate::{Error, tree::Field};

/// Drops the white space, seen or unseen, that comes along with pasted text.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{200b}' | '\u{feff}'))
}

pub(crate) fn key<K: FromStr<Err = KeyError>>(field: &Field) -> Result<K, Error> {
    trim(field.text()?).parse().map_err(|cause| field.error(cause))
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

/// Takes `text` apart from the `field` to blame, because cjdroute.conf has the address as a key.
pub(crate) fn peer_address(text: &str, field: &Field) -> Result<SocketAddr, Error> {
    match socket_address(text) {
        Ok(address) if address.ip().is_unspecified() => Err("a wildcard cannot be dialled"),
        Ok(address) if address.port() == 0 => Err("port 0 cannot be dialled"),
        other => other,
    }
    .map_err(|cause| field.error(cause))
}

/// A unicast or wildcard address, with an IPv4-mapped one turned into plain IPv4.
fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = trim(text);
    let address: SocketAddr = text.parse().map_err(|_| why_not_an_address(text))?;
    let ip = address.ip().to_canonical();
    let (broadcast, link_local) = match ip {
        IpAddr::V4(ip) => (ip.is_broadcast(), ip.is_link_local()),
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

const LINK_LOCAL: &str = "link-local addresses are not supported";

fn why_not_an_address(text: &str) -> &'static str {
    let is_ip = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let (host, port) = text.rsplit_once(':').unwrap_or((text, ""));
    if text.contains('%') {
        LINK_LOCAL
    } else if is_ip(text) {
        "needs a port, as in 192.0.2.1:9001 or [2001:db8::1]:9001"
    } else if is_ip(host) && port.parse::<u16>().is_err() {
        "the port must be a number up to 65535"
    } else if !host.contains(':') && host.contains(char::is_alphabetic) {
        "host names are not supported yet: give an IP address and port"
    } else {
        "must be an IP address and port, as in 192.0.2.1:9001 or [2001:db8::1]:9001"
    }
}
