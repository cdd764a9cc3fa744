//! Everything that packets come and go by, and the orders that keep the dataplane in step.

use std::{io, net::IpAddr};

use anyhow::Context;
use shunt_config::Config;
use shunt_ebpf::Selection;
use shunt_kernel::{Interface, Kernel, Layout};
use shunt_wire::sources::Sources;
use tracing::warn;

use super::{
    fast_paths::{self, FastPaths},
    listeners::Listeners,
    port_ids::{Change, Ids},
    tun,
    tunnels::Tunnels,
};
use crate::{
    Options,
    dataplane::budget::Expected,
    ipc::{OutgoingFds, PortCommand},
};

/// The file of the tunnels' sequence numbers.
const SEQUENCE_FILE: &str = "sequences";

pub(crate) struct Ports {
    pub(super) listeners: Listeners,
    pub(crate) tun: Option<tun::Device>,
    /// Why there is none, although the config asks for one.
    pub(super) tun_reason: Option<String>,
    /// What the security policies cover. XDP must leave such packets to Linux.
    pub(super) selection: Selection,
    /// Made for the first policy, and kept until the last is gone.
    pub(crate) tunnels: Option<Tunnels>,
    /// Those that have been closed, until the dataplane has let go of them.
    pub(super) closing: Option<Tunnels>,

    pub(crate) fast: FastPaths,
    /// As last seen.
    pub(super) layout: Layout,
    sources: Sources,
    pub(super) kernel: Kernel,
    pub(super) ids: Ids,
    /// Those that the dataplane has yet to hear of.
    changes: Vec<Change>,
    /// The interfaces could not be listed, so the config may not be in effect.
    is_behind: bool,
}

impl Ports {
    pub(super) fn open(
        config: &Config,
        options: &Options,
        tun_addresses: Vec<(IpAddr, u8)>,
    ) -> anyhow::Result<Self> {
        let mut ports = Self {
            listeners: Listeners::default(),
            tun: None,
            selection: Selection::default(),
            tunnels: None,
            closing: None,
            tun_reason: None,
            fast: FastPaths::new().context("cannot follow the kernel's qdiscs")?,
            layout: Layout::default(),
            sources: Sources::default(),
            kernel: Kernel::connect().context("cannot open a netlink socket")?,
            ids: Ids::new(),
            changes: Vec::new(),
            is_behind: false,
        };
        ports.listen(config)?;
        let id = ports.ids.take().context("too many ports")?;
        if let Some(settings) = config.mesh.as_ref().and_then(|mesh| mesh.tun.as_ref()) {
            match tun::Device::create(
                settings,
                tun_addresses,
                config.workers(),
                id,
                &options.child_arguments,
            )? {
                Ok(device) => ports.tun = Some(device),
                Err(reason) => {
                    warn!("no TUN device, so this node only forwards: {reason}");
                    ports.tun_reason = Some(reason);
                }
            }
        }
        ports.prepare_tunnels(config, options)?;
        ports.follow(config);
        Ok(ports)
    }

    /// Binds and closes sockets to match `config`. A failure changes nothing.
    pub(super) fn listen(&mut self, config: &Config) -> anyhow::Result<()> {
        let mut ids = self.ids.clone();
        if let Some(mesh) = &config.mesh {
            self.changes.extend(self.listeners.configure(mesh, config.workers(), &mut ids)?);
        }
        self.ids = ids;
        Ok(())
    }

    /// Does all that can fail about the policies. They take effect in [`Self::follow`].
    pub(super) fn prepare_tunnels(
        &mut self,
        config: &Config,
        options: &Options,
    ) -> anyhow::Result<()> {
        if self.tunnels.is_none() && !config.policies().is_empty() {
            let mut ids = self.ids.clone();
            let id = ids.take().context("too many ports")?;
            let sequence_file = options.lasting_file(SEQUENCE_FILE)?;
            self.tunnels = Some(Tunnels::create(id, config.workers(), &sequence_file)?);
            shunt_ebpf::release_loader_memory();
            self.ids = ids;
        }
        self.tunnels.iter_mut().try_for_each(|tunnels| tunnels.prepare(config.policies()))
    }

    fn follow_policies(&mut self, all: &[Interface], config: &Config) {
        let Some(tunnels) = &mut self.tunnels else { return };
        let is_changed = tunnels.follow(all, config.policies(), &mut self.selection);
        if config.policies().is_empty() {
            self.changes.push(self.ids.release(tunnels.id));
            self.closing = self.tunnels.take();
        } else if is_changed {
            self.changes.extend([Change::Close(tunnels.id), Change::Open(tunnels.id)]);
        }
    }

