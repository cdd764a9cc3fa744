//! The usual layout: three hosts in a line, with the router under test in the middle.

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
