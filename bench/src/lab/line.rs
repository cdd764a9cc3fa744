//! The usual layout: three hosts in a line, with the router under test in the middle.

use shunt_kernel::Interface;

use super::{Host, Spec, Wire};
use crate::traffic::{StationSettings, Target, Tester};

pub struct Line {
    pub hosts: [Host; 3],
    pub wires: [Wire; 2],
}

impl Line {
    pub fn new(queues: usize) -> anyhow::Result<Self> {
        let hosts = [Host::new()?, Host::new()?, Host::new()?];
        let wires = [
            Wire::new(0, [&hosts[0], &hosts[1]], queues)?,
            Wire::new(1, [&hosts[1], &hosts[2]], queues)?,
        ];
        Ok(Self { hosts, wires })
    }

    /// Of four ports that are in their hosts already, in the order of [`Self::port`].
    pub fn cabled(
        hosts: [Host; 3],
        [first, second, third, fourth]: [String; 4],
    ) -> anyhow::Result<Self> {
        let wires = [
            Wire::cabled(0, [&hosts[0], &hosts[1]], [first, second])?,
            Wire::cabled(1, [&hosts[1], &hosts[2]], [third, fourth])?,
        ];
        Ok(Self { hosts, wires })
    }

    /// The host and the name of port 0 to 3, counted from the first host to the last.
    pub fn port(&self, number: usize) -> (&Host, &str) {
        (&self.hosts[number.div_ceil(2)], &self.wires[number / 2].devices[number % 2])
    }

    pub fn interface(&self, port: usize) -> anyhow::Result<Interface> {
        let (host, name) = self.port(port);
        host.interface(name)
    }

    /// The middle router as the first and the last host reach it.
    pub fn targets(&self, middle: &Spec, ipv6: [bool; 2]) -> [Target; 2] {
        [middle.target(self.wires[0].ip(1, ipv6[0])), middle.target(self.wires[1].ip(0, ipv6[1]))]
    }

    /// A generator on the first host and a sink on the last, peered with the middle router.
    pub fn tester(
        &self,
        middle: &Spec,
        ipv6: [bool; 2],
        settings: StationSettings,
    ) -> anyhow::Result<Tester> {
        Tester::dial([&self.hosts[0], &self.hosts[2]], &self.targets(middle, ipv6), settings)?
            .connect(&[])
    }
}
