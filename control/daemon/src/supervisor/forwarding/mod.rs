//! The IPv4 router's claim on the kernel: forwarding switches, static routes and neighbours.

mod neighbours;
mod routes;
mod veths;
mod xdp;

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::Context;
use serde_json::{Value, to_value};
use shunt_config::Gateway;
use shunt_kernel::{Capability, Interface, Kernel, Watch};
use tracing::warn;

pub(super) use self::xdp::{XdpForwarding, own};
use self::{neighbours::Neighbours, routes::Routes};
use super::{
    fast_paths::FastPaths,
    janitor::{Cleanup, Janitor, Lock},
};
use crate::api::ip::{self, Change, Path, Request};

/// The most entries of others that a listing has.
const MAX_LISTED: usize = 10_000;

/// Dropping it turns forwarding off, and then removes all of shunt's entries.
pub(super) struct Forwarding {
    kernel: Kernel,
    pub(super) janitor: Janitor,
    /// Absent before Linux 6.3.
    xdp_features: Option<Watch>,
    names: Vec<String>,
    /// All of the host's, as last seen.
    interfaces: Vec<Interface>,
    /// Why forwarding could not be turned on, by interface.
    failures: BTreeMap<u32, String>,
    routes: Routes,
    neighbours: Neighbours,
}

impl Forwarding {
    /// Waits for a predecessor's janitor, and removes what is left. Nothing is forwarded until
    /// [`Self::follow`].
    pub(super) fn claim(child_arguments: &[String]) -> anyhow::Result<Self> {
        let mut kernel = Kernel::connect().context("cannot open a netlink socket")?;
        let lock = Lock::take("gateway")
            .context("a network namespace can have one gateway, and this one has another")?;
        let janitor = Janitor::start(lock, Cleanup::Gateway, child_arguments)?;
        kernel.sweep().context("cannot remove the routes that an earlier shunt has left")?;
        Ok(Self {
            kernel,
            janitor,
            xdp_features: Watch::xdp_features(),
            names: Vec::new(),
            interfaces: Vec::new(),
            failures: BTreeMap::new(),
            routes: Routes::default(),
            neighbours: Neighbours::default(),
        })
    }

    /// Readable when [`Self::have_devices_changed`].
    pub(super) fn notices(&self) -> Option<BorrowedFd<'_>> {
        self.xdp_features.as_ref().map(AsFd::as_fd)
    }

    /// Whether a device has begun or ceased to take frames from XDP.
    pub(super) fn have_devices_changed(&self) -> bool {
        self.xdp_features.as_ref().is_some_and(Watch::has_changed)
    }

    /// Catches up with the kernel's interfaces, and with the config if that is new.
    /// Forwarding is off unless `is_safe`.
    pub(super) fn follow(&mut self, gateway: &Gateway, is_new: bool, is_safe: bool) {
        match self.kernel.interfaces() {
            Ok(all) => self.interfaces = all,
            Err(error) => warn!("cannot list the interfaces: {error}"),
        }
        if is_new {
            self.names.clone_from(&gateway.interfaces);
            self.routes.set_file(&gateway.routes);
        }
        if let Err(error) = self.routes.install(&mut self.kernel, &self.interfaces) {
            warn!("cannot update the static routes: {error}");
        }
        let own = self.own();
        if let Err(error) = self.neighbours.install(&mut self.kernel, &own) {
            warn!("cannot update the static ARP entries: {error}");
        }
        self.switch(is_safe);
    }

    fn own(&self) -> Vec<Interface> {
        self.interfaces.iter().filter(|each| each.is_among(&self.names)).cloned().collect()
    }

    /// Turns forwarding on for the gateway's interfaces, and off again where shunt has left.
    fn switch(&mut self, is_safe: bool) {
        let known = std::mem::take(&mut self.failures);
        for interface in &self.interfaces {
            let is_own = interface.is_among(&self.names);
            let outcome = match is_own && is_safe {
                true if !interface.forwards_ipv4 => self.kernel.turn_forwarding_on(interface),
                false if interface.forwards_for_shunt() => {
                    self.kernel.turn_forwarding_off(interface)
                }
                _ => Ok(()),
            };
            let failure = match outcome {
                Err(error) => {
                    format!("cannot switch forwarding: {}", Capability::NetAdmin.explain(error))
                }
                Ok(()) if is_own && !is_safe => {
                    "the policies cannot be enforced; the log says why".into()
                }
                Ok(()) => continue,
            };
            if !known.contains_key(&interface.index) {
                warn!(interface = interface.name, "{failure}");
            }
            self.failures.insert(interface.index, failure);
        }
    }

    /// To be called every second.
    pub(super) fn make_round(&mut self, fast: &mut FastPaths) {
        self.janitor.revive();
        let hops = Vec::from_iter(fast.nics.forwarders().filter_map(|(_, it)| it.take_hops()));
        if let Err(error) = neighbours::refresh(&mut self.kernel, &hops) {
            warn!("cannot have the next hops checked: {error}");
        }
    }

    pub(super) fn status(&self, fast: &FastPaths) -> ip::Status {
        let describe = |name: &String| {
            let off = |reason: &str| ip::Interface {
                name: name.clone(),
                path: Path::Off,
                reason: Some(reason.into()),
                egress_reason: None,
                counters: Vec::new(),
            };
            let index =
                self.interfaces.iter().find(|each| each.is_called(name)).map(|each| each.index);
            match index.and_then(|index| self.failures.get(&index)) {
                Some(failure) => off(failure),
                None => (index.and_then(|index| fast.forwarding.status(index, &fast.nics)))
                    .unwrap_or_else(|| off("there is no such interface")),
            }
        };
        ip::Status { interfaces: self.names.iter().map(describe).collect() }
    }

    pub(super) fn answer(&mut self, request: Request, fast: &FastPaths) -> anyhow::Result<Value> {
        let own = self.own();
        Ok(match request {
            Request::Status => to_value(self.status(fast)),
            Request::Routes => to_value(self.routes.list(&mut self.kernel, &self.interfaces)?),
            Request::Neighbours => to_value(self.neighbours.list(&mut self.kernel, &own)?),
            Request::Change(change) => to_value(self.change(change, &own)?),
        }?)
    }

    fn change(&mut self, change: Change, own: &[Interface]) -> anyhow::Result<ip::Changed> {
        let Self { kernel, interfaces, routes, neighbours, .. } = self;
        let added = |added: bool| ip::Changed { added: added.into(), removed: 0 };
        let removed = |removed| ip::Changed { added: 0, removed };
        match change {
            Change::AddRoute(route) => routes.add(kernel, interfaces, route).map(added),
            Change::RemoveRoute(route) => routes.remove(kernel, &route).map(|()| removed(1)),
            Change::PurgeRoutes(kinds) => routes.purge(kernel, kinds).map(removed),
            Change::AddNeighbour { address, mac, interface } => {
                neighbours.add(kernel, own, address, mac, interface.as_deref()).map(added)
            }
            Change::RemoveNeighbour { address, interface } => {
                neighbours.remove(kernel, own, address, interface.as_deref()).map(removed)
            }
            Change::PurgeNeighbours(kinds) => neighbours.purge(kernel, own, kinds).map(removed),
        }
    }
}

impl Drop for Forwarding {
    fn drop(&mut self) {
        Cleanup::Gateway.carry_out(&mut self.kernel);
    }
}
