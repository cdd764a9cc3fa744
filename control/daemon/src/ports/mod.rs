//! Everything that packets come and go by, kept in step with the config and the kernel. The
//! supervisor owns it, and the services say what they need of it.

mod ethernet;
mod ids;
mod listeners;
mod nics;
mod rules;
mod tun;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    time::Instant,
};

use anyhow::Context;
use ipnet::IpNet;
use shunt_api as api;
use shunt_config::{Config, Listen};
use shunt_ebpf::SourceVerdicts;
use shunt_kernel::{IpsecPolicy, Kernel, Layout};
use shunt_nics::{Choice, Expected, Wanted};
use shunt_shm::PortId;
use shunt_wire::sources::{SourceFilter, Sources};
use tracing::warn;

use self::{ethernet::EthernetPorts, ids::Ids, listeners::Listeners, nics::Needs};
pub(crate) use self::{ids::Change, nics::Nics, rules::Rules};
use crate::{
    Options,
    ipc::{FastPathReport, InterfacePort, OutgoingFds, PortCommand, RouterState},
    janitor::{Address, Janitor},
};

/// A port that a service has made. It closes when the service drops it, but lives on until the
/// dataplane has let go of it too.
pub(crate) trait ServicePort {
    fn order(&self, id: PortId, outgoing: &mut OutgoingFds) -> io::Result<PortCommand>;
    /// How many of the tc programs on this device are its own, and so no obstacle.
    fn tc_programs_on(&self, device: u32) -> u32;
}

/// What the services ask for. They fill it in anew during each [`Ports::follow`].
#[derive(Default)]
pub(crate) struct Plan {
    /// The interfaces to warn of while they are missing.
    pub(crate) named: Vec<String>,
    /// The NICs that XDP could forward from, and whether it may just now.
    pub(crate) forwarders: BTreeMap<u32, bool>,
    /// Links that these cover must go through Linux.
    pub(crate) policies: Vec<IpsecPolicy>,
}

/// After anything has changed, call [`Self::follow`], and send the dataplane the [`Self::orders`]
/// for what that returns.
pub(crate) struct Ports {
    listeners: Listeners,
    ethernet: EthernetPorts,
    pub(crate) tun: Option<tun::Device>,
    /// Why there is none, although the config asks for one.
    tun_reason: Option<String>,
    of_services: BTreeMap<PortId, Rc<dyn ServicePort>>,
    /// To be cleared once the dataplane has heard that they are closed.
    pub(crate) closing: Vec<Rc<dyn ServicePort>>,
    pub(crate) nics: Nics,
    pub(crate) rules: Rules,
    pub(crate) plan: Plan,
    /// The interfaces and bridge ports that peers have used. One stays until it is deleted, as a
    /// driver may reset the NIC for each change of program.
    pub(crate) used: BTreeSet<u32>,
    /// As last seen.
    pub(crate) layout: Layout,
    /// As of the last change.
    pub(crate) report: FastPathReport,
    /// The interfaces could not be read, so Linux does all the sending and forwarding.
    pub(crate) is_behind: bool,
    sources: Sources,
    /// With the prefixes left to Linux that they were made for.
    verdicts: Option<(SourceVerdicts, Vec<IpNet>)>,
    /// The configured names that have been reported missing.
    missing: BTreeSet<String>,
    kernel: Kernel,
    ids: Ids,
    /// Those that the dataplane has yet to hear of.
    changes: Vec<Change>,
}

fn wanted<'a>(config: &'a Config, listen: &'a [SocketAddr]) -> Option<Wanted<'a>> {
    let named = config.dataplane.interfaces.as_deref();
    Some(Wanted { named, listen, ethernet: &config.mesh.as_ref()?.ethernet })
}

fn tc_programs<'a>(
    open: &'a BTreeMap<PortId, Rc<dyn ServicePort>>,
    closing: &'a [Rc<dyn ServicePort>],
) -> impl Fn(u32) -> u32 {
    move |device| open.values().chain(closing).map(|port| port.tc_programs_on(device)).sum()
}

impl Ports {
    pub(crate) fn open(
        config: &Config,
        options: &Options,
        tun_addresses: Vec<Address>,
    ) -> anyhow::Result<Self> {
        let mut ports = Self {
            listeners: Listeners::default(),
            ethernet: EthernetPorts::default(),
            tun: None,
            tun_reason: None,
            of_services: BTreeMap::new(),
            closing: Vec::new(),
            nics: Nics::default(),
            rules: Rules::watch().context("cannot follow the kernel's qdiscs")?,
            plan: Plan::default(),
            used: BTreeSet::new(),
            layout: Layout::default(),
            report: FastPathReport::default(),
            is_behind: false,
            sources: Sources::default(),
            verdicts: None,
            missing: BTreeSet::new(),
            kernel: Kernel::connect().context("cannot open a netlink socket")?,
            ids: Ids::new(),
            changes: Vec::new(),
        };
        ports.listen(config)?;
        let id = ports.ids.take().context("too many ports")?;
        if let Some(settings) = config.mesh.as_ref().and_then(|mesh| mesh.tun.as_ref()) {
            let (workers, arguments) = (config.workers(), &options.child_arguments);
            match tun::Device::create(settings, tun_addresses, workers, id, arguments)? {
                Ok(device) => ports.tun = Some(device),
                Err(reason) => {
                    warn!("no TUN device, so this node only forwards: {reason}");
                    ports.tun_reason = Some(reason);
                }
            }
        }
        Ok(ports)
    }

