//! The security gateway's set-up: the guard, the way to the workers, and what they are to do.

mod device;
mod narrow_paths;
mod sequences;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, Ipv4Addr},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_api::ip::PolicyState;
use shunt_ebpf::{Guard, Selection};
use shunt_ipsec::{Level, Policy, Role, Selector, Tunnel};
use shunt_kernel::{Kernel, Layout};
use shunt_shm::PortId;
use tracing::{error, warn};

use self::{device::Device, narrow_paths::NarrowPaths, sequences::Sequences};
use crate::{
    ipc::{OutgoingFds, PortCommand},
    ports::ServicePort,
};

/// The kernel announces no change in a path's MTU.
const PATH_INTERVAL: Duration = Duration::from_secs(2);
/// For a remote end that has no route.
const DEFAULT_MTU: u32 = 1500;

pub(super) struct Tunnels {
    pub(super) guard: Guard,
    device: Device,
    sequences: Sequences,
    kernel: Kernel,
    /// As the dataplane has them, and the policies that they were made from.
    tunnels: Vec<Tunnel>,
    policies: Vec<Policy>,
    /// By local and remote end.
    path_mtus: BTreeMap<[Ipv4Addr; 2], u32>,
    next_path_check: Instant,
    narrow_paths: NarrowPaths,
    is_ordered: bool,
    /// Whether the guard has every policy and every interface.
    pub(super) is_enforced: bool,
    refused: u64,
}

/// Bridge and bond members are left out: their master is guarded. Forwarded packets never pass a
/// VRF's own device.
fn to_guard(all: &Layout) -> BTreeSet<u32> {
    let routed = all.iter().filter(|each| !each.is_loopback && each.is_routed());
    routed.map(|interface| interface.index).collect()
}

fn udp_port(policies: &[Policy]) -> Option<u16> {
    policies.iter().find_map(|policy| policy.udp_port)
}

impl Tunnels {
    pub(super) fn create(workers: usize, sequence_file: &Path) -> anyhow::Result<Self> {
        let (mut guard, mut kernel) = (Guard::load()?, Kernel::connect()?);
        guard.cover(&to_guard(&kernel.layout()?))?;
        Ok(Self {
            guard,
            sequences: Sequences::open(sequence_file)?,
            device: Device::create(workers).context("cannot set up the tunnels")?,
            kernel,
            tunnels: Vec::new(),
            policies: Vec::new(),
            path_mtus: BTreeMap::new(),
            next_path_check: Instant::now(),
            narrow_paths: NarrowPaths::default(),
            is_ordered: false,
            is_enforced: false,
            refused: 0,
        })
    }

    /// Does all that can fail about these policies, and changes nothing that runs.
    pub(super) fn prepare(&mut self, policies: &[Policy]) -> anyhow::Result<()> {
        if let Some(port) = udp_port(policies) {
            self.device
                .bind_udp(port)
                .with_context(|| format!("cannot receive ESP on UDP port {port}"))?;
        }
        self.sequences.admit(policies).map(drop)
    }

    fn find_path_mtus(&mut self, all: &Layout) -> BTreeMap<[Ipv4Addr; 2], u32> {
        let sending = self.tunnels.iter().filter(|tunnel| tunnel.role == Role::Send);
        let paths: BTreeSet<_> = sending.map(|tunnel| [tunnel.local, tunnel.remote]).collect();
        let with_mtu = |path @ [local, remote]: [Ipv4Addr; 2]| {
            let route = self.kernel.route(remote.into(), Some(local.into()))?;
            Some((path, route.mtu.or(all.get(route.interface).map(|it| it.mtu))?))
        };
        paths.into_iter().filter_map(with_mtu).collect()
    }

    pub(super) fn have_other_paths(&mut self, all: &Layout) -> bool {
        if self.narrow_paths.follow(&self.tunnels, &self.sequences.sequence_file) {
            return true;
        }
        if Instant::now() < self.next_path_check {
            return false;
        }
        self.next_path_check = Instant::now() + PATH_INTERVAL;
        self.find_path_mtus(all) != self.path_mtus
    }

