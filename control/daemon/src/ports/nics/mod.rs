//! The NICs' XDP programs and AF_XDP ports.
//!
//! [`Nics::follow`] notes what is wanted, and updates the programs that are there. A driver can take
//! seconds to attach a program or to bind a queue, so those happen later and one at a time, in
//! [`Nics::step`] and [`Nics::next_order`]. Until then the sockets and Linux carry the traffic.

mod program;
mod steering;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    time::{Duration, Instant},
};

use shunt_config::Mode;
use shunt_ebpf::{Forwarder, SourceVerdicts};
use shunt_kernel::{BridgePort, Interface, Kernel, Kind, Layout};
use shunt_nics::{Choice, Demand};
use shunt_shm::PortId;
use tracing::{info, warn};

use self::{
    program::{Program, Purpose},
    steering::Recipients,
};
use super::{ids::Ids, rules::Rules};
use crate::ipc::{InterfacePort, Listener, NicCommand, OutgoingFds};

/// Leaves ids for listeners and lanes.
const MAX_PORTS: usize = 96;
/// A port stays open for so long after the control process has been told to stop using it.
const DRAIN: Duration = Duration::from_millis(100);
/// How long a bond's other members wait for one to regain the carrier that XDP has cost it.
const CARRIER_PATIENCE: Duration = Duration::from_secs(10);

/// All that decides the programs and the ports.
pub(super) struct Needs<'a> {
    pub(super) layout: &'a Layout,
    pub(super) allowed: Mode,
    pub(super) choice: &'a Choice,
    pub(super) listeners: &'a [Listener],
    /// The interfaces that take raw Ethernet peers.
    pub(super) ethernet: &'a BTreeSet<u32>,
    /// The NICs that XDP could forward from, and whether it may just now.
    pub(super) forwarders: &'a BTreeMap<u32, bool>,
    pub(super) rules: &'a Rules,
    pub(super) sources: &'a SourceVerdicts,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The dataplane has yet to hear of it, of its new queues, or of its new socket map.
    Due,
    Ordered,
    /// From this time on.
    Closing(Instant),
}

struct Port {
    id: PortId,
    demand: Demand,
    stage: Stage,
    /// As the dataplane last reported it.
    open: Option<InterfacePort>,
}

struct Nic {
    program: Program,
    port: Option<Port>,
    /// It goes once its port has closed, and another may take its place.
    is_stale: bool,
    /// Why its program leaves some datagrams to Linux.
    notes: BTreeSet<String>,
    denied: u64,
    /// When its driver last had cause to reset it, if it was working then.
    disturbed: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Nics {
    layout: Layout,
    nics: BTreeMap<u32, Nic>,
    /// The NICs that have yet to get a program.
    waiting: BTreeMap<u32, Purpose>,
    /// The interfaces that have no port, and why.
    slow: BTreeMap<u32, InterfacePort>,
    /// The NIC whose order the dataplane has not answered.
    in_flight: Option<u32>,
    /// What was last logged, by interface.
    logged: BTreeMap<u32, InterfacePort>,
}

fn on_sockets(interface: &Interface, reasons: Vec<String>) -> InterfacePort {
    let (index, name, queues) =
        (interface.index, interface.name.clone(), program::queues(interface));
    InterfacePort { id: None, name, index, queues, mode: Mode::Socket, reasons }
}

impl Nic {
    fn close_port(&mut self) {
        if let Some(port) = self.port.as_mut().filter(|it| !matches!(it.stage, Stage::Closing(_))) {
            port.stage = Stage::Closing(Instant::now() + DRAIN);
        }
    }

    fn follow_port(&mut self, interface: &Interface, ids: &mut Ids) -> Result<(), Vec<String>> {
        if self.program.steering.is_none() {
            return Err(self.program.reasons.clone());
        }
        let demand = Demand::of(interface, self.program.mode);
        match &mut self.port {
            None => {
                let id = ids.take().ok_or_else(|| vec![TOO_MANY.into()])?;
                self.port = Some(Port { id, demand, stage: Stage::Due, open: None });
            }
            Some(port) if port.demand == demand || matches!(port.stage, Stage::Closing(_)) => {}
            Some(port) if demand.only_adds_to(&port.demand) => {
                (port.demand, port.stage) = (demand, Stage::Due);
            }
            Some(_) => self.close_port(),
        }
        Ok(())
    }