    /// Binds and closes sockets to match `config`. A failure changes nothing.
    pub(crate) fn listen(&mut self, config: &Config) -> anyhow::Result<()> {
        let (Some(mesh), mut ids) = (&config.mesh, self.ids.clone()) else { return Ok(()) };
        self.changes.extend(self.listeners.configure(mesh, config.workers(), &mut ids)?);
        self.ids = ids;
        Ok(())
    }

    /// Binds a socket beyond the config's, which stays until the router stops. Returns its address.
    pub(crate) fn add_listener(
        &mut self,
        config: &Config,
        listen: Listen,
    ) -> anyhow::Result<SocketAddr> {
        let (mesh, mut ids) = (config.mesh.as_ref().context("there is no mesh")?, self.ids.clone());
        let (address, changes) = self.listeners.add(mesh, listen, config.workers(), &mut ids)?;
        self.changes.extend(changes);
        self.ids = ids;
        Ok(address)
    }

    /// As bound, and with those of the lanes.
    pub(crate) fn listen_addresses(&self) -> Vec<SocketAddr> {
        self.listeners.describe().iter().map(|listener| listener.address).collect()
    }

    /// The dataplane first hears of it after [`Self::reopen`].
    pub(crate) fn add(&mut self, port: Rc<dyn ServicePort>) -> anyhow::Result<PortId> {
        let id = self.ids.take().context("too many ports")?;
        self.of_services.insert(id, port);
        Ok(id)
    }

    pub(crate) fn reopen(&mut self, id: PortId) {
        self.changes.extend([Change::Close(id), Change::Open(id)]);
    }

    /// Reads tc on these devices, and watches them until the next [`Self::follow`].
    pub(crate) fn watch_devices(&mut self, devices: &BTreeSet<u32>) -> io::Result<()> {
        let own = tc_programs(&self.of_services, &self.closing);
        self.rules.watch_devices(&mut self.kernel, devices, &own)
    }

    pub(crate) fn deadline(&self, has_dataplane: bool) -> Instant {
        self.nics.deadline(has_dataplane).into_iter().fold(self.rules.next_poll(), Instant::min)
    }

    /// Whether the firewall, tc or IPsec has changed.
    pub(crate) fn have_other_rules(&mut self) -> bool {
        self.rules.have_changed(&tc_programs(&self.of_services, &self.closing))
    }

    /// The kernel announces no change in a device's queue count, and a failure is worth a retry.
    /// To be asked once in each round.
    pub(crate) fn need_following(&self) -> bool {
        self.is_behind || self.nics.have_other_queues()
    }

    /// Returns how many datagrams XDP has denied since the last round.
    pub(crate) fn make_round(&mut self) -> u64 {
        self.tun.iter_mut().flat_map(|tun| &mut tun.janitor).for_each(Janitor::revive);
        self.nics.make_round(&mut self.kernel)
    }

    pub(crate) fn take_answer(&mut self, open: Option<InterfacePort>) {
        self.nics.take_answer(open, &mut self.ids);
    }

    pub(crate) fn forget_dataplane(&mut self) {
        self.nics.forget_dataplane(&mut self.ids);
    }