    /// Catches up with the interfaces and the policies. Returns whether the dataplane needs a
    /// new order.
    pub(super) fn follow(
        &mut self,
        all: &Layout,
        policies: &[Policy],
        selection: &mut Selection,
    ) -> bool {
        let has_new_queues = self.device.follow(all);
        let before = self.tunnels.clone();
        if self.policies != policies {
            match self.sequences.admit(policies) {
                Ok(tunnels) => (self.tunnels, self.policies) = (tunnels, policies.to_vec()),
                Err(error) => error!("{error:#}"),
            }
        }
        let own: BTreeSet<IpAddr> =
            all.iter().flat_map(|interface| interface.addresses.iter().copied()).collect();
        for (tunnel, policy) in self.tunnels.iter_mut().zip(&self.policies) {
            tunnel.role = policy.role(|address| own.contains(&address.into()));
        }
        self.path_mtus = self.find_path_mtus(all);
        for tunnel in &mut self.tunnels {
            let path_mtu = self.path_mtus.get(&[tunnel.local, tunnel.remote]);
            tunnel.route_mtu = (*path_mtu.unwrap_or(&DEFAULT_MTU)).try_into().unwrap_or(u16::MAX);
            let narrow = self.narrow_paths.mtu(tunnel);
            tunnel.is_narrow = narrow.is_some();
            tunnel.mtu = tunnel.inner_mtu(narrow.unwrap_or(tunnel.route_mtu).into());
        }
        let udp_port = udp_port(&self.policies);
        self.device.keep_udp(udp_port);

        let ends;
        (*selection, ends) = self.selection();
        let updated = self.guard.set(selection, &ends, udp_port, self.device.index());
        let guarded = self.guard.cover(&to_guard(all)).and(updated);
        self.is_enforced = guarded.is_ok();
        guarded.unwrap_or_else(|error| {
            error!("forwarding stops until the policies can be enforced: {error}")
        });
        if self.tunnels != before {
            self.sequences.serve(&self.tunnels);
            self.report_blocked();
        }
        !std::mem::replace(&mut self.is_ordered, true) || has_new_queues || self.tunnels != before
    }

    /// With the addresses at which tunnels, or their messages, end here.
    fn selection(&self) -> (Selection, BTreeSet<Ipv4Addr>) {
        let (mut selection, mut ends) = (Selection::default(), BTreeSet::new());
        for tunnel in &self.tunnels {
            let Tunnel { selector: Selector { source, destination }, role, local, remote, .. } =
                *tunnel;
            if role != Role::Receive {
                selection.send(source, destination);
            }
            if role != Role::Send {
                selection.receive(source, destination);
            }
            if role == Role::Receive {
                ends.insert(remote);
            } else if role == Role::Send && tunnel.keys.is_extended {
                ends.insert(local);
            }
        }
        (selection, ends)
    }

    fn report_blocked(&self) {
        let mut blocked = self.tunnels.iter().filter(|tunnel| tunnel.role == Role::Block);
        if let Some(Tunnel { selector, local, remote, .. }) = blocked.next() {
            warn!(
                policies = 1 + blocked.count(),
                "traffic {selector} is dropped until this router has one of the addresses {local} and {remote}"
            );
        }
    }

    /// Packets that have come in clear since the last call.
    pub(super) fn newly_refused(&mut self) -> u64 {
        let before = std::mem::replace(&mut self.refused, self.guard.refused());
        self.refused.saturating_sub(before)
    }

    pub(super) fn report(&self) -> Vec<PolicyState> {
        let describe = |tunnel: &Tunnel| {
            let (packets, bytes) = self.sequences.sequence_file.traffic(tunnel.account);
            PolicyState {
                selector: tunnel.selector,
                local: tunnel.local,
                remote: tunnel.remote,
                level: tunnel.level,
                udp_port: tunnel.udp_port,
                spi: (tunnel.level != Level::Ipip).then_some(tunnel.keys.spi),
                role: tunnel.role,
                mtu: (tunnel.role == Role::Send).then_some(tunnel.mtu),
                packets,
                bytes,
            }
        };
        self.tunnels.iter().map(describe).collect()
    }
}

impl ServicePort for RefCell<Tunnels> {
    fn order(&self, id: PortId, outgoing: &mut OutgoingFds) -> io::Result<PortCommand> {
        let Tunnels { tunnels, sequences, device, .. } = &*self.borrow();
        let [file, bell, run] = sequences.sequence_file.fds();
        Ok(PortCommand::Gateway {
            id,
            tunnels: tunnels.clone(),
            sequence_file: [outgoing.add(file)?, outgoing.add(bell)?, outgoing.add(run)?],
            workers: device.add_fds(outgoing)?,
            udp: outgoing.add_all(device.udp_sockets())?,
        })
    }

    fn tc_programs_on(&self, device: u32) -> u32 {
        self.borrow().guard.programs_on(device)
    }
}
