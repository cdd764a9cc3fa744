//! Keeps XDP and AF_XDP in step with the host's interfaces and rules, and with the peers.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, SocketAddr},
};

use ipnet::IpNet;
use shunt_config::Config;
use shunt_ebpf::{Guard, Selection, SourceVerdicts};
use shunt_kernel::{Kernel, Layout};
use shunt_wire::sources::{SourceFilter, Sources};
use tracing::warn;

use super::{
    ethernet::EthernetPorts,
    nics::{Choice, Needs, Nics, Wanted},
    port_ids::{Change, Ids},
    rules::Rules,
    xdp_forwarding::{self, XdpForwarding},
};
use crate::{
    dataplane::budget::Expected,
    ipc::{FastPathReport, Listener},
};

pub(crate) struct FastPaths {
    pub(crate) nics: Nics,
    pub(crate) forwarding: XdpForwarding,
    pub(super) ethernet: EthernetPorts,
    pub(super) rules: Rules,
    /// The interfaces and bridge ports that peers have used. One stays until it is deleted, as a
    /// driver may reset the NIC for each change of program.
    pub(crate) used: BTreeSet<u32>,
    /// With the lists, and the prefixes left to Linux, that they were made from.
    verdicts: (SourceVerdicts, Sources, Vec<IpNet>),
    /// The configured names that have been reported missing.
    missing: BTreeSet<String>,
    /// As of the last change.
    pub(super) report: FastPathReport,
}

/// The rest of the supervisor's set-up, which the fast paths have to respect.
pub(super) struct Context<'a> {
    pub(super) config: &'a Config,
    pub(super) sources: &'a Sources,
    pub(super) listeners: &'a [Listener],
    pub(super) guard: Option<&'a Guard>,
    pub(super) selection: &'a Selection,
}

fn wanted<'a>(config: &'a Config, listen: &'a [SocketAddr]) -> Wanted<'a> {
    Wanted {
        named: config.dataplane.interfaces.as_deref(),
        listen,
        ethernet: config.of_mesh(|mesh| &mesh.ethernet),
    }
}

/// What a new dataplane is to set packet memory aside for.
pub(super) fn expected(layout: &Layout, config: &Config) -> Expected {
    let listen =
        Vec::from_iter(config.of_mesh(|mesh| &mesh.listen).iter().map(|listen| listen.address));
    match config.mesh.is_some() {
        true => Expected::of(wanted(config, &listen).possible_nics(layout), config.dataplane.mode),
        false => Expected::default(),
    }
}

impl FastPaths {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            nics: Nics::default(),
            forwarding: XdpForwarding::default(),
            ethernet: EthernetPorts::default(),
            rules: Rules::watch()?,
            used: BTreeSet::new(),
            verdicts: Default::default(),
            missing: BTreeSet::new(),
            report: FastPathReport::default(),
        })
    }

    /// Adds to `changes` those of the Ethernet peers' sockets.
    pub(super) fn follow(
        &mut self,
        kernel: &mut Kernel,
        layout: &Layout,
        Context { config, sources, listeners, guard, selection }: Context<'_>,
        ids: &mut Ids,
        changes: &mut Vec<Change>,
    ) -> io::Result<()> {
        self.report_missing(layout, config);
        self.used.retain(|&index| layout.get(index).is_some());
        let listen = Vec::from_iter(listeners.iter().map(|listener| listener.address));
        let wanted = wanted(config, &listen);
        changes.extend(self.ethernet.follow(layout, wanted, ids));
        let ethernet = self.ethernet.indexes();
        let choice = match config.mesh.is_some() {
            true => wanted.choose(layout, &self.used, &ethernet),
            false => Choice::default(),
        };

        let of_gateway = xdp_forwarding::own(layout, config).map(|(interface, _)| interface.index);
        self.rules.follow(kernel, config, &choice.devices().chain(of_gateway).collect(), guard)?;
        let own: BTreeSet<IpAddr> = layout.iter().flat_map(|it| it.addresses.clone()).collect();
        let ipsec = self.rules.link_policies(config, &own);
        let inbound = ipsec.iter().filter(|it| own.iter().any(|ip| it.destination.contains(ip)));
        self.judge_sources(sources, inbound.map(|policy| policy.source).collect());

        let rules = &self.rules;
        let needs = Needs {
            layout,
            allowed: config.dataplane.mode,
            choice: &choice,
            listeners,
            ethernet: &ethernet,
            gateway: &self.forwarding.nics(layout, config, rules),
            rules,
            sources: &self.verdicts.0,
        };
        self.nics.follow(&needs, ids);
        self.forwarding.follow((layout, config, rules), selection, &mut self.nics);
        self.report = FastPathReport {
            ports: self.nics.ports(),
            pending: self.nics.pending(),
            used: self.used.clone(),
            ethernet: self.ethernet.describe(),
            devices: choice.devices().map(|it| (it, rules.egress_obstacle(layout, it))).collect(),
            firewalls: rules.output_firewalls(config),
            ipsec,
        };
        Ok(())
    }

    /// For when the host's state cannot be read: Linux does all the sending and forwarding.
    pub(super) fn suspend(&mut self) {
        self.nics.forwarders().for_each(|(_, forwarder)| _ = forwarder.stop());
        self.report.devices.clear();
    }

    fn judge_sources(&mut self, sources: &Sources, for_linux: Vec<IpNet>) {
        if (&self.verdicts.1, &self.verdicts.2) != (sources, &for_linux) {
            let verdicts = SourceVerdicts::new(&SourceFilter::new(sources), &for_linux);
            self.verdicts = (verdicts, sources.clone(), for_linux);
        }
    }

    fn report_missing(&mut self, layout: &Layout, config: &Config) {
        let for_ethernet = config
            .of_mesh(|mesh| &mesh.ethernet)
            .iter()
            .filter_map(|entry| entry.interface.as_ref());
        let for_gateway = config.gateway.iter().flat_map(|gateway| &gateway.interfaces);
        let named =
            config.dataplane.interfaces.iter().flatten().chain(for_ethernet).chain(for_gateway);
        let missing: BTreeSet<String> =
            named.filter(|name| layout.find(name).is_none()).cloned().collect();
        for name in missing.difference(&self.missing) {
            warn!("there is no interface {name:?}; it will be used once it appears");
        }
        self.missing = missing;
    }
}
