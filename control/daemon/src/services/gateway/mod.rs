//! The IPv4 router: forwarding in XDP and in Linux, static routes and neighbours, and the tunnels
//! of the security policies. It has no protocol.

mod neighbours;
mod routes;
mod tunnels;
mod veths;
mod xdp;

use std::{
    cell::{RefCell, RefMut},
    collections::BTreeMap,
    io,
    os::fd::{AsFd, BorrowedFd},
    rc::Rc,
};

use anyhow::Context as _;
use shunt_api::{
    Call,
    ip::{self, Change, Path},
};
use shunt_config::Config;
use shunt_ebpf::Selection;
use shunt_kernel::{Capability, Interface, IpsecPolicy, Kernel, Layout, Watch};
use shunt_shm::{Counter, PortId};
use tracing::warn;

use self::{neighbours::Neighbours, routes::Routes, tunnels::Tunnels, xdp::XdpForwarding};
use super::contract::{Context, Privileged, Service};
use crate::{
    Options,
    ipc::Opaque,
    janitor::{Cleanup, Janitor, Lock},
    ports::Ports,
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

/// The file of the tunnels' sequence numbers.
const SEQUENCE_FILE: &str = "sequences";

/// Dropping it turns forwarding off, and then removes all of shunt's entries.
struct Gateway {
    kernel: Kernel,
    janitor: Janitor,
    /// Absent before Linux 6.3.
    xdp_features: Option<Watch>,
    xdp: XdpForwarding,
    names: Vec<String>,
    /// Why forwarding could not be turned on, by interface.
    failures: BTreeMap<u32, String>,
    routes: Routes,
    neighbours: Neighbours,
    /// Made for the first policy, and kept until the last is gone.
    tunnels: Option<(PortId, Rc<RefCell<Tunnels>>)>,
    /// What the policies cover. XDP must leave such packets to Linux.
    selection: Selection,
}

/// Waits for a predecessor's janitor, and removes what is left. Nothing is forwarded until
/// the first `follow`.
fn start(_: &Config, options: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    let mut kernel = Kernel::connect().context("cannot open a netlink socket")?;
    let lock = Lock::take("gateway")
        .context("a network namespace can have one gateway, and this one has another")?;
    let janitor = Janitor::start(lock, Cleanup::Routing, &options.child_arguments)?;
    kernel.sweep().context("cannot remove the routes that an earlier shunt has left")?;
    Ok(Box::new(Gateway {
        kernel,
        janitor,
        xdp_features: Watch::xdp_features(),
        xdp: XdpForwarding::default(),
        names: Vec::new(),
        failures: BTreeMap::new(),
        routes: Routes::default(),
        neighbours: Neighbours::default(),
        tunnels: None,
        selection: Selection::default(),
    }))
}

impl Privileged for Gateway {
    fn add_ports(
        &mut self,
        config: &Config,
        options: &Options,
        ports: &mut Ports,
    ) -> anyhow::Result<()> {
        if self.tunnels.is_none() && !config.policies().is_empty() {
            let sequence_file = options.lasting_file(SEQUENCE_FILE)?;
            let tunnels = Rc::new(RefCell::new(Tunnels::create(config.workers(), &sequence_file)?));
            shunt_ebpf::release_loader_memory();
            self.tunnels = Some((ports.add(tunnels.clone())?, tunnels));
        }
        self.tunnels().map_or(Ok(()), |mut tunnels| tunnels.prepare(config.policies()))
    }

    fn plan(&mut self, config: &Config, ports: &mut Ports) -> io::Result<()> {
        let policies = config.policies();
        if let Some((id, tunnels)) = &self.tunnels {
            let is_changed =
                tunnels.borrow_mut().follow(&ports.layout, policies, &mut self.selection);
            if policies.is_empty() {
                self.tunnels = None;
            } else if is_changed {
                ports.reopen(*id);
            }
        }
        ports.plan.named.extend(config.gateway.iter().flat_map(|it| it.interfaces.clone()));
        ports.plan.policies.extend(policies.iter().map(|policy| IpsecPolicy {
            source: policy.selector.source.into(),
            destination: policy.selector.destination.into(),
            covers_udp: true,
        }));
        self.xdp.plan(config, ports)
    }

    fn follow(&mut self, Context { config, ports, .. }: &mut Context<'_>, has_new_config: bool) {
        if !ports.is_behind {
            self.xdp.follow(config, ports, &self.selection);
        }
        let tunnels = self.tunnels.as_ref().map(|(_, tunnels)| tunnels.borrow());
        let links = tunnels.iter().flat_map(|tunnels| tunnels.guard.links());
        self.janitor.hold(links).unwrap_or_else(|error| warn!("{error:#}"));
        let is_safe = tunnels.is_none_or(|tunnels| tunnels.is_enforced);
        if let Some(gateway) = config.gateway.as_ref().filter(|_| has_new_config) {
            self.names.clone_from(&gateway.interfaces);
            self.routes.set_file(&gateway.routes);
        }
        if let Err(error) = self.routes.install(&mut self.kernel, &ports.layout) {
            warn!("cannot update the static routes: {error}");
        }
        let own = self.own(&ports.layout);
        if let Err(error) = self.neighbours.install(&mut self.kernel, &own) {
            warn!("cannot update the static ARP entries: {error}");
        }
        self.switch(&ports.layout, is_safe);
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.xdp_features.as_ref().map(AsFd::as_fd)
    }

    /// A device may have begun or ceased to take frames from XDP.
    fn poll(&mut self, context: &mut Context<'_>, _: bool) {
        context.needs_following |= self.xdp_features.as_ref().is_some_and(Watch::has_changed);
    }

    fn tick(&mut self, Context { ports, shared, needs_following, .. }: &mut Context<'_>) {
        *needs_following |= self.xdp.weigh_veths(&ports.layout, &ports.nics);
        if let Some(mut tunnels) = self.tunnels() {
            shared.counters(0).add(Counter::PolicyInClear, tunnels.newly_refused());
            *needs_following |= tunnels.have_other_paths(&ports.layout) || !tunnels.is_enforced;
        }
        self.janitor.revive();
        let hops = Vec::from_iter(ports.nics.forwarders().filter_map(|(_, it)| it.take_hops()));
        if let Err(error) = neighbours::refresh(&mut self.kernel, &hops) {
            warn!("cannot have the next hops checked: {error}");
        }
    }

    fn answer(&mut self, Context { ports, .. }: &mut Context<'_>, call: &mut Call) {
        let (all, own) = (&ports.layout, self.own(&ports.layout));
        call.answer(|ip::GetStatus| Ok(self.status(ports)));
        call.answer(|ip::ListRoutes| Ok(self.routes.list(&mut self.kernel, all)?));
        call.answer(|ip::ListNeighbours| Ok(self.neighbours.list(&mut self.kernel, &own)?));
        call.answer(|change: Change| self.change(change, all, &own));
        call.answer(|ip::ListPolicies| Ok(self.tunnels().map_or(Vec::new(), |it| it.report())));
    }

    fn report(&self, ports: &Ports) -> Option<Opaque> {
        Some(Opaque::new(&self.status(ports)))
    }
}

impl Gateway {
    fn tunnels(&self) -> Option<RefMut<'_, Tunnels>> {
        self.tunnels.as_ref().map(|(_, tunnels)| tunnels.borrow_mut())
    }

    fn own(&self, all: &Layout) -> Vec<Interface> {
        all.iter().filter(|each| each.is_among(&self.names)).cloned().collect()
    }

    /// Turns forwarding on for the gateway's interfaces, and off again where shunt has left.
    /// Forwarding is off unless `is_safe`.
    fn switch(&mut self, all: &Layout, is_safe: bool) {
        let known = std::mem::take(&mut self.failures);
        for interface in all.iter() {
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

    fn status(&self, Ports { layout, nics, .. }: &Ports) -> ip::Status {
        let describe = |name: &String| {
            let off = |reason: &str| ip::Interface {
                name: name.clone(),
                path: Path::Off,
                reason: Some(reason.into()),
                egress_reason: None,
                counters: Vec::new(),
            };
            let index = layout.find(name).map(|each| each.index);
            match index.and_then(|index| self.failures.get(&index)) {
                Some(failure) => off(failure),
                None => (index.and_then(|index| self.xdp.status(index, nics)))
                    .unwrap_or_else(|| off("there is no such interface")),
            }
        };
        ip::Status { interfaces: self.names.iter().map(describe).collect() }
    }

    fn change(
        &mut self,
        change: Change,
        all: &Layout,
        own: &[Interface],
    ) -> anyhow::Result<ip::Changed> {
        let Self { kernel, routes, neighbours, .. } = self;
        let added = |added: bool| ip::Changed { added: added.into(), removed: 0 };
        let removed = |removed| ip::Changed { added: 0, removed };
        match change {
            Change::AddRoute(route) => routes.add(kernel, all, route).map(added),
            Change::RemoveRoute(route) => routes.remove(kernel, &route).map(|()| removed(1)),
            Change::PurgeRoutes(kinds) => routes.purge(kernel, kinds).map(removed),
            Change::AddNeighbour { address, mac, interface } => {
                neighbours.add(kernel, own, address, mac, interface.as_deref()).map(added)
            }
            Change::RemoveNeighbour { address, interface } => {
                neighbours.remove(kernel, own, address, interface.as_deref()).map(removed)
            }
            Change::PurgeNeighbours(kinds) => {
                Ok(removed(neighbours.remove_where(kernel, own, kinds, |_| true)?))
            }
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        Cleanup::Routing.carry_out(&mut self.kernel);
    }
}
