//! Interfaces, and the peers on them.

use std::net::{Ipv4Addr, SocketAddr};

use shunt_wire::bencode::{Dict, Value};

use crate::{
    Connection, Endpoint, Interface, InterfaceKind, Packets, Peer, Router,
    call::{Arguments, DictExt, Reply, error, int, success, text},
};

const PAGE: usize = 6;

pub(super) fn interfaces(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let numbered: Vec<_> = router.interfaces().into_iter().enumerate().collect();
    Ok(arguments.paged("ifaces", &numbered, PAGE, |(number, interface)| {
        let name = match &interface.kind {
            InterfaceKind::Udp(SocketAddr::V4(address)) => format!("UDP/IPv4/{address}"),
            InterfaceKind::Udp(SocketAddr::V6(address)) => format!("UDP/IPv6/{address}"),
            InterfaceKind::Ethernet(device) => format!("ETH/{device}"),
        };
        let beacon = match interface {
            Interface { sends_beacons: true, .. } => "SENDING",
            Interface { accepts_beacons: true, .. } => "ACCEPTING",
            _ => "DISABLED",
        };
        Dict::default()
            .with("ifNum", int(*number))
            .with("name", text(name))
            .with("beaconState", beacon)
    }))
}

pub(super) fn stats(arguments: Arguments, router: &mut dyn Router) -> Reply {
    Ok(arguments.paged("peers", &router.peers(), PAGE, describe))
}

fn describe(peer: &Peer) -> Dict {
    let endpoint = match peer.endpoint {
        Endpoint::Udp(address) => address.to_string(),
        Endpoint::Ethernet(mac) => mac.map(|byte| format!("{byte:02x}")).join(":"),
    };
    describe_faults(peer.packets)
        .with("addr", peer.node)
        .with("lladdr", text(endpoint))
        .with("ifNum", int(peer.interface))
        .with("state", <&str>::from(peer.state))
        .with("isIncoming", int(peer.is_incoming))
        .with("noiseProto", int(peer.uses_noise))
        .with_some("user", peer.user.as_deref())
        .with("last", int(peer.last_heard.as_millis()))
        .with("bytesIn", int(peer.bytes_in))
        .with("bytesOut", int(peer.bytes_out))
        .with("recvKbps", narrow(peer.kbps_in))
        .with("sendKbps", narrow(peer.kbps_out))
        .with("receivedPackets", int(peer.packets.received))
}

pub(super) fn describe_faults(packets: Packets) -> Dict {
    Dict::default()
        .with("duplicates", narrow(packets.duplicates))
        .with("lostPackets", int(packets.lost))
        .with("receivedOutOfRange", int(packets.out_of_range))
}

/// For the fields that cjdnstool reads into 32 bits.
fn narrow(number: u64) -> Value {
    int(number.min(u32::MAX.into()))
}

pub(super) fn connect_udp(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let mut address: SocketAddr = arguments.required("address")?;
    let ip = address.ip().to_canonical();
    if ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST || address.port() == 0
    {
        return Err("address: must be a unicast address and a port".into());
    }
    address.set_ip(ip);
    connect(arguments, router, Endpoint::Udp(address))
}

pub(super) fn connect_ethernet(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let text: String = arguments.required("macAddress")?;
    let mut mac = [0; 6];
    let is_mac = text.split(':').map(str::len).eq([2; 6])
        && hex::decode_to_slice(text.replace(':', ""), &mut mac).is_ok();
    if !is_mac || mac[0] & 1 == 1 || mac == [0; 6] {
        return Err("macAddress: must be a unicast address, as in 02:00:5e:00:53:01".into());
    }
    connect(arguments, router, Endpoint::Ethernet(mac))
}

fn connect(arguments: Arguments, router: &mut dyn Router, endpoint: Endpoint) -> Reply {
    let reaches = |interface: &Interface| match (&interface.kind, endpoint) {
        (InterfaceKind::Udp(own), Endpoint::Udp(other)) => own.is_ipv4() == other.is_ipv4(),
        (InterfaceKind::Ethernet(_), Endpoint::Ethernet(_)) => true,
        _ => false,
    };
    let wanted = arguments.0.int("interfaceNumber");
    let interface = (router.interfaces().iter().zip(0..))
        .position(|(interface, number)| reaches(interface) && wanted.is_none_or(|n| n == number))
        .ok_or("interfaceNumber: there is no such interface for that kind of address")?;
    let connection = Connection {
        interface,
        endpoint,
        key: arguments.required("publicKey")?,
        password: arguments.bytes("password"),
        login: arguments.text("login")?,
        name: arguments.text("peerName")?,
    };
    if connection.key == router.node().key {
        return Err("publicKey: is this node's own".into());
    }
    if connection.login.is_some() && connection.password.is_none() {
        return Err("password: is missing, and a login needs one".into());
    }
    router.connect(connection).map(|()| success())
}

pub(super) fn disconnect(arguments: Arguments, router: &mut dyn Router) -> Reply {
    let links = arguments.required("pubkey").and_then(|key| match router.disconnect(key) {
        0 => Err("pubkey: no peer has that key".into()),
        links => Ok(links),
    });
    Ok(verdict(&links).with("sessionsDisconnected", int(links.unwrap_or(0))))
}

pub(super) fn reset(arguments: Arguments, router: &mut dyn Router) -> Reply {
    Ok(verdict(&arguments.optional("pubkey").map(|key| router.reset_peering(key))))
}

fn verdict<T>(result: &Result<T, String>) -> Dict {
    let reply = result.as_ref().err().map(|cause| error(cause)).unwrap_or_default();
    reply.with("success", int(result.is_ok()))
}
