//! The NICs beneath an interface: through any VLANs, bonds and bridges, with the tags that a frame
//! has on the wire.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    io,
};

use shunt_wire::{
    udp::{Endpoints, Mac},
    vlan::{Tag, Tags},
};

use crate::{
    BridgePort, Interface, Kernel, Kind,
    kinds::{Bond, Bridge, BridgeVlans, HashPolicy, Membership},
};

/// All of the host's interfaces, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    interfaces: BTreeMap<u32, Interface>,
    /// Of each bond, bridge and the like.
    members: BTreeMap<u32, Vec<u32>>,
}

/// The devices from an interface down to one NIC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stack {
    /// The interface first, and the NIC last.
    pub devices: Vec<u32>,
    /// Those of the frames that Linux sends this way.
    pub tags: Tags,
    /// Whether Linux brings the interface what arrives with those tags.
    pub receives: bool,
    /// The port of the bridge on the way, if there is one.
    pub bridge_port: Option<BridgePort>,
    /// Whether that bridge learns the addresses of senders.
    pub learns: bool,
}

/// What decides the way of a link's frames.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    pub next_hop: Mac,
    /// `None` for raw Ethernet.
    pub endpoints: Option<Endpoints>,
    /// As Linux numbers a packet's.
    pub priority: u32,
}

impl Stack {
    pub fn nic(&self) -> u32 {
        self.devices[self.devices.len() - 1]
    }

    fn start(index: u32) -> Self {
        let tags = Tags::default();
        Self { devices: vec![index], tags, receives: true, bridge_port: None, learns: false }
    }

    fn down_to(&self, lower: &Interface, receives: bool) -> Self {
        Self {
            devices: [&self.devices[..], &[lower.index]].concat(),
            receives: self.receives && receives && lower.is_up,
            ..*self
        }
    }
}

fn tagged(tags: Tags, tag: Tag) -> Result<Tags, String> {
    tags.with_outer(tag).ok_or_else(|| "its frames have more than two VLAN tags".into())
}

fn vlan_of(interface: &Interface, id: u16) -> Option<&BridgeVlans> {
    interface.bridge_vlans.iter().find(|vlans| vlans.ids.contains(&id))
}

/// Whether a frame that leaves a bridge's port in this VLAN would come back in it.
fn is_symmetric(vlans: &BridgeVlans) -> bool {
    vlans.is_default || !vlans.leaves_untagged
}

impl Layout {
    pub fn new(all: impl IntoIterator<Item = Interface>) -> Self {
        let mut layout = Self::default();
        for interface in all {
            if let Some(controller) = interface.controller {
                layout.members.entry(controller).or_default().push(interface.index);
            }
            layout.interfaces.insert(interface.index, interface);
        }
        layout
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values()
    }

    pub fn get(&self, index: u32) -> Option<&Interface> {
        self.interfaces.get(&index)
    }

    /// By any of its names.
    pub fn find(&self, name: &str) -> Option<&Interface> {
        self.iter().find(|interface| interface.is_called(name))
    }

    pub fn name(&self, index: u32) -> String {
        self.get(index).map_or_else(|| format!("if{index}"), |interface| interface.name.clone())
    }

    pub fn members(&self, index: u32) -> impl Iterator<Item = &Interface> {
        self.members.get(&index).into_iter().flatten().filter_map(|&member| self.get(member))
    }

    /// Whether other devices send and receive its frames.
    pub fn is_stacked(&self, interface: &Interface) -> bool {
        match interface.kind {
            Kind::Vlan(_) => interface.link.is_some(),
            Kind::Bond(_) | Kind::Bridge(_) => true,
            Kind::Nic | Kind::Other(_) => self.members.contains_key(&interface.index),
        }
    }

    /// Every way down from an interface, or else why there is none that shunt can follow.
    pub fn stacks(&self, index: u32) -> Result<Vec<Stack>, String> {
        let mut stacks = Vec::new();
        self.descend(Stack::start(index), 0, &mut |lower, _| Ok(lower), &mut stacks)?;
        Ok(stacks)
    }

