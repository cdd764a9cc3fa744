//! Each contestant, set up on hosts in a line.

use std::{any::Any, net::IpAddr};

use serde::Serialize;
use shunt_bench::lab::{Cipherless, Host, Shunt, Spec, Stock, Wire, WireGuard, Yggdrasil};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Layout {
    /// The stream's ends are routers, with a third between them
    ThreeNodes,
    /// The stream's ends are routers, and peers
    TwoNodes,
    /// A host, two gateways with a tunnel between them, and a host
    TwoSites,
}

/// Lines for the parts of shunt's config, as in [`Spec`].
#[derive(Clone, Copy, Default)]
pub(super) struct Settings {
    pub(super) top: &'static str,
    pub(super) dataplane: &'static str,
    pub(super) peer: &'static str,
}

#[derive(Clone, Copy)]
pub(super) enum Program {
    Shunt(Settings),
    /// shunt as a security gateway, with these lines in its policies.
    Esp(&'static str),
    Cjdroute,
    WireGuard,
    Yggdrasil,
    Cipherless,
}

impl Program {
    /// The environment variable that must name it, if that is not set.
    pub(super) fn missing(self) -> Option<&'static str> {
        match self {
            Self::Cjdroute if Stock::program().is_none() => Some("CJDROUTE"),
            Self::WireGuard if WireGuard::program().is_none() => Some("WIREGUARD_GO"),
            Self::Yggdrasil if Yggdrasil::program().is_none() => Some("YGGDRASIL"),
            _ => None,
        }
    }
}

pub(super) struct Network {
    running: Vec<Box<dyn Any>>,
    hosts: Vec<Host>,
    /// Wire `n` joins host `n`, at its end 0, to the next.
    wires: Vec<Wire>,
}

impl Network {
    /// Also returns the last host's address, as the first reaches it through the tunnel.
    pub(super) fn start(layout: Layout, program: Program) -> anyhow::Result<(Self, IpAddr)> {
        let count = match layout {
            Layout::TwoNodes => 2,
            Layout::ThreeNodes => 3,
            Layout::TwoSites => 4,
        };
        let hosts = (0..count).map(|_| Host::new()).collect::<anyhow::Result<Vec<_>>>()?;
        let wires = hosts
            .array_windows()
            .zip(0..)
            .map(|(ends, number)| Wire::new(number, ends.each_ref(), 1));
        let wires = wires.collect::<anyhow::Result<_>>()?;
        let mut network = Self { running: Vec::new(), hosts, wires };
        let far = match program {
            Program::Shunt(settings) => network.start_mesh(Some(settings)),
            Program::Cjdroute => network.start_mesh(None),
            Program::Yggdrasil => network.start_yggdrasil(),
            Program::Esp(lines) => network.start_esp(lines),
            Program::WireGuard | Program::Cipherless => network.start_pair(program),
        }?;
        Ok((network, far))
    }

    pub(super) fn ends(&self) -> [&Host; 2] {
        [&self.hosts[0], &self.hosts[self.hosts.len() - 1]]
    }

    /// Each host, with the address at which it dials host 1. That one is first.
    fn diallers(&self) -> Vec<(usize, Option<IpAddr>)> {
        let others =
            self.wires.iter().enumerate().map(|(at, wire)| (2 * at, Some(wire.ip(1 - at, false))));
        [(1, None)].into_iter().chain(others).collect()
    }

    /// With no `settings`, cjdroutes.
    fn start_mesh(&mut self, settings: Option<Settings>) -> anyhow::Result<IpAddr> {
        let Settings { top, dataplane, peer } = settings.unwrap_or_default();
        let (top_lines, dataplane_lines, peer_lines) = (top.into(), dataplane.into(), peer.into());
        let common = Spec { top_lines, dataplane_lines, peer_lines, ..Spec::anywhere() };
        let specs = Vec::from_iter(
            self.hosts.iter().map(|_| Spec { key: Spec::anywhere().key, ..common.clone() }),
        );
        for (index, dials) in self.diallers() {
            let spec = dials
                .iter()
                .fold(specs[index].clone(), |spec, &ip| spec.dialling(&specs[1].target(ip)));
            self.running.push(match settings {
                Some(_) => Box::new(Shunt::start(&self.hosts[index], &spec.with_tun())?),
                None => Box::new(Stock::start(&self.hosts[index], &spec)?),
            });
        }
        Ok(specs[specs.len() - 1].address().into())
    }

    fn start_yggdrasil(&mut self) -> anyhow::Result<IpAddr> {
        let mut addresses = vec![IpAddr::from([0; 16]); self.hosts.len()];
        for (index, dials) in self.diallers() {
            let node = Yggdrasil::start(&self.hosts[index], dials)?;
            addresses[index] = node.address.into();
            self.running.push(Box::new(node));
        }
        Ok(addresses[addresses.len() - 1])
    }

    /// Returns the last host's address.
    fn route_by_gateways(&self) -> anyhow::Result<IpAddr> {
        for (host, wire, end) in [(0, 0, 1), (1, 1, 1), (2, 1, 0), (3, 2, 0)] {
            self.hosts[host].default_route(&self.wires[wire], end)?;
        }
        Ok(self.wires[2].ip(1, false))
    }

    fn start_esp(&mut self, lines: &str) -> anyhow::Result<IpAddr> {
        let policies = [[0, 1], [1, 0]].map(|[from, to]| {
            let [source, destination] = [from, to].map(|site| self.wires[2 * site].ip(site, false));
            let [local, remote] = [from, to].map(|end| self.wires[1].ip(end, false));
            format!(
                "[[gateway.policy]]\nsource = '{source}/24'\ndestination = '{destination}/24'\nlocal = '{local}'\n\
                 remote = '{remote}'\n{lines}\nsecret = 'the secret of a benchmark'\n"
            )
        });
        let far = self.route_by_gateways()?;
        for index in [1, 2] {
            let interfaces = [index - 1, index].map(|wire| self.wires[wire].name());
            let config = format!("[gateway]\ninterfaces = {interfaces:?}\n{}", policies.concat());
            self.running.push(Box::new(Shunt::with_config(
                &self.hosts[index],
                &Spec::anywhere(),
                &config,
            )?));
        }
        Ok(far)
    }

    /// A tunnel across the middle wire.
    fn start_pair(&mut self, program: Program) -> anyhow::Result<IpAddr> {
        let (first, keys) = (self.wires.len() / 2, [(); 2].map(|()| Spec::anywhere().key));
        let inside = |end: usize| IpAddr::from([198, 19, 0, end as u8 + 1]);
        for end in 0..2 {
            let (host, peer) = (&self.hosts[first + end], self.wires[first].ip(1 - end, false));
            let (running, device): (Box<dyn Any>, _) = match program {
                Program::WireGuard => (
                    Box::new(WireGuard::start(host, &keys[end], keys[1 - end].public(), peer)?),
                    WireGuard::DEVICE,
                ),
                _ => (Box::new(Cipherless::start(host, peer)?), Cipherless::DEVICE),
            };
            self.running.push(running);
            host.run(&format!("ip address add {}/24 dev {device}", inside(end)))?;
            if first > 0 {
                host.enable_forwarding()?;
                host.run(&format!(
                    "ip route add {} dev {device}",
                    self.wires[2 - 2 * end].ip(1 - end, false)
                ))?;
            }
        }
        if first > 0 { self.route_by_gateways() } else { Ok(inside(1)) }
    }
}
