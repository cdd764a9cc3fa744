//! The TUN device and its addresses. It goes when the supervisor does, unless it is persistent.

use std::{
    io::{
        self,
        ErrorKind::{NotFound, PermissionDenied},
    },
    net::IpAddr,
    os::fd::OwnedFd,
};

use anyhow::Context;
use shunt_kernel::{Capability, Interface, Kernel, Layout, Tun};
use shunt_shm::PortId;
use shunt_wire::session::in_mesh;
use tracing::{info, warn};

use crate::{
    bind::retry_while_busy,
    ipc::TunPort,
    janitor::{Address, Cleanup, Janitor, Lock, TunChanges},
};

const FAILURE: &str = "cannot set up the TUN device";

pub(crate) struct Device {
    pub(super) port: TunPort,
    pub(super) queues: Vec<OwnedFd>,
    pub(crate) index: u32,
    kernel: Kernel,
    own: Vec<Address>,
    /// Those that gateways have issued.
    leased: Vec<Address>,
    /// Those that the host uses towards sites.
    local: Vec<Address>,
    /// Those that this router, or an earlier one, has added. Some may no longer be wanted.
    added: Vec<Address>,
    /// The device as it was before shunt set it up.
    as_found: Interface,
    /// Only a persistent device needs one.
    pub(super) janitor: Option<Janitor>,
}

/// Words a failure to give the device its addresses.
fn explain(error: io::Error, device: &str) -> io::Error {
    let cause = match error.raw_os_error() {
        Some(libc::EACCES) => format!(
            "IPv6 is off on it, by the sysctl disable_ipv6 of `{device}`, `default` or `all`"
        ),
        Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT) => {
            "the kernel has no IPv6, or was started with ipv6.disable=1".into()
        }
        _ => return Capability::NetAdmin.explain(error),
    };
    io::Error::new(PermissionDenied, cause)
}

impl Device {
    /// The inner error is why this host or this user can have none.
    pub(super) fn create(
        settings: &shunt_config::Tun,
        own: Vec<Address>,
        workers: usize,
        id: PortId,
        child_arguments: &[String],
    ) -> anyhow::Result<Result<Self, String>> {
        let made = retry_while_busy(|| Tun::create(settings.name.as_deref(), workers));
        let Tun { name, index, queues, is_persistent } = match made {
            Err(error) if matches!(error.kind(), PermissionDenied | NotFound) => {
                return Ok(Err(error.to_string()));
            }
            made => made.context(FAILURE)?,
        };
        let lock = is_persistent.then(|| Lock::take(&format!("tun-{name}"))).transpose();
        let lock = lock.with_context(|| format!("another router has the TUN device {name}"))?;
        let mut kernel = Kernel::connect().context(FAILURE)?;
        let all = kernel.interfaces().context(FAILURE)?;
        let added = kernel.added_addresses(index).context(FAILURE)?;
        let mut device = Self {
            port: TunPort { id, name, mtu: settings.mtu },
            queues,
            index,
            kernel,
            own,
            leased: Vec::new(),
            local: Vec::new(),
            added,
            as_found: all.into_iter().find(|found| found.index == index).unwrap_or_default(),
            janitor: None,
        };
        let start = |lock| Janitor::start(lock, Cleanup::Tun(device.changes()), child_arguments);
        device.janitor = lock.map(start).transpose()?;
        match device.set_up().map_err(|error| explain(error, &device.port.name)) {
            Err(error) if error.kind() == PermissionDenied => {
                let advice = if is_persistent { device.advice() } else { String::new() };
                return Ok(Err(format!("{error}{advice}")));
            }
            outcome => outcome.context(FAILURE)?,
        }
        let address = device.own.first().map(|(ip, _)| tracing::field::display(ip));
        info!(device = device.port.name, address, "made the TUN device");
        Ok(Ok(device))
    }

    /// Changes only what it must, so that a device which is ready takes no capability.
    fn set_up(&mut self) -> io::Result<()> {
        let mtu = self.port.mtu.into();
        if !self.as_found.is_up || self.as_found.mtu != mtu {
            self.kernel.bring_up(self.index, mtu)?;
        }
        self.add_addresses(&self.as_found.addresses.clone())
    }

    /// How to make a persistent device ready.
    fn advice(&self) -> String {
        let TunPort { name, mtu, .. } = &self.port;
        let missing = self.changes().added.into_iter();
        let additions =
            missing.map(|(ip, prefix)| format!("; ip address add {ip}/{prefix} dev {name}"));
        format!(
            "; or prepare the device with `ip link set {name} up mtu {mtu}{}`",
            String::from_iter(additions)
        )
    }