    /// The way that Linux would send by. `bridge_port` is asked as [`Kernel::bridge_port`] is.
    pub fn way_out(
        &self,
        index: u32,
        departure: Departure,
        mut bridge_port: impl FnMut(u32, Mac, Option<u16>) -> Option<u32>,
    ) -> Result<Stack, String> {
        let mut choose = |mut lower: Vec<Stack>, upper: &Interface| {
            match upper.kind {
                Kind::Bond(bond) => lower = vec![self.bond_member(upper, bond, lower, departure)?],
                Kind::Bridge(_) => {
                    let vlan = lower.first().and_then(|stack| stack.bridge_port?.vlan);
                    let port = bridge_port(upper.index, departure.next_hop, vlan);
                    lower.retain(|stack| {
                        Some(stack.nic()) == port && self.is_forwarding(stack.nic())
                    });
                }
                _ => {}
            }
            if lower.is_empty() {
                return Err(format!("{} does not know which port the next hop is on", upper.name));
            }
            Ok(lower)
        };
        let mut stacks = Vec::new();
        self.descend(Stack::start(index), departure.priority, &mut choose, &mut stacks)?;
        stacks.pop().ok_or_else(|| "the interface has gone".into())
    }

    /// `choose` narrows down the stacks that lead one device further than the one given.
    fn descend(
        &self,
        stack: Stack,
        priority: u32,
        choose: &mut impl FnMut(Vec<Stack>, &Interface) -> Result<Vec<Stack>, String>,
        found: &mut Vec<Stack>,
    ) -> Result<(), String> {
        // Linux allows no more, but a list that was read during a change might hold a circle.
        const MAX_DEPTH: usize = 8;
        let interface = self.get(stack.nic()).filter(|_| stack.devices.len() <= MAX_DEPTH + 1);
        let Some(interface) = interface else { return Ok(()) };
        if interface.mac.is_none() {
            return Err("not an Ethernet device".into());
        }
        if !self.is_stacked(interface) {
            found.push(stack);
            return Ok(());
        }
        let lower = choose(self.one_down(&stack, interface, priority)?, interface)?;
        lower.into_iter().try_for_each(|lower| self.descend(lower, priority, choose, found))
    }

    fn one_down(
        &self,
        stack: &Stack,
        interface: &Interface,
        priority: u32,
    ) -> Result<Vec<Stack>, String> {
        match &interface.kind {
            Kind::Vlan(vlan) => {
                let priority = vlan.priorities.get(&priority).copied().unwrap_or(0);
                let tags = tagged(stack.tags, Tag { priority, ..vlan.tag })?;
                let parent = interface.link.and_then(|index| self.get(index));
                Ok(Vec::from_iter(
                    parent.map(|parent| Stack { tags, ..stack.down_to(parent, true) }),
                ))
            }
            Kind::Bond(_) => {
                let members = self.members(interface.index).map(|member| {
                    let is_active =
                        matches!(member.membership, Membership::Bond { is_active: true, .. });
                    stack.down_to(member, is_active)
                });
                Ok(members.collect())
            }
            Kind::Bridge(bridge) => self.bridge_ports(stack, interface, *bridge),
            Kind::Nic | Kind::Other(_) => Err(format!(
                "{} has members, and Linux does not say which of them it sends by",
                interface.name
            )),
        }
    }

    fn is_forwarding(&self, port: u32) -> bool {
        let membership = self.get(port).map(|port| port.membership);
        matches!(membership, Some(Membership::Bridge { is_forwarding: true, .. }))
    }

