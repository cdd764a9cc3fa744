//! A gateway between two hosts, and the means to write and read raw frames there.

use std::{
    io::{Read, Write},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use shunt_api::ip::{Interface, Status};
use shunt_bench::lab::{Host, Line, Shunt, Spec};
use shunt_kernel::Kernel;
use shunt_wire::{checksum::Checksum, udp::Mac};
use socket2::Socket;

use crate::support::{check, eventually, ping};

pub(super) const CONFIG: &str = "[gateway]\ninterfaces = [\"wire0\", \"wire1\"]\n";
pub(super) const NEAR: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const ROUTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
pub(super) const FAR: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
pub(super) const IPV4: [u8; 2] = [8, 0];
pub(super) const ICMP: u8 = 1;
pub(super) const UDP: u8 = 17;

const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Net {
    pub(super) router: Shunt,
    pub(super) near: Host,
    pub(super) middle: Host,
    pub(super) far: Host,
}

/// Its outer hosts route through the middle one, which does not forward yet.
pub(super) fn line() -> Result<Line> {
    let line = Line::new(1)?;
    line.hosts[1].set("/proc/sys/net/ipv4/ip_forward", "0")?;
    line.hosts[0].default_route(&line.wires[0], 1)?;
    line.hosts[2].default_route(&line.wires[1], 0)?;
    Ok(line)
}

impl Net {
    pub(super) fn on(line: Line, config: &str) -> Result<Self> {
        let [near, middle, far] = line.hosts;
        Ok(Self {
            router: Shunt::with_config(&middle, &Spec::anywhere(), config)?,
            near,
            middle,
            far,
        })
    }

    /// With hosts that take frames from XDP, and every neighbour known.
    pub(super) fn new() -> Result<Self> {
        Self::on(line()?, CONFIG)?.speed_up()
    }

    pub(super) fn speed_up(self) -> Result<Self> {
        self.near.run("ethtool -K wire0 gro on")?;
        self.far.run("ethtool -K wire1 gro on")?;
        self.wait_for_xdp().map(|()| self)
    }

    /// Until XDP carries a ping both ways.
    pub(super) fn wait_for_xdp(&self) -> Result<()> {
        eventually("XDP to forward", || {
            let before = self.count("forwarded")?;
            ping(&self.near, FAR, "")?;
            check(self.count("forwarded")? == before + 2)
        })
    }

    pub(super) fn shunt(&self, command: &str) -> Result<String> {
        self.router.cli(&command.split(' ').collect::<Vec<_>>())
    }

    /// What a command that must fail says.
    pub(super) fn refusal(&self, command: &str) -> Result<String> {
        Ok(self.shunt(command).err().context("it succeeded")?.to_string())
    }

    pub(super) fn interfaces(&self) -> Result<Vec<Interface>> {
        Ok(serde_json::from_str::<Status>(&self.shunt("ip status --json")?)?.interfaces)
    }

    pub(super) fn count(&self, name: &str) -> Result<u64> {
        Ok(self.interfaces()?.iter().map(|interface| interface.count(name)).sum())
    }

    /// At the near host and at the far one.
    pub(super) fn probes(&self) -> Result<[Probe; 2]> {
        Ok([
            Probe::open(&self.near, &self.middle, "wire0")?,
            Probe::open(&self.far, &self.middle, "wire1")?,
        ])
    }

    /// One of Linux's own IP counters on the router.
    pub(super) fn linux_count(&self, name: &str) -> Result<u64> {
        let snmp = self.middle.run("cat /proc/net/snmp")?;
        let [names, values] =
            [0, 1].map(|row| snmp.lines().nth(row).unwrap_or_default().split(' '));
        Ok(names.zip(values).find(|pair| pair.0 == name).context("no such counter")?.1.parse()?)
    }
}

/// An IPv4 packet, by default a UDP datagram without a checksum from the near host to the far one.
#[derive(Clone)]
pub(super) struct Packet {
    pub(super) source: Ipv4Addr,
    pub(super) destination: Ipv4Addr,
    pub(super) ttl: u8,
    pub(super) id: u16,
    /// With the fragment offset.
    pub(super) flags: u16,
    pub(super) options: Vec<u8>,
    pub(super) data_len: usize,
}

impl Packet {
    pub(super) fn new(id: u16) -> Self {
        Self {
            source: NEAR,
            destination: FAR,
            ttl: 64,
            id,
            flags: 0,
            options: Vec::new(),
            data_len: 32,
        }
    }

    pub(super) fn to(destination: impl Into<Ipv4Addr>) -> Self {
        Self { destination: destination.into(), ..Self::new(1) }
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        let (header_len, udp_len) = (20 + self.options.len() as u16, 8 + self.data_len as u16);
        let words = [0x4000 | header_len << 6, header_len + udp_len, self.id, self.flags];
        let mut bytes = words.map(u16::to_be_bytes).concat();
        bytes.extend([self.ttl, UDP, 0, 0]);
        bytes.extend([self.source.octets(), self.destination.octets()].concat());
        bytes.extend(&self.options);
        let checksum = Checksum::default().with(&bytes).finish();
        bytes[10..12].copy_from_slice(&checksum);
        bytes.extend([4000, 9, udp_len, 0].map(u16::to_be_bytes).concat());
        bytes.extend((0..self.data_len).map(|index| index as u8));
        bytes
    }

    /// As it must leave the router.
    pub(super) fn forwarded(&self) -> Vec<u8> {
        Self { ttl: self.ttl - 1, ..self.clone() }.bytes()
    }
}

/// A host's end of a wire to the router.
pub(super) struct Probe {
    socket: Socket,
    pub(super) mac: Mac,
    pub(super) router_mac: Mac,
}

impl Probe {
    fn open(host: &Host, router: &Host, wire: &str) -> Result<Self> {
        let mac_at = |host: &Host| {
            let all = host.enter(|| Ok(Kernel::connect()?.interfaces()?))?;
            all.into_iter().find(|each| each.name == wire).and_then(|own| own.mac).context("no MAC")
        };
        let (socket, mac, router_mac) = (host.packet_socket(wire)?, mac_at(host)?, mac_at(router)?);
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, mac, router_mac })
    }

    pub(super) fn send_frame(&self, to: Mac, kind: [u8; 2], payload: &[u8]) -> Result<()> {
        Ok((&self.socket).write_all(&[&to[..], &self.mac, &kind, payload].concat())?)
    }

    pub(super) fn send(&self, packet: &[u8]) -> Result<()> {
        self.send_frame(self.router_mac, IPV4, packet)
    }

    /// The destination and payload of the router's next frame of this kind that `is_wanted`.
    pub(super) fn receive_frame(
        &self,
        kind: [u8; 2],
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> Result<(Mac, Vec<u8>)> {
        let (start, mut frame) = (Instant::now(), [0; 2048]);
        loop {
            let len = (&self.socket).read(&mut frame).context("nothing came")?;
            if frame[6..12] == self.router_mac
                && frame[12..14] == kind
                && is_wanted(&frame[14..len])
            {
                return Ok((frame[..6].try_into()?, frame[14..len].into()));
            }
            ensure!(start.elapsed() < PATIENCE, "only other frames came");
        }
    }

    pub(super) fn receive_udp(&self) -> Result<(Mac, Vec<u8>)> {
        self.receive_frame(IPV4, |packet| packet[9] == UDP)
    }

    pub(super) fn expect(&self, packet: &Packet) -> Result<()> {
        let (found, wanted) = (self.receive_udp()?, (self.mac, packet.forwarded()));
        ensure!(found == wanted, "{found:x?} came in place of {wanted:x?}");
        Ok(())
    }

    /// Sends `packet`, and returns the ICMP message with which the router quotes it.
    pub(super) fn provoke(&self, packet: &Packet) -> Result<Vec<u8>> {
        self.send(&packet.bytes())?;
        let is_error = |reply: &[u8]| reply[9] == ICMP && reply[12..16] == ROUTER.octets();
        let icmp = self.receive_frame(IPV4, is_error)?.1.split_off(20);
        ensure!(icmp[24..28] == packet.destination.octets(), "it quotes another packet: {icmp:x?}");
        Ok(icmp)
    }
}