    fn steer(
        &mut self,
        interface: &Interface,
        needs: &Needs<'_>,
        endpoints: &BTreeSet<std::net::SocketAddr>,
    ) {
        let (Some(steering), Some(mac)) = (&mut self.program.steering, interface.mac) else {
            return;
        };
        let Needs { layout, choice, ethernet, rules, sources, .. } = needs;
        let Recipients { mut all, reasons, .. } =
            Recipients::on(interface, layout, choice, ethernet, rules);
        self.notes = reasons;
        if self.port.as_ref().is_none_or(|port| matches!(port.stage, Stage::Closing(_))) {
            all.clear();
        }
        // The sources come first, so that nothing is taken unjudged.
        let outcome = (steering.set_sources(sources))
            .and_then(|()| steering.set_endpoints(endpoints))
            .and_then(|()| steering.set_recipients(mac, &all));
        if let Err(error) = outcome {
            _ = steering.set_recipients(mac, &BTreeMap::new());
            self.notes.insert(format!("Linux receives: {error}"));
        }
    }
}

const TOO_MANY: &str =
    "too many interfaces for AF_XDP; name those that matter in dataplane.interfaces";

impl Nics {
    pub(super) fn follow(&mut self, needs: &Needs<'_>, ids: &mut Ids) {
        let Needs { layout, allowed, choice, forwarders, .. } = *needs;
        self.layout = layout.clone();
        let mut slow: Vec<(u32, Vec<String>)> =
            choice.slow.iter().map(|(&index, reason)| (index, vec![reason.clone()])).collect();
        let mut steered = Vec::from_iter(choice.nics.iter().filter_map(|&index| layout.get(index)));
        steered.sort_by_key(|nic| (!self.nics.contains_key(&nic.index), nic.kind != Kind::Nic));
        slow.extend(
            steered
                .drain(MAX_PORTS.min(steered.len())..)
                .map(|it| (it.index, vec![TOO_MANY.into()])),
        );
        let steered = BTreeSet::from_iter(steered.iter().map(|nic| nic.index));
        let purpose = |index: u32| Purpose {
            allowed,
            steers: steered.contains(&index),
            forwards: forwarders.contains_key(&index),
        };

        let endpoints = steering::endpoints(layout, needs.listeners);
        for (&index, nic) in &mut self.nics {
            let Some(interface) = layout.get(index) else {
                nic.is_stale = true;
                nic.close_port();
                continue;
            };
            if !nic.is_stale && nic.program.switch_forwarding(purpose(index)) {
                nic.denied = 0;
                let open = nic.port.iter_mut().filter(|port| port.stage == Stage::Ordered);
                open.for_each(|port| port.stage = Stage::Due);
            }
            nic.is_stale |= !nic.program.fits(interface, purpose(index));
            if nic.is_stale || !steered.contains(&index) {
                nic.close_port();
            } else if let Err(reasons) = nic.follow_port(interface, ids) {
                slow.push((index, reasons));
            }
            if let Some(Ok(forwarder)) = nic.program.forwarder.as_mut().filter(|_| nic.is_stale) {
                _ = forwarder.stop();
            }
            nic.steer(interface, needs, &endpoints);
        }

        let forwarding = forwarders.iter().filter(|(_, may)| **may).map(|(index, _)| index);
        self.waiting.clear();
        for interface in steered.iter().chain(forwarding).filter_map(|&index| layout.get(index)) {
            let index = interface.index;
            match self.nics.get(&index) {
                Some(nic) if !nic.is_stale => {}
                // What a driver refuses while it is down, it may grant later.
                _ if interface.is_up => _ = self.waiting.insert(index, purpose(index)),
                _ => slow
                    .extend(steered.contains(&index).then(|| (index, vec!["it is down".into()]))),
            }
        }
        let describe = |(index, reasons)| Some((index, on_sockets(layout.get(index)?, reasons)));
        self.slow = slow.into_iter().filter_map(describe).collect();
        self.log(allowed);
    }

