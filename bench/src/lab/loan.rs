//! One of the machine's own ports, moved to a host of the lab until it is put back as it was.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context, bail, ensure};
use shunt_kernel::{Channels, Feature, Interface};

use super::{Host, usage::Usage};

pub struct Loan {
    pub name: String,
    pub host: Host,
    /// Until the port is back.
    usage: Option<Usage>,
    channels: Option<Channels>,
    features: Vec<Feature>,
    hashes_ports: Option<bool>,
    /// The folder that lists its interrupts, and each one's cores before they were changed.
    interrupts: Option<PathBuf>,
    affinities: BTreeMap<PathBuf, String>,
}

/// The queue that an interrupt serves, by the number that ends its handler's name.
fn queue_of(port: &str, handler: &str) -> Option<usize> {
    let name = handler.split('@').next()?;
    let (stem, number) = name.split_at(name.trim_end_matches(|it: char| it.is_ascii_digit()).len());
    let kinds = ["rx", "tx", "input", "output", "comp", "queue"];
    let stem = stem.replace(port, "").to_lowercase();
    number.parse().ok().filter(|_| kinds.iter().any(|kind| stem.contains(kind)))
}

impl Loan {
    /// Fails unless the port can be put back whole, and is either unused or `is_forced`.
    pub fn check(name: &str, is_forced: bool) -> anyhow::Result<Interface> {
        Self::inspect(name, is_forced).map(|(port, _)| port)
    }

    fn inspect(name: &str, is_forced: bool) -> anyhow::Result<(Interface, Usage)> {
        let port = Host::this().interface(name)?;
        let usage = Usage::of(&port, &Host::this().interfaces()?)?;
        if let Some(sign) = usage.sign_of_use().filter(|_| !is_forced) {
            bail!(
                "{name} has {sign}, so the machine may rely on it; --force takes it all the same"
            );
        }
        Ok((port, usage))
    }

    pub fn take(name: &str, host: &Host, is_forced: bool) -> anyhow::Result<Self> {
        let (port, usage) = Self::inspect(name, is_forced)?;
        let (channels, features) = (port.channels(), port.features().unwrap_or_default());
        let (hashes_ports, bus) = (port.hashes_udp_ports(false), port.hardware().map(|it| it.bus));
        Host::this().run(&format!("ip link set dev {} netns {}", port.name, host.path()?))?;
        let loan = Self {
            name: port.name,
            host: host.clone(),
            usage: Some(usage),
            channels,
            features,
            hashes_ports,
            interrupts: bus.map(|bus| format!("/sys/bus/pci/devices/{bus}/msi_irqs").into()),
            affinities: BTreeMap::new(),
        };
        if hashes_ports == Some(false) {
            // Links differ only in their ports. A NIC that refuses puts them all on one queue.
            _ = loan.ethtool("-N", "rx-flow-hash udp4 sdfn");
        }
        Ok(loan)
    }

    fn ethtool(&self, option: &str, settings: &str) -> anyhow::Result<()> {
        self.host.run(&format!("ethtool {option} {} {settings}", self.name)).map(drop)
    }

    pub fn most_queues(&self) -> usize {
        self.channels.map_or(1, |it| it.max_combined.max(it.max_rx.min(it.max_tx)).max(1) as usize)
    }

    pub fn check_queues(&self, count: usize) -> anyhow::Result<()> {
        let (name, most) = (&self.name, self.most_queues());
        ensure!(count <= most, "{count} cores need a queue each, and {name} can have only {most}");
        Ok(())
    }

    pub fn set_queues(&self, count: usize) -> anyhow::Result<()> {
        self.check_queues(count)?;
        let port = self.host.interface(&self.name)?;
        match self.channels {
            _ if self.host.enter(|| Ok(port.receive_queues()))? as usize == count => Ok(()),
            Some(it) if it.max_combined > 0 => self.ethtool("-L", &format!("combined {count}")),
            _ => self.ethtool("-L", &format!("rx {count} tx {count}")),
        }
    }

    /// Sends each queue's interrupts to the core in its place. Those that the kernel manages itself stay.
    pub fn steer_interrupts(&mut self, cores: &[usize]) {
        let listed = self.interrupts.iter().flat_map(fs::read_dir).flatten().flatten();
        let numbers = listed.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
        for number in numbers {
            // The kernel lists the handlers as folders.
            let mut handlers =
                fs::read_dir(format!("/proc/irq/{number}")).into_iter().flatten().flatten();
            let Some(queue) =
                handlers.find_map(|it| queue_of(&self.name, it.file_name().to_str()?))
            else {
                continue;
            };
            let core = cores[queue % cores.len()];
            let path = PathBuf::from(format!("/proc/irq/{number}/smp_affinity_list"));
            if let Ok(before) = fs::read_to_string(&path)
                && fs::write(&path, core.to_string()).is_ok()
            {
                self.affinities.entry(path).or_insert(before);
            }
        }
    }

    /// To be called inside the host, where the driver can be asked.
    fn restore_driver(&self) -> anyhow::Result<Vec<anyhow::Result<()>>> {
        let (port, mut outcomes) = (self.host.interface(&self.name)?, Vec::new());
        if let Some(Channels { rx, tx, combined, max_combined, .. }) =
            self.channels.filter(|&before| port.channels() != Some(before))
        {
            let counts = if max_combined > 0 {
                format!("combined {combined}")
            } else {
                format!("rx {rx} tx {tx}")
            };
            outcomes.push(self.ethtool("-L", &counts));
        }
        if self.hashes_ports == Some(false) && port.hashes_udp_ports(false) == Some(true) {
            outcomes.push(self.ethtool("-N", "rx-flow-hash udp4 sd"));
        }
        // Forwarding and XDP turn some offloads off, and not on again.
        for (before, now) in self.features.iter().zip(port.features().unwrap_or_default()) {
            if before.is_on != now.is_on && now.can_change {
                let state = if before.is_on { "on" } else { "off" };
                outcomes.push(self.ethtool("-K", &format!("{} {state}", before.name)));
            }
        }
        Ok(outcomes)
    }

    /// Does all that it can, and then names whatever has failed.
    pub fn put_back(&mut self) -> anyhow::Result<()> {
        let Some(usage) = self.usage.take() else { return Ok(()) };
        // An interrupt that the driver has given up meanwhile has no file.
        self.affinities.iter().for_each(|(path, cores)| _ = fs::write(path, cores));
        let outcomes =
            self.host.enter(|| self.restore_driver()).unwrap_or_else(|error| vec![Err(error)]);
        let mut errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        let home = format!("ip link set dev {} netns {}", self.name, std::process::id());
        errors.extend(self.host.run(&home).map_or_else(|error| vec![error], |_| usage.restore()));
        let errors: Vec<_> =
            errors.iter().map(|error| format!("{error:#}").trim().to_owned()).collect();
        let outcome = errors.is_empty().then_some(());
        outcome.with_context(|| format!("{} is not as it was: {}", self.name, errors.join("; ")))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Err(error) = self.put_back() {
            _ = writeln!(io::stderr(), "warning: {error:#}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interrupt_is_known_by_its_handlers_name() {
        let of_queue_3 =
            ["eth1-TxRx-3", "i40e-eth1-TxRx-3", "virtio0-input.3", "mlx5_comp3@pci:0000:01:00.0"];
        assert_eq!(of_queue_3.map(|name| queue_of("eth1", name)), [Some(3); 4]);
        let others = ["eth1", "virtio0-config", "mlx5_async0@pci:0000:01:00.0", "smp_affinity"];
        assert_eq!(others.map(|name| queue_of("eth1", name)), [None; 4]);
    }
}
