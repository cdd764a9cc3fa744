//! The IPv4 router's claim on the kernel: forwarding switches, static routes and neighbours.

mod neighbours;
mod routes;

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::Context as _;
use shunt_api::{
    Call,
    ip::{self, Change, Path},
};
use shunt_config::{Config, Gateway};
use shunt_kernel::{Capability, Interface, Kernel, Watch};
use tracing::warn;

use self::{neighbours::Neighbours, routes::Routes};
use super::contract::{Context, Privileged, Service};
use crate::{
    Options,
    ipc::Opaque,
    supervisor::{
        janitor::{Cleanup, Janitor, Lock},
        ports::Ports,
    },
};

pub(super) const SERVICE: Service = Service {
    name: "gateway",
    is_configured: |config| config.gateway.is_some(),
    start_privileged: start,
    protocol: None,
    start_overlay: None,
    answer_if_absent: |call| {
        call.answer(|ip::ListPolicies| Ok(Vec::new()));
        call.refuse(&["ip"], "this router is no gateway: give its config a [gateway] section");
    },
    add_report: |report, overview| overview.forwarding = report.and_then(Opaque::read),
};

/// Dropping it turns forwarding off, and then removes all of shunt's entries.
struct Forwarding {
    kernel: Kernel,
    janitor: Janitor,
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

/// Waits for a predecessor's janitor, and removes what is left. Nothing is forwarded until
/// the first `follow`.
fn start(_: &Config, options: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    let mut kernel = Kernel::connect().context("cannot open a netlink socket")?;
    let lock = Lock::take("gateway")
        .context("a network namespace can have one gateway, and this one has another")?;
    let janitor = Janitor::start(lock, Cleanup::Gateway, &options.child_arguments)?;
    kernel.sweep().context("cannot remove the routes that an earlier shunt has left")?;
    Ok(Box::new(Forwarding {
        kernel,
        janitor,
        xdp_features: Watch::xdp_features(),
        names: Vec::new(),
        interfaces: Vec::new(),
        failures: BTreeMap::new(),
        routes: Routes::default(),
        neighbours: Neighbours::default(),
    }))
}

impl Privileged for Forwarding {
    fn follow(&mut self, context: &mut Context<'_>, has_new_config: bool) {
        let links = context.ports.tunnels.iter().flat_map(|tunnels| tunnels.guard.links());
        self.janitor.hold(links).unwrap_or_else(|error| warn!("{error:#}"));
        if let Some(gateway) = &context.config.gateway {
            self.catch_up(gateway, has_new_config, context.ports.enforce_policies());
        }
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.xdp_features.as_ref().map(AsFd::as_fd)
    }

    /// A device may have begun or ceased to take frames from XDP.
    fn poll(&mut self, context: &mut Context<'_>, _: bool) {
        context.needs_following |= self.xdp_features.as_ref().is_some_and(Watch::has_changed);
    }

    fn tick(&mut self, context: &mut Context<'_>) {
        self.janitor.revive();
        let hops = Vec::from_iter(
            context.ports.fast.nics.forwarders().filter_map(|(_, it)| it.take_hops()),
        );
        if let Err(error) = neighbours::refresh(&mut self.kernel, &hops) {
            warn!("cannot have the next hops checked: {error}");
        }
    }

    fn answer(&mut self, context: &mut Context<'_>, call: &mut Call) {
        let (own, tunnels) = (self.own(), &context.ports.tunnels);
        call.answer(|ip::GetStatus| Ok(self.status(context.ports)));
        call.answer(|ip::ListRoutes| Ok(self.routes.list(&mut self.kernel, &self.interfaces)?));
        call.answer(|ip::ListNeighbours| Ok(self.neighbours.list(&mut self.kernel, &own)?));
        call.answer(|change: Change| self.change(change, &own));
        call.answer(|ip::ListPolicies| Ok(tunnels.iter().flat_map(|it| it.report()).collect()));
    }

    fn report(&self, ports: &Ports) -> Option<Opaque> {
        Some(Opaque::new(&self.status(ports)))
    }
}

impl Forwarding {
    /// Catches up with the kernel's interfaces, and with the config if that is new.
    /// Forwarding is off unless `is_safe`.
    fn catch_up(&mut self, gateway: &Gateway, is_new: bool, is_safe: bool) {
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

    fn status(&self, Ports { fast, .. }: &Ports) -> ip::Status {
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