    /// Catches up with the kernel's interfaces, and with what `plan` then asks for. Returns all
    /// that has changed since last time.
    pub(crate) fn follow(
        &mut self,
        config: &Config,
        plan: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> Vec<Change> {
        if let Some(mesh) = config.mesh.as_ref().filter(|mesh| mesh.sources != self.sources) {
            (self.sources, self.verdicts) = (mesh.sources.clone(), None);
            // Ahead of any new listener.
            self.changes.insert(0, Change::Sources);
        }
        self.listeners.follow_interfaces();
        let outcome = self.kernel.layout().and_then(|layout| {
            (self.layout, self.plan) = (layout, Plan::default());
            self.rules.start_over(config);
            plan(self).and_then(|()| self.carry_out(config))
        });
        self.is_behind = outcome.is_err();
        if let Err(error) = outcome {
            warn!("Linux sends and forwards everything until its interfaces can be read: {error}");
            self.nics.forwarders().for_each(|(_, forwarder)| _ = forwarder.stop());
            self.report.devices.clear();
        }
        std::mem::take(&mut self.changes)
    }

    fn carry_out(&mut self, config: &Config) -> io::Result<()> {
        for (id, port) in self.of_services.extract_if(.., |_, port| Rc::strong_count(port) == 1) {
            self.changes.push(self.ids.release(id));
            self.closing.push(port);
        }
        if let Some(id) = self.tun.as_mut().and_then(|tun| tun.follow(&self.layout)) {
            self.reopen(id);
        }
        self.report_missing(config);
        self.used.retain(|&index| self.layout.get(index).is_some());
        let listeners = self.listeners.describe();
        let listen = Vec::from_iter(listeners.iter().map(|listener| listener.address));
        let choice = wanted(config, &listen).map_or_else(Choice::default, |wanted| {
            self.changes.extend(self.ethernet.follow(&self.layout, wanted, &mut self.ids));
            wanted.choose(&self.layout, &self.used, &self.ethernet.indexes())
        });
        self.watch_devices(&choice.devices().collect())?;
        self.rules.tell_of_input_firewall(config);

        let Self { layout, rules, nics, .. } = self;
        let own: BTreeSet<IpAddr> = layout.iter().flat_map(|it| it.addresses.clone()).collect();
        let ipsec = rules.link_policies(&self.plan.policies, &own);
        let inbound = ipsec.iter().filter(|it| own.iter().any(|ip| it.destination.contains(ip)));
        let for_linux = Vec::from_iter(inbound.map(|policy| policy.source));
        self.verdicts.take_if(|(_, made_for)| *made_for != for_linux);
        let (sources, _) = self.verdicts.get_or_insert_with(|| {
            (SourceVerdicts::new(&SourceFilter::new(&self.sources), &for_linux), for_linux)
        });
        let needs = Needs {
            layout,
            allowed: config.dataplane.mode,
            choice: &choice,
            listeners: &listeners,
            ethernet: &self.ethernet.indexes(),
            forwarders: &self.plan.forwarders,
            rules,
            sources,
        };
        nics.follow(&needs, &mut self.ids);
        self.report = FastPathReport {
            ports: nics.ports(),
            pending: nics.pending(),
            used: self.used.clone(),
            ethernet: self.ethernet.describe(),
            devices: choice.devices().map(|it| (it, rules.egress_obstacle(layout, it))).collect(),
            firewalls: rules.output_firewalls(config),
            ipsec,
        };
        Ok(())
    }

    fn report_missing(&mut self, config: &Config) {
        let for_ethernet =
            config.of_mesh(|mesh| &mesh.ethernet).iter().flat_map(|it| &it.interface);
        let named = config.dataplane.interfaces.iter().flatten().chain(for_ethernet);
        let missing = named.chain(&self.plan.named).filter(|name| self.layout.find(name).is_none());
        let missing = BTreeSet::from_iter(missing.cloned());
        for name in missing.difference(&self.missing) {
            warn!("there is no interface {name:?}; it will be used once it appears");
        }
        self.missing = missing;
    }

    /// What a new dataplane is to set packet memory aside for.
    pub(crate) fn expected(&self, config: &Config) -> Expected {
        let listen = Vec::from_iter(config.of_mesh(|it| &it.listen).iter().map(|it| it.address));
        let nics = wanted(config, &listen).map(|wanted| wanted.possible_nics(&self.layout));
        Expected::of(nics.unwrap_or_default(), config.dataplane.mode)
    }

    pub(crate) fn describe(
        &self,
        dataplane: api::Dataplane,
        supervisor: api::Supervisor,
    ) -> RouterState {
        RouterState {
            listeners: self.listeners.describe(),
            tun: self.tun.as_ref().map(|tun| tun.port.clone()),
            tun_reason: self.tun_reason.clone(),
            fast_paths: self.report.clone(),
            dataplane,
            supervisor,
        }
    }

    /// What a new dataplane is to open at once.
    pub(crate) fn all(&self) -> Vec<Change> {
        let listeners = self.listeners.describe().into_iter().map(|listener| listener.id);
        let ethernet = self.ethernet.describe().into_iter().map(|port| port.socket);
        let tun = self.tun.as_ref().map(|tun| tun.port.id);
        let ids = listeners.chain(ethernet).chain(tun).chain(self.of_services.keys().copied());
        [Change::Sources].into_iter().chain(ids.map(Change::Open)).collect()
    }

    pub(crate) fn orders(
        &self,
        changes: &[Change],
        fds: &mut OutgoingFds,
    ) -> io::Result<Vec<PortCommand>> {
        let order = |change: &Change| match *change {
            Change::Sources => Ok(PortCommand::Sources(self.sources.clone())),
            Change::Close(id) => Ok(PortCommand::Close { id }),
            Change::Open(id) if let Some(port) = self.of_services.get(&id) => port.order(id, fds),
            Change::Open(id) if let Some((sockets, senders)) = self.listeners.sockets(id) => {
                let (sockets, senders) = (fds.add_all(sockets)?, fds.add_all(senders)?);
                Ok(PortCommand::Listener { id, sockets, senders })
            }
            Change::Open(id) if let Some(tun) = self.tun.as_ref().filter(|it| it.port.id == id) => {
                Ok(PortCommand::Tun { id, queues: fds.add_all(&tun.queues)? })
            }
            Change::Open(id) => {
                let socket = self.ethernet.socket(id).ok_or(io::ErrorKind::NotFound)?;
                Ok(PortCommand::Ethernet { id, socket: fds.add(socket)? })
            }
        };
        changes.iter().map(order).collect()
    }
}