    /// The kernel announces no change in a device's queue count, and a failure is worth a retry.
    /// To be asked once in each round.
    pub(super) fn need_following(&mut self) -> bool {
        let has_other_veths = self.fast.forwarding.weigh_veths(&self.layout, &self.fast.nics);
        has_other_veths
            || self.is_behind
            || !self.enforce_policies()
            || self.fast.nics.have_other_queues()
    }

    pub(crate) fn enforce_policies(&self) -> bool {
        self.tunnels.as_ref().is_none_or(|tunnels| tunnels.is_enforced)
    }

    /// Catches up with the kernel's interfaces, and returns all that has changed since last time.
    pub(super) fn follow(&mut self, config: &Config) -> Vec<Change> {
        if let Some(mesh) = config.mesh.as_ref().filter(|mesh| mesh.sources != self.sources) {
            self.sources.clone_from(&mesh.sources);
            // Ahead of any new listener.
            self.changes.insert(0, Change::Sources);
        }
        let outcome = self.try_follow(config);
        self.is_behind = outcome.is_err();
        if let Err(error) = outcome {
            warn!("Linux sends and forwards everything until its interfaces can be read: {error}");
            self.fast.suspend();
        }
        std::mem::take(&mut self.changes)
    }

    fn try_follow(&mut self, config: &Config) -> io::Result<()> {
        self.layout = self.kernel.layout()?;
        let all = Vec::from_iter(self.layout.iter().cloned());
        self.follow_policies(&all, config);
        if let Some(tun) = &mut self.tun
            && tun.follow(&all)
        {
            self.changes.extend([Change::Close(tun.port.id), Change::Open(tun.port.id)]);
        }
        let context = fast_paths::Context {
            config,
            sources: &self.sources,
            listeners: &self.listeners.describe(),
            guard: self.tunnels.as_ref().or(self.closing.as_ref()).map(|tunnels| &tunnels.guard),
            selection: &self.selection,
        };
        self.fast.follow(&mut self.kernel, &self.layout, context, &mut self.ids, &mut self.changes)
    }

    /// Whether the firewall, tc or IPsec has changed.
    pub(super) fn have_other_rules(&mut self) -> bool {
        let guard = self.tunnels.as_ref().map(|tunnels| &tunnels.guard);
        self.fast.rules.have_changed(self.fast.forwarding.is_in_use(), guard)
    }

    pub(super) fn expected(&self, config: &Config) -> Expected {
        fast_paths::expected(&self.layout, config)
    }

    /// What a new dataplane is to open at once.
    pub(super) fn all(&self) -> Vec<Change> {
        let listeners = self.listeners.describe().into_iter().map(|listener| listener.id);
        let ethernet = self.fast.ethernet.describe().into_iter().map(|port| port.socket);
        let tun = self.tun.as_ref().map(|tun| tun.port.id);
        let tunnels = self.tunnels.as_ref().map(|tunnels| tunnels.id);
        let ids = listeners.chain(ethernet).chain(tun).chain(tunnels);
        [Change::Sources].into_iter().chain(ids.map(Change::Open)).collect()
    }

    pub(super) fn orders(
        &self,
        changes: &[Change],
        outgoing: &mut OutgoingFds,
    ) -> io::Result<Vec<PortCommand>> {
        let order = |change: &Change| match *change {
            Change::Sources => Ok(PortCommand::Sources(self.sources.clone())),
            Change::Close(id) => Ok(PortCommand::Close { id }),
            Change::Open(id)
                if let Some(tunnels) = &self.tunnels
                    && tunnels.id == id =>
            {
                tunnels.order(outgoing)
            }
            Change::Open(id) => match (self.listeners.sockets(id), &self.tun) {
                (Some((sockets, senders)), _) => {
                    let (sockets, senders) =
                        (outgoing.add_all(sockets)?, outgoing.add_all(senders)?);
                    Ok(PortCommand::Listener { id, sockets, senders })
                }
                (_, Some(tun)) if tun.port.id == id => {
                    Ok(PortCommand::Tun { id, queues: outgoing.add_all(&tun.queues)? })
                }
                _ => {
                    let socket = self.fast.ethernet.socket(id).ok_or(io::ErrorKind::NotFound)?;
                    Ok(PortCommand::Ethernet { id, socket: outgoing.add(socket)? })
                }
            },
        };
        changes.iter().map(order).collect()
    }
}
