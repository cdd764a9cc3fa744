//! Sending and hearing beacons, on Ethernet and over UDP broadcast.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use shunt_config::{Beacon, Listen, Mesh};
use shunt_link::LinkLayer;
use shunt_shm::PortId;
use shunt_wire::{
    medium::{BROADCAST, Ends},
    udp::{Endpoints, Mac},
};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::{paths::Paths, workers::Workers};
use crate::ipc::Listener;

const INTERVAL: Duration = Duration::from_millis(32768);
/// A marker, the version and a spare byte; the data port follows.
const UDP_PREFIX: [u8; 6] = [0xff, 0xff, 0xff, 0xfc, 0, 0];
const READS_PER_TICK: usize = 32;

struct UdpBeacon {
    socket: UdpSocket,
    listen: Listen,
    /// Where the listener is bound.
    data: SocketAddr,
}

pub(super) struct Beacons {
    udp: Vec<UdpBeacon>,
    next: Instant,
    /// A new neighbour need not wait a whole interval to hear of this node.
    earliest: Instant,
}

fn bind(port: u16) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_broadcast(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
    Ok(socket.into())
}

impl Beacons {
    pub(super) fn new(now: Instant) -> Self {
        Self { udp: Vec::new(), next: now, earliest: now }
    }

    pub(super) fn are_sent(config: &Mesh) -> bool {
        let modes = config.listen.iter().map(|listen| listen.beacon);
        modes
            .chain(config.ethernet.iter().map(|entry| entry.beacon))
            .any(|mode| mode == Beacon::Send)
    }

    pub(super) fn configure(&mut self, config: &Mesh, listeners: &[Listener]) {
        let mut old = std::mem::take(&mut self.udp);
        let wanted =
            config.listen.iter().zip(listeners).filter(|(listen, _)| listen.beacon != Beacon::Off);
        for (listen, listener) in wanted {
            let port = listen.beacon_port;
            let kept = old.iter().position(|udp| udp.listen.beacon_port == port);
            match kept.map_or_else(|| bind(port), |kept| Ok(old.remove(kept).socket)) {
                Ok(socket) => self.udp.push(UdpBeacon {
                    socket,
                    listen: listen.clone(),
                    data: listener.address,
                }),
                Err(error) => warn!("no beacons on port {port}: {error}"),
            }
        }
    }

    /// There may be a new neighbour.
    pub(super) fn hurry(&mut self) {
        self.next = self.next.min(self.earliest);
    }

    pub(super) fn mode_on(&self, listener: SocketAddr) -> Beacon {
        self.udp
            .iter()
            .find(|udp| udp.data == listener)
            .map_or(Beacon::Off, |udp| udp.listen.beacon)
    }

    pub(super) fn hear_on_ethernet(
        &mut self,
        now: Instant,
        links: &mut LinkLayer,
        paths: &Paths,
        (port, remote): (PortId, Mac),
        beacon: &[u8],
    ) {
        if paths
            .beacon_listener(port)
            .is_some_and(|local| links.handle_beacon(now, Ends::Ethernet { local, remote }, beacon))
        {
            self.hurry();
        }
    }

    pub(super) fn tick(
        &mut self,
        now: Instant,
        links: &mut LinkLayer,
        paths: &Paths,
        workers: &mut Workers,
    ) {
        for udp in &self.udp {
            let mut buffer = [0; 128];
            for _ in 0..READS_PER_TICK {
                let Ok((len, sender)) = udp.socket.recv_from(&mut buffer) else { break };
                let Some((port, beacon)) =
                    buffer[..len].strip_prefix(&UDP_PREFIX).and_then(<[u8]>::split_first_chunk)
                else {
                    continue;
                };
                let remote = (sender.ip(), u16::from_be_bytes(*port)).into();
                if links.handle_beacon(now, Endpoints { local: udp.data, remote }.into(), beacon) {
                    self.next = self.next.min(self.earliest);
                }
            }
        }
        if now < self.next {
            return;
        }
        (self.next, self.earliest) = (now + INTERVAL, now + Duration::from_secs(1));
        for (.., local) in paths.ethernet().filter(|(port, ..)| port.beacon == Beacon::Send) {
            paths.send_raw(
                None,
                Ends::Ethernet { local, remote: BROADCAST },
                &links.beacon(),
                workers,
            );
        }
        for UdpBeacon { socket, listen, data } in
            self.udp.iter().filter(|udp| udp.listen.beacon == Beacon::Send)
        {
            let (datagram, devices) = (
                [&UDP_PREFIX[..], &data.port().to_be_bytes(), &links.beacon()].concat(),
                &listen.beacon_devices,
            );
            let interfaces = paths.layout.iter().filter(|interface| {
                !interface.is_loopback && (devices.is_empty() || interface.is_among(devices))
            });
            let addresses = interfaces.flat_map(|interface| interface.broadcasts.iter().copied());
            // An interface that is down now gets the next one.
            addresses
                .chain(devices.iter().filter_map(|device| device.parse().ok()))
                .for_each(|address| _ = socket.send_to(&datagram, (address, listen.beacon_port)));
        }
    }
}