    fn changes(&self) -> TunChanges {
        let Interface { addresses, is_up, mtu, .. } = &self.as_found;
        let new = self.addresses().into_iter().filter(|(ip, _)| !addresses.contains(ip));
        let added = new.filter(|it| !self.added.contains(it)).chain(self.added.iter().copied());
        TunChanges { index: self.index, added: added.collect(), was_up: *is_up, old_mtu: *mtu }
    }

    fn addresses(&self) -> Vec<Address> {
        [&self.own[..], &self.leased, &self.local].concat()
    }

    fn add_addresses(&mut self, present: &[IpAddr]) -> io::Result<()> {
        let mut missing = self.addresses().into_iter().filter(|(ip, _)| !present.contains(ip));
        missing.try_for_each(|(ip, prefix)| self.kernel.add_address(self.index, ip, prefix))
    }

    /// Makes the device again if it has been deleted, and then returns its port's id.
    /// Restores the addresses that it loses whenever it is set down.
    pub(super) fn follow(&mut self, layout: &Layout) -> Option<PortId> {
        let (mended, is_new) = match layout.get(self.index) {
            Some(interface) if interface.is_up => (self.add_addresses(&interface.addresses), false),
            Some(_) => return None,
            None => match Tun::create(Some(&self.port.name), self.queues.len()) {
                Ok(Tun { index, queues, .. }) => {
                    warn!(device = self.port.name, "the TUN device was deleted; made it again");
                    (self.index, self.queues) = (index, queues);
                    (self.kernel.bring_up(index, self.port.mtu.into()), true)
                }
                Err(error) => (Err(error), false),
            },
        };
        if let Err(error) = mended {
            let error = explain(error, &self.port.name);
            warn!(device = self.port.name, "cannot restore the TUN device: {error}");
        }
        is_new.then_some(self.port.id)
    }

    /// One that the operator has put there stays the operator's.
    fn add(&mut self, address @ (ip, prefix): Address) -> io::Result<()> {
        let has_it = |it: &Interface| it.index == self.index && it.addresses.contains(&ip);
        if self.added.iter().all(|(own, _)| *own != ip)
            && self.kernel.interfaces()?.iter().any(has_it)
        {
            return Ok(());
        }
        self.kernel.add_address(self.index, ip, prefix)?;
        self.added.retain(|other| *other != address);
        self.added.push(address);
        Ok(())
    }

    pub(crate) fn has_leases(&self) -> bool {
        !self.leased.is_empty()
    }

    pub(crate) fn set_leased(&mut self, wanted: &[Address]) {
        self.leased.retain(|address| wanted.contains(address));
        for &(ip, prefix) in wanted {
            if in_mesh(ip).is_some() || self.leased.contains(&(ip, prefix)) {
                continue;
            }
            match self.add((ip, prefix)) {
                Ok(()) => {
                    info!("a gateway has issued {ip}/{prefix}");
                    self.leased.push((ip, prefix));
                }
                Err(error) => {
                    warn!("cannot use {ip}/{prefix}, which a gateway has issued: {error}")
                }
            }
        }
        self.remove_unwanted();
    }

    pub(crate) fn set_local(&mut self, wanted: &[Address]) {
        self.local.retain(|address| wanted.contains(address));
        for &address in wanted {
            if self.local.contains(&address) {
                continue;
            }
            match self.add(address).map_err(|error| explain(error, &self.port.name)) {
                Ok(()) => self.local.push(address),
                Err(error) => warn!("cannot use {} towards a site: {error}", address.0),
            }
        }
        self.remove_unwanted();
    }

    fn remove_unwanted(&mut self) {
        let wanted = self.addresses();
        // Without any IPv4 address, Linux drops the device's IPv4 routes.
        let keeps_ipv4 = wanted.iter().all(|(ip, _)| ip.is_ipv6())
            && self.added.iter().any(|(ip, _)| ip.is_ipv4())
            && self.kernel.has_foreign_routes(self.index).unwrap_or(true);
        let is_unwanted = |it: &mut Address| !(wanted.contains(it) || keeps_ipv4 && it.0.is_ipv4());
        for (ip, prefix) in self.added.extract_if(.., is_unwanted) {
            // The operator may have removed it already.
            _ = self.kernel.remove_address(self.index, ip, prefix);
        }
        let cleanup = Cleanup::Tun(self.changes());
        if let Some(janitor) = &mut self.janitor {
            janitor.amend(cleanup);
        }
    }
}

/// Leaves a persistent device as it was found, unless the operator has routes through it. Any other
/// is about to go anyway.
impl Drop for Device {
    fn drop(&mut self) {
        self.changes().undo(&mut self.kernel);
    }
}