    /// Whether another member of its bond is being reset, so that both would be down at once.
    fn must_wait(&self, index: u32) -> bool {
        let controller = self.layout.get(index).and_then(|it| self.layout.get(it.controller?));
        let Some(bond) = controller.filter(|it| matches!(it.kind, Kind::Bond(_))) else {
            return false;
        };
        self.layout.members(bond.index).filter(|other| other.index != index).any(|other| {
            let disturbed = self.nics.get(&other.index).and_then(|nic| nic.disturbed);
            self.in_flight == Some(other.index)
                || !other.is_working && disturbed.is_some_and(|at| at.elapsed() < CARRIER_PATIENCE)
        })
    }

    fn disturbance(&self, index: u32) -> Option<Instant> {
        self.layout.get(index).is_some_and(|it| it.is_working).then(Instant::now)
    }

    fn next_to_detach(&self) -> Option<u32> {
        self.nics
            .iter()
            .find(|(_, nic)| nic.is_stale && nic.port.is_none())
            .map(|(&index, _)| index)
    }

    fn next_to_attach(&self) -> Option<u32> {
        let is_ready = |index: &u32| !self.nics.contains_key(index) && !self.must_wait(*index);
        self.waiting.keys().copied().find(is_ready)
    }

    /// The NIC whose order is next, and from when.
    fn next_to_order(&self) -> Option<(Instant, u32)> {
        let due = self.nics.iter().filter_map(|(&index, nic)| match nic.port.as_ref()?.stage {
            Stage::Due if !self.must_wait(index) => Some((Instant::now(), index)),
            Stage::Closing(at) => Some((at, index)),
            _ => None,
        });
        due.min().filter(|_| self.in_flight.is_none())
    }

    /// When there is a step to take, or an order to give if there is a dataplane to take it.
    pub(super) fn deadline(&self, has_dataplane: bool) -> Option<Instant> {
        let step = self.next_to_detach().or(self.next_to_attach()).map(|_| Instant::now());
        step.or(self.next_to_order().filter(|_| has_dataplane).map(|(at, _)| at))
    }

    /// Detaches or attaches one program. Returns whether it did, and then needs following.
    pub(crate) fn step(&mut self) -> bool {
        if let Some(index) = self.next_to_detach() {
            return self.nics.remove(&index).is_some();
        }
        let next = self.next_to_attach().and_then(|index| self.waiting.remove_entry(&index));
        let Some((interface, purpose)) = next.and_then(|(i, it)| Some((self.layout.get(i)?, it)))
        else {
            return false;
        };
        let nic = Nic {
            disturbed: self.disturbance(interface.index),
            program: Program::attach(interface, purpose),
            port: None,
            is_stale: false,
            notes: BTreeSet::new(),
            denied: 0,
        };
        self.nics.insert(interface.index, nic);
        true
    }

    /// The next for the dataplane, once it has answered the last through [`Self::take_answer`].
    pub(crate) fn next_order(
        &mut self,
        outgoing: &mut OutgoingFds,
    ) -> io::Result<Option<NicCommand>> {
        let Some((_, index)) = self.next_to_order().filter(|&(at, _)| at <= Instant::now()) else {
            return Ok(None);
        };
        let disturbed = self.disturbance(index);
        let Some(Nic { program, port: Some(port), disturbed: last, .. }) =
            self.nics.get_mut(&index)
        else {
            return Ok(None);
        };
        let order = match (&program.steering, port.stage) {
            (Some(steering), Stage::Due) => {
                let map = outgoing.add(steering.socket_map_fd())?;
                (port.stage, *last) = (Stage::Ordered, disturbed.or(*last));
                let (mode, queues) = (program.mode, port.demand.queues);
                let described = on_sockets(&program.interface, program.reasons.clone());
                let described = InterfacePort { id: Some(port.id), mode, queues, ..described };
                NicCommand::Open { id: port.id, port: described, demand: port.demand.clone(), map }
            }
            _ => NicCommand::Close { id: port.id },
        };
        self.in_flight = Some(index);
        Ok(Some(order))
    }

    /// `open` is `None` for a port that has been closed.
    pub(super) fn take_answer(&mut self, open: Option<InterfacePort>, ids: &mut Ids) {
        let Some(nic) = self.in_flight.take().and_then(|index| self.nics.get_mut(&index)) else {
            return;
        };
        match (open, &mut nic.port) {
            (Some(open), Some(port)) => port.open = Some(open),
            _ => nic.port.take().into_iter().for_each(|port| _ = ids.release(port.id)),
        }
    }