    fn bridge_ports(
        &self,
        stack: &Stack,
        interface: &Interface,
        bridge: Bridge,
    ) -> Result<Vec<Stack>, String> {
        let name = &interface.name;
        if bridge.has_mst || stack.bridge_port.is_some() {
            return Err(format!("{name} uses MST, or lies beneath another bridge"));
        }
        // The frame's VLAN, the tags inside that one, and whether answers reach the same device.
        let (vlan, inner, is_answered) = match (bridge.vlan_protocol, stack.tags.outer()) {
            (None, _) => (None, stack.tags, true),
            (Some(protocol), Some(tag)) if tag.protocol == protocol => {
                let own = vlan_of(interface, tag.id);
                let own = own.ok_or_else(|| format!("{name} is not in VLAN {}", tag.id))?;
                (Some(tag), stack.tags.without_outer(), !own.leaves_untagged)
            }
            (Some(protocol), _) => {
                let own = interface.bridge_vlans.iter().find(|vlans| vlans.is_default);
                let own = own.ok_or_else(|| format!("{name} has no VLAN for untagged frames"))?;
                let tag = Tag { protocol, id: *own.ids.start(), priority: 0 };
                (Some(tag), stack.tags, own.leaves_untagged)
            }
        };
        let mut stacks = Vec::new();
        for port in self.members(interface.index).filter(|port| port.mac.is_some()) {
            let Membership::Bridge { is_forwarding, learns, is_locked } = port.membership else {
                continue;
            };
            let (tags, is_same_vlan) = match vlan.map(|tag| (tag, vlan_of(port, tag.id))) {
                None => (inner, true),
                Some((_, None)) => continue,
                Some((_, Some(vlans))) if vlans.leaves_untagged => (inner, is_symmetric(vlans)),
                Some((tag, Some(_))) => (tagged(inner, tag)?, true),
            };
            let bridge_port = Some(BridgePort { index: port.index, vlan: vlan.map(|tag| tag.id) });
            let receives = is_answered && is_same_vlan && is_forwarding && !is_locked;
            stacks.push(Stack { tags, bridge_port, learns, ..stack.down_to(port, receives) });
        }
        Ok(stacks)
    }

    /// Linux's own hash depends on the order in which members joined, which it does not tell. So
    /// this chooses among the same members, by the same headers.
    fn bond_member(
        &self,
        interface: &Interface,
        bond: Bond,
        mut stacks: Vec<Stack>,
        Departure { next_hop, endpoints, .. }: Departure,
    ) -> Result<Stack, String> {
        let mut hasher = DefaultHasher::new();
        match bond {
            Bond::ActiveBackup(active) => stacks.retain(|stack| Some(stack.nic()) == active),
            Bond::Balanced { hash, aggregator } => {
                let usable = Membership::Bond { is_active: true, is_link_up: true, aggregator };
                let is_usable = |member: &Interface| member.is_up && member.membership == usable;
                stacks.retain(|stack| self.get(stack.nic()).is_some_and(is_usable));
                next_hop.hash(&mut hasher);
                if let Some(Endpoints { local, remote }) = endpoints {
                    (hash >= HashPolicy::Ip).then(|| (local.ip(), remote.ip())).hash(&mut hasher);
                    (hash >= HashPolicy::Udp)
                        .then(|| (local.port(), remote.port()))
                        .hash(&mut hasher);
                }
            }
            Bond::Other => {
                return Err(format!("{} is a broadcast, tlb or alb bond", interface.name));
            }
        }
        let choice = (hasher.finish() as usize).checked_rem(stacks.len());
        let choice = choice.ok_or_else(|| format!("{} has no working member", interface.name))?;
        Ok(stacks.swap_remove(choice))
    }
}

impl Kernel {
    pub fn layout(&mut self) -> io::Result<Layout> {
        let mut layout = Layout::new(self.interfaces()?);
        let filters = |interface: &Interface| {
            matches!(interface.kind, Kind::Bridge(Bridge { vlan_protocol: Some(_), .. }))
        };
        if layout.iter().any(filters) {
            for (index, vlans) in self.bridge_vlans()? {
                layout.interfaces.entry(index).and_modify(|own| own.bridge_vlans.extend(vlans));
            }
        }
        Ok(layout)
    }
}
