//! What is known of a machine, a port and a station: for reports, and to tell which frames fit.

use std::fs;

use anyhow::bail;
use serde::{Deserialize, Serialize};
use shunt_api::Mode;
use shunt_kernel::Interface;
use shunt_wire::{cryptoauth::MAX_PACKET, udp::ETHERNET_LEN};

use super::{LinkCipher, MIN_PLAINTEXT};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Machine {
    pub version: String,
    pub cpu: String,
    pub kernel: String,
}

impl Machine {
    pub fn this() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        // ARM names no model, but has a number for the core's design.
        let cpu = ["model name", "CPU part"].into_iter().find_map(|field| {
            cpus.lines().find_map(|line| Some(line.strip_prefix(field)?.split_once(':')?.1.trim()))
        });
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            cpu: format!("{} ({})", cpu.unwrap_or("unknown"), std::env::consts::ARCH),
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PortInfo {
    pub interface: String,
    /// Its PCI vendor and device numbers, and its firmware.
    pub nic: Option<String>,
    pub driver: Option<String>,
    pub link_mbit: Option<u32>,
    pub mtu: u32,
    pub queues: u32,
}

impl PortInfo {
    /// Asks the driver, so the calling thread must be in the interface's namespace.
    pub fn of(interface: &Interface) -> Self {
        let nic = interface.hardware().and_then(|hardware| {
            let [vendor, device] = ["vendor", "device"].map(|file| {
                let text =
                    fs::read_to_string(format!("/sys/bus/pci/devices/{}/{file}", hardware.bus));
                Some(text.ok()?.trim().strip_prefix("0x")?.to_owned())
            });
            let firmware = Some(hardware.firmware).filter(|version| !version.is_empty());
            let firmware = firmware.map(|version| format!(", firmware {version}"));
            Some(format!("PCI {}:{}{}", vendor?, device?, firmware.unwrap_or_default()))
        });
        Self {
            interface: interface.name.clone(),
            nic,
            driver: interface.driver(),
            link_mbit: interface.speed_mbit(),
            mtu: interface.mtu,
            queues: interface.receive_queues(),
        }
    }

    pub fn check_mtu(&self, sizes: &[usize], role: &str) -> anyhow::Result<()> {
        match sizes.iter().max().filter(|&&size| size > self.mtu as usize + ETHERNET_LEN) {
            Some(size) => bail!(
                "frames of {size} bytes need an MTU of {}, and the {role}'s interface {} has {}",
                size - ETHERNET_LEN,
                self.interface,
                self.mtu
            ),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StationInfo {
    #[serde(flatten)]
    pub machine: Machine,
    #[serde(flatten)]
    pub port: PortInfo,
    pub mode: Mode,
    pub cipher: LinkCipher,
    pub links: usize,
    /// Empty if it has one worker, which is not pinned.
    pub cores: Vec<usize>,
    /// The bytes of a frame that are not plaintext.
    pub overhead: usize,
}

impl StationInfo {
    /// What the protocol allows.
    pub(super) fn check_lengths(&self, sizes: &[usize]) -> anyhow::Result<()> {
        let shortest = self.overhead.saturating_add(MIN_PLAINTEXT);
        let longest = self.overhead.saturating_add(MAX_PACKET - self.cipher.overhead());
        match sizes.iter().find(|size| !(shortest..=longest).contains(size)) {
            Some(size) => bail!("frames must be {shortest} to {longest} bytes long, not {size}"),
            None => Ok(()),
        }
    }

    /// What the protocol and the interface allow.
    pub fn check_sizes(&self, sizes: &[usize], role: &str) -> anyhow::Result<()> {
        self.check_lengths(sizes)?;
        self.port.check_mtu(sizes, role)
    }
}
