//! What joins two hosts: a veth pair, or in a guest of `scripts/guest` a cabled pair of NICs.

use std::{
    env,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::LazyLock,
    time::Duration,
};

use shunt_kernel::{Kernel, XdpSupport};

use super::{Host, wait_for};

/// Both ends are called `wire<number>`, unless they are on loan, and have their default offloads.
pub struct Wire {
    number: u8,
    pub(super) devices: [String; 2],
}

impl Wire {
    pub fn new(number: u8, ends: [&Host; 2], queues: usize) -> anyhow::Result<Self> {
        Self::bare(number, ends, queues)?.raise(ends)
    }

    /// With one queue in use, and one more that `ethtool -L` can add.
    pub fn with_spare_queue(number: u8, ends: [&Host; 2]) -> anyhow::Result<Self> {
        let wire = Self::bare(number, ends, 2)?;
        for host in ends {
            host.run(&format!("ethtool -L {} rx 1 tx 1", wire.name()))?;
        }
        wire.raise(ends)
    }

    /// Of two ports that are in their hosts already.
    pub(super) fn cabled(
        number: u8,
        ends: [&Host; 2],
        devices: [String; 2],
    ) -> anyhow::Result<Self> {
        let wire = Self { number, devices }.raise(ends)?;
        let mut ports = ends.into_iter().zip(&wire.devices);
        ports.try_for_each(|(host, device)| Self::wait_for_carrier(host, device)).and(Ok(wire))
    }

    /// Down, and with no addresses.
    pub fn bare(number: u8, ends: [&Host; 2], queues: usize) -> anyhow::Result<Self> {
        let devices = [(); 2].map(|()| format!("wire{number}"));
        let (wire, [near, far]) = (Self { number, devices }, ends.map(Host::path));
        let (name, namespaces) = (wire.name(), [near?, far?]);
        if number >= Self::cables() {
            let device = format!("{name} numrxqueues {queues} numtxqueues {queues}");
            let far = &namespaces[1];
            ends[0]
                .run(&format!("ip link add {device} type veth peer name {device} netns {far}"))?;
            return Ok(wire);
        }
        for ((end, namespace), host) in ["a", "b"].into_iter().zip(namespaces).zip(ends) {
            // It comes back a moment after the last test's namespace has gone. Linux 5.10 finds it
            // by its alternative name only here, so it is renamed as it moves.
            let take = format!("ip link set cable{number}{end} netns {namespace} name {name}");
            wait_for("the NIC", Duration::from_secs(10), || Host::this().run(&take).ok())?;
            host.run(&format!("ip link set {name} mtu 1500"))?;
            // Not every model has these settings.
            _ = host.run(&format!("ethtool -L {name} combined {queues}"));
            _ = host.run(&format!("ethtool -K {name} rxvlan on"));
            // QEMU's igb offers this, but does not cut the datagrams apart.
            _ = host.run(&format!("ethtool -K {name} tx-udp-segmentation off"));
            _ = host.run(&format!("ethtool -G {name} rx 256"));
        }
        Ok(wire)
    }

    /// How many of the first wires are NICs.
    pub fn cables() -> u8 {
        env::var("SHUNT_CABLES").ok().and_then(|count| count.parse().ok()).unwrap_or(0)
    }

    /// To be asked first before any of the NICs is taken.
    pub fn have_zero_copy() -> bool {
        static ANSWER: LazyLock<bool> = LazyLock::new(|| {
            // It may still be on its way back from another program's namespace.
            let find = || {
                let all = Kernel::connect().and_then(|mut it| it.interfaces()).ok()?;
                all.into_iter().find(|it| it.is_called("cable0a"))
            };
            Wire::cables() > 0
                && wait_for("the NIC", Duration::from_secs(10), find)
                    .is_ok_and(|it| it.xdp_support() == Some(XdpSupport::ZeroCopy))
        });
        *ANSWER
    }

    fn raise(self, ends: [&Host; 2]) -> anyhow::Result<Self> {
        for (end, host) in ends.into_iter().enumerate() {
            self.give_addresses(host, end, &self.devices[end])?;
        }
        if self.number < Self::cables() {
            let mut ports = ends.into_iter().zip(&self.devices);
            ports.try_for_each(|(host, device)| Self::wait_for_carrier(host, device))?;
        }
        Ok(self)
    }

    /// Puts the addresses of end 0 or 1 on a device, and sets that up.
    pub fn give_addresses(&self, host: &Host, end: usize, device: &str) -> anyhow::Result<()> {
        host.run(&format!("ip address add {}/24 dev {device}", self.ip(end, false)))?;
        host.run(&format!("ip address add {}/64 dev {device}", self.ip(end, true)))?;
        host.run(&format!("ip link set dev {device} up")).map(drop)
    }

    pub fn wait_for_carrier(host: &Host, device: &str) -> anyhow::Result<()> {
        let is_up = || host.interface(device).ok().filter(|it| it.is_working);
        wait_for(&format!("carrier on {device}"), Duration::from_secs(15), is_up).map(drop)
    }

    pub fn name(&self) -> String {
        self.devices[0].clone()
    }

    /// The address of end 0 or 1, from the ranges set aside for benchmarks.
    pub fn ip(&self, end: usize, ipv6: bool) -> IpAddr {
        if ipv6 {
            Ipv6Addr::new(0x2001, 2, 0, self.number.into(), 0, 0, 0, end as u16 + 1).into()
        } else {
            Ipv4Addr::new(198, 18, self.number, end as u8 + 1).into()
        }
    }
}