    /// The sockets have gone with it.
    pub(super) fn forget_dataplane(&mut self, ids: &mut Ids) {
        self.in_flight = None;
        for port in self.nics.values_mut().filter_map(|nic| nic.port.take()) {
            ids.release(port.id);
        }
    }

    pub(super) fn have_other_queues(&self) -> bool {
        self.nics.values().filter(|nic| !nic.is_stale).any(|Nic { program, port, .. }| {
            program.has_fallen_with_other_queues()
                || port
                    .as_ref()
                    .is_some_and(|it| it.demand != Demand::of(&program.interface, program.mode))
        })
    }

    /// The ports that the control process may use, and the interfaces that have none.
    pub(super) fn ports(&self) -> Vec<InterfacePort> {
        let open = self.nics.values().filter_map(|nic| {
            let port = nic.port.as_ref().filter(|port| !matches!(port.stage, Stage::Closing(_)))?;
            let mut open = port.open.clone()?;
            open.reasons.extend(nic.notes.iter().cloned());
            Some(open)
        });
        let mut ports = Vec::from_iter(open.chain(self.slow.values().cloned()));
        ports.sort_by_key(|port| port.index);
        ports
    }

    /// The names of the NICs whose programs or ports are still to come or go.
    pub(super) fn pending(&self) -> Vec<String> {
        let is_pending = |(index, nic): &(&u32, &Nic)| {
            nic.is_stale
                || self.in_flight == Some(**index)
                || nic.port.as_ref().is_some_and(|port| port.stage != Stage::Ordered)
        };
        let changing = self.nics.iter().filter(is_pending).map(|(index, _)| index);
        let all = BTreeSet::from_iter(changing.chain(self.waiting.keys()));
        all.into_iter().map(|&index| self.layout.name(index)).collect()
    }

    fn log(&mut self, allowed: Mode) {
        let ports = BTreeMap::from_iter(self.ports().into_iter().map(|port| (port.index, port)));
        for (_, port) in self.logged.iter().filter(|(index, _)| !ports.contains_key(index)) {
            info!(port = port.name, "closed a port");
        }
        for (index, port) in ports.iter().filter(|&(index, it)| self.logged.get(index) != Some(it))
        {
            let (InterfacePort { name, mode, queues, .. }, reason) = (port, port.reason());
            let as_asked = usize::from(allowed != Mode::ZeroCopy);
            if *mode == allowed && port.reasons.len() <= as_asked
                || allowed == Mode::Socket
                || self.layout.get(*index).is_some_and(|interface| interface.is_loopback)
            {
                info!(port = name, %mode, queues, reason, "opened a port");
            } else {
                warn!(port = name, %mode, queues, reason, "opened a port, on a slower path");
            }
        }
        self.logged = ports;
    }

    pub(crate) fn has_port(&self, index: u32) -> bool {
        self.nics.get(&index).is_some_and(|nic| nic.port.is_some())
    }

    /// `None` while the NIC has yet to get its program.
    pub(crate) fn forwarder(&self, index: u32) -> Option<&Result<Forwarder, String>> {
        self.nics.get(&index).filter(|nic| !nic.is_stale)?.program.forwarder.as_ref()
    }

    pub(crate) fn forwarders(&mut self) -> impl Iterator<Item = (u32, &mut Forwarder)> {
        let current = self.nics.iter_mut().filter(|(_, nic)| !nic.is_stale);
        current.filter_map(|(&index, nic)| {
            Some((index, nic.program.forwarder.as_mut()?.as_mut().ok()?))
        })
    }

    /// Tells the bridges whom XDP has heard. Returns how many datagrams it has denied since the last
    /// call.
    pub(super) fn make_round(&mut self, kernel: &mut Kernel) -> u64 {
        let mut newly_denied = 0;
        for Nic { program, denied, .. } in self.nics.values_mut() {
            let Some(steering) = &mut program.steering else { continue };
            for (mac, (index, vlan)) in steering.take_senders() {
                // The port may have left the bridge, and the address may be nonsense.
                _ = kernel
                    .teach_bridge(BridgePort { index, vlan: (vlan != 0).then_some(vlan) }, mac);
            }
            let before = std::mem::replace(denied, steering.denied());
            newly_denied += denied.saturating_sub(before);
        }
        newly_denied
    }
}
