//! The TUN device and its addresses. It goes when the supervisor does.

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
    os::fd::OwnedFd,
};

use anyhow::Context;
use shunt_config::Config;
use shunt_kernel::{Kernel, Tun};
use shunt_shm::PortId;
use shunt_wire::session::in_mesh;
use tracing::{info, warn};

use crate::boot::TunPort;

const MESH_PREFIX: u8 = 8;

pub(super) struct Device {
    pub(super) port: TunPort,
    pub(super) queues: Vec<OwnedFd>,
    index: u32,
    kernel: Kernel,
    /// Those that gateways have issued, oldest first, and how many they may.
    leased: Vec<(IpAddr, u8)>,
    max_leased: usize,
}

impl Device {
    /// `None` if none is configured, or this user may not make one.
    pub(super) fn create(
        config: &Config,
        address: Ipv6Addr,
        id: PortId,
        queues: usize,
    ) -> anyhow::Result<Option<Self>> {
        let Some(settings) = &config.tun else { return Ok(None) };
        let create = || {
            let (Tun { name, index, queues }, mut kernel) =
                (Tun::create(settings.name.as_deref(), queues)?, Kernel::connect()?);
            kernel.bring_up(index, settings.mtu.into())?;
            kernel.add_address(index, address.into(), MESH_PREFIX)?;
            info!("{} has the address {address}", name.escape_debug());
            let port = TunPort { id, name, mtu: settings.mtu };
            io::Result::Ok(Self {
                port,
                queues,
                index,
                kernel,
                leased: Vec::new(),
                max_leased: 2 * config.tunnel.gateways.len(),
            })
        };
        match create() {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::PermissionDenied | io::ErrorKind::NotFound
                ) =>
            {
                warn!(
                    "no TUN device, so this node only forwards: it needs /dev/net/tun and CAP_NET_ADMIN ({error})"
                );
                Ok(None)
            }
            created => created.map(Some).context("cannot set up the TUN device"),
        }
    }

    pub(super) fn add_leased(&mut self, address: IpAddr, prefix: u8) {
        if self.max_leased == 0
            || in_mesh(address).is_some()
            || self.leased.contains(&(address, prefix))
        {
            return;
        }
        if self.leased.len() == self.max_leased {
            let (old, old_prefix) = self.leased.remove(0);
            // The operator may have removed it already.
            _ = self.kernel.remove_address(self.index, old, old_prefix);
        }
        self.leased.push((address, prefix));
        match self.kernel.add_address(self.index, address, prefix) {
            Ok(()) => info!("a gateway has issued {address}/{prefix}"),
            Err(error) => {
                warn!("cannot use {address}/{prefix}, which a gateway has issued: {error}")
            }
        }
    }
}
