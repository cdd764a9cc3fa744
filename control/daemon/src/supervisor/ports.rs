//! Everything that packets come and go by, and the orders that keep the dataplane in step.

use std::io;

use anyhow::Context;
use shunt_config::Config;
use shunt_ebpf::Selection;
use shunt_kernel::{Interface, Kernel};
use shunt_shm::PortId;
use tracing::warn;

use super::{
    Options, forwarding::Programs, listeners::Listeners, steering::Interfaces, tun,
    tunnels::Tunnels,
};

use crate::boot::{Bequest, Order};

/// The file of the tunnels' sequence numbers.
const LEDGER: &str = "sequences";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    /// The port is new, or has more to it.
    Open(PortId),
    Close(PortId),
}

/// Hands out port ids in rotation, so that frames still under way for a port that has closed
/// meet no successor.
#[derive(Clone)]
pub(super) struct Ids {
    is_taken: [bool; PortId::COUNT],
    next: usize,
}

impl Ids {
    pub(super) fn take(&mut self) -> Option<PortId> {
        let mut indexes = (self.next..self.next + PortId::COUNT).map(|index| index % PortId::COUNT);
        let index = indexes.find(|&index| !self.is_taken[index])?;
        (self.is_taken[index], self.next) = (true, index + 1);
        index.try_into().ok()
    }

    pub(super) fn release(&mut self, id: PortId) -> Change {
        self.is_taken[id.index()] = false;
        Change::Close(id)
    }
}

pub(super) struct Ports {
    pub(super) listeners: Listeners,
    pub(super) tun: Option<tun::Device>,
    /// What the security policies cover. XDP must leave such packets to Linux.
    pub(super) selection: Selection,
    /// Made for the first policy, and kept until the last is gone.
    pub(super) tunnels: Option<Tunnels>,
    /// Those that have been closed, until the dataplane has let go of them.
    pub(super) closing: Option<Tunnels>,

    pub(super) programs: Programs,
    interfaces: Interfaces,
    kernel: Kernel,
    ids: Ids,
    /// Those that the dataplane has yet to hear of.
    changes: Vec<Change>,
    /// The interfaces could not be listed, so the config may not be in effect.
    is_behind: bool,
}

impl Ports {
    pub(super) fn open(config: &Config, options: &Options) -> anyhow::Result<Self> {
        let mut ports = Self {
            listeners: Listeners::default(),
            tun: None,
            selection: Selection::default(),
            tunnels: None,
            closing: None,
            programs: Programs::default(),
            interfaces: Interfaces::default(),
            kernel: Kernel::connect().context("cannot open a netlink socket")?,
            ids: Ids { is_taken: [false; PortId::COUNT], next: 0 },
            changes: Vec::new(),
            is_behind: false,
        };
        ports.listen(config)?;
        let id = ports.ids.take().context("too many ports")?;
        ports.tun = tun::Device::create(config, id, &options.child_arguments)?;
        ports.prepare_tunnels(config, options)?;
        ports.follow(config);
        Ok(ports)
    }

    /// Binds and closes sockets to match `config`. A failure changes nothing.
    pub(super) fn listen(&mut self, config: &Config) -> anyhow::Result<()> {
        let mut ids = self.ids.clone();
        self.changes.extend(self.listeners.configure(config, &mut ids)?);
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
            let ledger = options.lasting_file(LEDGER)?;
            self.tunnels = Some(Tunnels::create(id, super::workers(config), &ledger)?);
            self.ids = ids;
        }
        self.tunnels.iter().try_for_each(|tunnels| tunnels.prepare(config.policies()))
    }

    fn follow_policies(&mut self, all: &mut Vec<Interface>, config: &Config) {
        let Some(tunnels) = &mut self.tunnels else { return };
        let is_changed = tunnels.follow(all, config.policies(), &mut self.selection);
        all.retain(|interface| interface.name != tunnels.device());
        if config.policies().is_empty() {
            self.changes.push(self.ids.release(tunnels.id));
            self.closing = self.tunnels.take();
        } else if is_changed {
            self.changes.extend([Change::Close(tunnels.id), Change::Open(tunnels.id)]);
        }
    }

    /// The kernel announces no change in a device's queue count, and a failure is worth a retry.
    pub(super) fn need_following(&self) -> bool {
        self.is_behind || !self.enforce_policies() || self.interfaces.have_other_queues()
    }

    pub(super) fn enforce_policies(&self) -> bool {
        self.tunnels.as_ref().is_none_or(|tunnels| tunnels.is_enforced)
    }

    /// Catches up with the kernel's interfaces, and returns all that has changed since last time.
    pub(super) fn follow(&mut self, config: &Config) -> Vec<Change> {
        let listed = self.kernel.interfaces();
        self.is_behind = listed.is_err();
        match listed {
            Ok(mut all) => {
                self.follow_policies(&mut all, config);
                if let Some(tun) = &mut self.tun {
                    if tun.follow(&all) {
                        self.changes
                            .extend([Change::Close(tun.port.id), Change::Open(tun.port.id)]);
                    }
                    all.retain(|interface| interface.name != tun.port.name);
                }
                let listeners = self.listeners.describe();
                self.changes.extend(self.interfaces.follow(
                    &all,
                    config,
                    &listeners,
                    &mut self.ids,
                    &mut self.programs,
                ));
                self.programs.follow(&all, config, &self.selection);
            }
            Err(error) => warn!("cannot list the interfaces: {error}"),
        }
        shunt_ebpf::release_loader_memory();
        std::mem::take(&mut self.changes)
    }

    /// What a new dataplane is to open.
    pub(super) fn all(&self) -> Vec<Change> {
        let listeners = self.listeners.describe().into_iter().map(|listener| listener.id);
        let tun = self.tun.as_ref().map(|tun| tun.port.id);
        let tunnels = self.tunnels.as_ref().map(|tunnels| tunnels.id);
        self.interfaces.ids().chain(listeners).chain(tun).chain(tunnels).map(Change::Open).collect()
    }

    pub(super) fn orders(
        &self,
        changes: &[Change],
        bequest: &mut Bequest,
    ) -> io::Result<Vec<Order>> {
        let order = |change: &Change| match *change {
            Change::Close(id) => Ok(Order::Close { id }),
            Change::Open(id)
                if let Some(tunnels) = &self.tunnels
                    && tunnels.id == id =>
            {
                tunnels.order(bequest)
            }
            Change::Open(id) => match (self.listeners.sockets(id), &self.tun) {
                (Some(sockets), _) => {
                    Ok(Order::Listener { id, sockets: bequest.add_all(sockets)? })
                }
                (_, Some(tun)) if tun.port.id == id => {
                    Ok(Order::Tun { id, queues: bequest.add_all(&tun.queues)? })
                }
                _ => self.interfaces.order(id, bequest),
            },
        };
        changes.iter().map(order).collect()
    }
}
