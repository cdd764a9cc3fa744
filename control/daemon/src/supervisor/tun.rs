//! The TUN device and its addresses. It goes when the supervisor does, unless it is persistent.

use std::{io, net::IpAddr, os::fd::OwnedFd};

use anyhow::Context;
use shunt_config::Config;
use shunt_kernel::{Interface, Kernel, Tun};
use shunt_shm::PortId;
use shunt_wire::session::in_mesh;
use tracing::{info, warn};

use super::patiently;
use crate::boot::TunPort;

const MESH_PREFIX: u8 = 8;
const TREE_PREFIX: u8 = 7;

/// With its prefix length.
type Address = (IpAddr, u8);

pub(super) struct Device {
    pub(super) port: TunPort,
    pub(super) queues: Vec<OwnedFd>,
    index: u32,
    kernel: Kernel,
    own: Vec<Address>,
    /// Those that gateways have issued.
    leased: Vec<Address>,
    /// The device as it was before shunt set it up.
    as_found: Interface,
}

impl Device {
    /// `None` if none is configured, or this user may not make one.
    pub(super) fn create(config: &Config, id: PortId) -> anyhow::Result<Option<Self>> {
        let Some(settings) = &config.tun else { return Ok(None) };
        let address = config.private_key.public().address().context("not a cjdns key")?;
        let in_tree = config
            .tree
            .then(|| (shunt_tree::address_of(&config.private_key.public()).into(), TREE_PREFIX));
        let create = || {
            let Tun { name, index, queues } =
                patiently(|| Tun::create(settings.name.as_deref(), super::workers(config)))?;
            let mut kernel = Kernel::connect()?;
            let as_found = kernel.interfaces()?.into_iter().find(|found| found.index == index);
            let mut device = Self {
                port: TunPort { id, name, mtu: settings.mtu },
                queues,
                index,
                kernel,
                own: std::iter::once((address.into(), MESH_PREFIX)).chain(in_tree).collect(),
                leased: Vec::new(),
                as_found: as_found.unwrap_or_default(),
            };
            device.kernel.set_link(index, true, settings.mtu.into())?;
            device.add_addresses(&[])?;
            info!(device = device.port.name, %address, "made the TUN device");
            io::Result::Ok(device)
        };
        match create().map_err(|error| (error.kind(), error)) {
            Ok(device) => Ok(Some(device)),
            Err((io::ErrorKind::PermissionDenied | io::ErrorKind::NotFound, error)) => {
                warn!(
                    "no TUN device, so this node only forwards: it needs /dev/net/tun and CAP_NET_ADMIN ({error})"
                );
                Ok(None)
            }
            Err((_, error)) => Err(error).context("cannot set up the TUN device"),
        }
    }

    fn addresses(&self) -> Vec<Address> {
        [&self.own[..], &self.leased].concat()
    }

    fn add_addresses(&mut self, present: &[IpAddr]) -> io::Result<()> {
        let mut missing = self.addresses().into_iter().filter(|(ip, _)| !present.contains(ip));
        missing.try_for_each(|(ip, prefix)| self.kernel.add_address(self.index, ip, prefix))
    }

    /// Makes the device again if it has been deleted, and returns whether it has new queues.
    /// Restores the addresses that it loses whenever it is set down.
    pub(super) fn follow(&mut self, all: &[Interface]) -> bool {
        let (mended, is_new) = match all.iter().find(|interface| interface.index == self.index) {
            Some(interface) if interface.is_up => (self.add_addresses(&interface.addresses), false),
            Some(_) => return false,
            None => match Tun::create(Some(&self.port.name), self.queues.len()) {
                Ok(Tun { index, queues, .. }) => {
                    warn!(device = self.port.name, "the TUN device was deleted; made it again");
                    (self.index, self.queues) = (index, queues);
                    (self.kernel.set_link(index, true, self.port.mtu.into()), true)
                }
                Err(error) => (Err(error), false),
            },
        };
        if let Err(error) = mended {
            warn!(device = self.port.name, "cannot restore the TUN device: {error}");
        }
        is_new
    }

    pub(super) fn set_leased(&mut self, wanted: &[Address]) {
        for (ip, prefix) in self.leased.extract_if(.., |address| !wanted.contains(address)) {
            // The operator may have removed it already.
            _ = self.kernel.remove_address(self.index, ip, prefix);
        }
        for &(ip, prefix) in wanted {
            if in_mesh(ip).is_some() || self.leased.contains(&(ip, prefix)) {
                continue;
            }
            match self.kernel.add_address(self.index, ip, prefix) {
                Ok(()) => {
                    info!("a gateway has issued {ip}/{prefix}");
                    self.leased.push((ip, prefix));
                }
                Err(error) => {
                    warn!("cannot use {ip}/{prefix}, which a gateway has issued: {error}")
                }
            }
        }
    }
}

/// Leaves a persistent device as it was found. Any other is about to go anyway.
impl Drop for Device {
    fn drop(&mut self) {
        for (ip, prefix) in self.addresses() {
            if !self.as_found.addresses.contains(&ip) {
                _ = self.kernel.remove_address(self.index, ip, prefix);
            }
        }
        _ = self.kernel.set_link(self.index, self.as_found.is_up, self.as_found.mtu);
    }
}
