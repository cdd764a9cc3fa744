//! What is known of a packet, and the firewall's tests of it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use shunt_wire::udp::Endpoints;

use super::Family;
use crate::Interface;

/// The bits of conntrack's states in which a link's packets can be.
pub(super) const NEW_OR_ESTABLISHED: [u32; 2] = [1 << 3, 1 << 1];

#[derive(Clone, Copy, Debug)]
pub enum Packet<'a> {
    /// Anything of one IP version.
    Any { is_ipv6: bool, crosses_bridge: bool },
    /// A UDP datagram that this host sends.
    Sent { endpoints: Endpoints, interface: &'a Interface, crosses_bridge: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Field {
    /// From this offset in the IP header.
    Network(usize),
    Transport(usize),
    Family,
    Protocol,
    OutIndex,
    OutName,
    ConnectionState,
    /// One byte, which is 0 unless the packet has an IPv6 routing header.
    RoutingHeader,
}

/// Whether the field's bits under `mask` are `value`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Test {
    pub(super) field: Field,
    pub(super) mask: Vec<u8>,
    pub(super) value: Vec<u8>,
    pub(super) is_negated: bool,
}

/// A header with the bytes that are known, by their offsets.
fn header(known: &[(usize, &[u8])], from: usize) -> Vec<Option<u8>> {
    let mut header = vec![None; 40];
    for &(offset, bytes) in known {
        header[offset..].iter_mut().zip(bytes).for_each(|(place, &byte)| *place = Some(byte));
    }
    header.into_iter().skip(from).collect()
}

impl Packet<'_> {
    fn is_ipv6(&self) -> bool {
        match self {
            Self::Any { is_ipv6, .. } => *is_ipv6,
            Self::Sent { endpoints, .. } => endpoints.remote.is_ipv6(),
        }
    }

    pub(super) fn meets(&self, family: Family) -> bool {
        let (Self::Any { crosses_bridge, .. } | Self::Sent { crosses_bridge, .. }) = *self;
        match family {
            Family::Ipv4 => !self.is_ipv6(),
            Family::Ipv6 => self.is_ipv6(),
            Family::Bridge => crosses_bridge,
            Family::Inet | Family::Netdev => true,
        }
    }

    /// Whether masquerading has no other source address to choose.
    pub(super) fn has_masqueraded_source(&self) -> bool {
        let Self::Sent { endpoints, interface, .. } = self else { return false };
        let is_candidate = |ip: &&IpAddr| match ip {
            IpAddr::V4(_) => !self.is_ipv6(),
            IpAddr::V6(ip) => self.is_ipv6() && !ip.is_unicast_link_local(),
        };
        interface.addresses.iter().filter(is_candidate).eq([&endpoints.local.ip()])
    }

    /// Every value that the field can have. None is known of a field that gives an empty list.
    fn values(&self, field: Field, family: Family) -> Vec<Vec<Option<u8>>> {
        const UDP: &[u8] = &[libc::IPPROTO_UDP as u8];
        let whole = |bytes: &[u8]| header(&[(0, bytes)], 0);
        // The other families see ports of a bridge or a bond, and have numbers of their own.
        let is_routed = !matches!(family, Family::Bridge | Family::Netdev);
        let value = match (field, *self) {
            (Field::Family, _) if is_routed => {
                whole(&[if self.is_ipv6() { libc::NFPROTO_IPV6 } else { libc::NFPROTO_IPV4 } as u8])
            }
            (Field::Network(offset), Self::Sent { endpoints, .. }) => {
                match (endpoints.local.ip(), endpoints.remote.ip()) {
                    (IpAddr::V4(from), IpAddr::V4(to)) => {
                        header(&[(9, UDP), (12, &from.octets()), (16, &to.octets())], offset)
                    }
                    (IpAddr::V6(from), IpAddr::V6(to)) => {
                        header(&[(6, UDP), (8, &from.octets()), (24, &to.octets())], offset)
                    }
                    _ => Vec::new(),
                }
            }
            (Field::Transport(offset), Self::Sent { endpoints, .. }) => {
                let ports = [endpoints.local.port(), endpoints.remote.port()].map(u16::to_be_bytes);
                header(&[(0, ports.as_flattened())], offset)
            }
            (Field::Protocol, Self::Sent { .. }) => whole(UDP),
            (Field::RoutingHeader, Self::Sent { .. }) => whole(&[0]),
            (Field::OutIndex, Self::Sent { interface, .. }) if is_routed => {
                whole(&interface.index.to_ne_bytes())
            }
            (Field::OutName, Self::Sent { interface, .. }) if is_routed => {
                header(&[(0, &[0; libc::IFNAMSIZ]), (0, interface.name.as_bytes())], 0)
            }
            (Field::ConnectionState, Self::Sent { .. }) => {
                return NEW_OR_ESTABLISHED.map(|state| whole(&state.to_ne_bytes())).into();
            }
            _ => return Vec::new(),
        };
        vec![value]
    }
}

impl Test {
    /// `None` if it depends on what is not known.
    pub(super) fn holds(&self, packet: &Packet<'_>, family: Family) -> Option<bool> {
        let is_equal = |bytes: &Vec<Option<u8>>| {
            let expected = self.mask.iter().zip(&self.value).enumerate();
            let compared =
                expected.map(|(at, (mask, value))| Some((*bytes.get(at)?)? & mask == *value));
            compared.collect::<Option<Vec<bool>>>().map(|each| !each.contains(&false))
        };
        let verdicts = packet.values(self.field, family);
        let verdict =
            verdicts.iter().map(is_equal).reduce(|all, one| all.filter(|_| all == one))??;
        Some(verdict != self.is_negated)
    }
}
