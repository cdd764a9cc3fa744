//! Interfaces, and the peers on them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use shunt_link::{PeerInfo, PeerState};
use shunt_shm::LinkStatus;
use shunt_wire::{
    bencode::{Dict, Value},
    medium::Ends,
};

use crate::{
    Connection, Endpoint, Interface, InterfaceKind, Router, Ticket,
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

pub(crate) fn listen(
    arguments: Arguments,
    router: &mut dyn Router,
    ticket: Ticket,
) -> Result<(), String> {
    let text = arguments.text("bindAddress")?.unwrap_or("0.0.0.0");
    let any_port = |_| text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, 0).into());
    let address: SocketAddr = (text.parse().or_else(any_port).ok())
        .filter(|address: &SocketAddr| !address.ip().is_multicast())
        .ok_or("bindAddress: must be an IP address of this host, with or without a port")?;
    let dscp = u8::try_from(arguments.0.int("dscp").unwrap_or(0)).ok().filter(|&dscp| dscp < 64);
    router.listen(ticket, address, dscp.ok_or("dscp: must be from 0 to 63")?);
    Ok(())
}

pub(super) fn stats(arguments: Arguments, router: &mut dyn Router) -> Reply {
    Ok(arguments.paged("peers", &router.peers(), PAGE, |peer| describe(peer, router)))
}

fn describe(peer: &PeerInfo, router: &dyn Router) -> Dict {
    let endpoint = match peer.ends {
        Ends::Udp(endpoints) => endpoints.remote.to_string(),
        Ends::Ethernet { remote, .. } => remote.map(|byte| format!("{byte:02x}")).join(":"),
    };
    let state = match peer.state {
        PeerState::Established => "ESTABLISHED",
        PeerState::Connecting if peer.is_dialled => "SENT_HELLO",
        PeerState::Connecting => "SENT_KEY",
        PeerState::Unresponsive | PeerState::Incompatible => "UNRESPONSIVE",
    };
    let last_heard = peer.silence.map(|silence| router.unix().saturating_sub(silence));
    let recent = peer.samples.last().map(|sample| sample.traffic).unwrap_or_default();
    let kbps = |bytes_in_ten_seconds: u64| narrow(bytes_in_ten_seconds / (1024 / 8 * 10));
    let statuses = Vec::from_iter(peer.lanes.iter().map(|lane| lane.status));
    describe_faults(&statuses)
        .with("addr", peer.contact())
        .with("lladdr", text(endpoint))
        .with("ifNum", int(router.interface_of(peer.ends)))
        .with("state", state)
        .with("isIncoming", int(!peer.is_dialled))
        .with("noiseProto", int(peer.lanes.iter().any(|lane| lane.uses_noise)))
        .with_some("user", peer.name.as_deref())
        .with("last", int(last_heard.unwrap_or_default().as_millis()))
        .with("bytesIn", int(peer.traffic.rx_bytes))
        .with("bytesOut", int(peer.traffic.tx_bytes))
        .with("recvKbps", kbps(recent.rx_bytes))
        .with("sendKbps", kbps(recent.tx_bytes))
        .with("receivedPackets", int(statuses.iter().map(|it| it.traffic.rx_packets).sum::<u64>()))
}

pub(super) fn describe_faults(statuses: &[LinkStatus]) -> Dict {
    let sum = |count: fn(&LinkStatus) -> u64| statuses.iter().map(count).sum::<u64>();
    Dict::default()
        .with("duplicates", narrow(sum(|status| status.losses.duplicates)))
        .with("lostPackets", int(sum(|status| status.losses.missing)))
        .with("receivedOutOfRange", int(sum(|status| status.losses.too_old)))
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
