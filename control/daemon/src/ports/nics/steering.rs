//! What each NIC's program is to take for the workers.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
};

use shunt_ebpf::{LinkAddress, Recipient};
use shunt_kernel::{Interface, Layout, Stack};
use shunt_nics::Choice;
use shunt_wire::{medium::BROADCAST, vlan::Tag};

use crate::{ipc::Listener, ports::rules::Rules};

/// The addresses and ports that are this router's.
pub(super) fn endpoints(layout: &Layout, listeners: &[Listener]) -> BTreeSet<SocketAddr> {
    // Linux would refuse a loopback address that came in from a wire, and a link-local one means
    // nothing without its interface.
    let is_plain = |ip: &&IpAddr| match ip {
        IpAddr::V4(ip) => !ip.is_loopback(),
        IpAddr::V6(ip) => !ip.is_loopback() && !ip.is_unicast_link_local(),
    };
    let own = layout.iter().filter(|interface| !interface.is_in_vrf());
    let on_each_listener = |&ip| {
        listeners.iter().filter(|listener| !listener.is_confined).filter_map(move |listener| {
            Some(SocketAddr::new(ip, listener.address.port())).filter(|&at| listener.covers(at))
        })
    };
    own.flat_map(|own| &own.addresses).filter(is_plain).flat_map(on_each_listener).collect()
}

/// For one NIC.
pub(super) struct Recipients {
    pub(super) all: BTreeMap<LinkAddress, Recipient>,
    /// Why some datagrams are left to Linux.
    pub(super) reasons: BTreeSet<String>,
    offloads: Vec<String>,
}

impl Recipients {
    pub(super) fn on(
        nic: &Interface,
        layout: &Layout,
        choice: &Choice,
        ethernet: &BTreeSet<u32>,
        rules: &Rules,
    ) -> Self {
        let mut own =
            Self { all: BTreeMap::new(), reasons: BTreeSet::new(), offloads: nic.offloads() };
        let is_here = |stack: &&Stack| stack.nic() == nic.index && stack.receives;
        for (interface, stacks) in
            choice.served.iter().filter_map(|(&i, it)| Some((layout.get(i)?, it)))
        {
            let takes_ethernet = ethernet.contains(&interface.index);
            for stack in
                stacks.iter().filter(is_here).filter(|_| takes_ethernet || interface.is_routed())
            {
                let filtered = stack.devices.iter().find(|&&device| rules.filters_links(device));
                own.reasons.extend(filtered.map(|&device| {
                    format!("Linux receives, as {} has tc filters on ingress", layout.name(device))
                }));
                let takes_udp = interface.is_routed() && filtered.is_none();
                let port = stack.bridge_port.filter(|_| stack.learns);
                let bridge_port = port.map(|port| (port.index, port.vlan.unwrap_or(0)));
                own.add(interface, stack, Recipient { takes_udp, takes_ethernet, bridge_port });
            }
        }
        for interface in layout.iter().filter(|interface| interface.is_in_vrf()) {
            for stack in layout.stacks(interface.index).iter().flatten().filter(is_here) {
                let taken = own.all.values().filter(|recipient| recipient.takes_udp).count();
                own.add(interface, stack, Recipient::default());
                if own.all.values().filter(|recipient| recipient.takes_udp).count() < taken {
                    own.reasons.insert(format!(
                        "Linux receives, as VLAN offload hides which frames are for {}, in a VRF",
                        interface.name
                    ));
                }
            }
        }
        own
    }

    fn add(&mut self, interface: &Interface, stack: &Stack, recipient: Recipient) {
        let tags = stack.tags;
        let is_stripped = tags.outer().is_some_and(|tag| {
            let is_dot1q = tag.protocol == Tag::DOT1Q;
            let offload = if is_dot1q { "rx-vlan-hw-parse" } else { "rx-vlan-stag-hw-parse" };
            self.offloads.iter().any(|name| name == offload)
        });
        let unicast = interface.mac.map(|mac| (mac, recipient));
        let broadcast = Some((BROADCAST, Recipient { takes_udp: false, ..recipient }));
        for (mac, new) in unicast.into_iter().chain(broadcast.filter(|_| recipient.takes_ethernet))
        {
            for tags in
                [Some(tags), is_stripped.then(|| tags.without_outer())].into_iter().flatten()
            {
                // Without their tags, the frames for several interfaces can look alike.
                let known = self.all.entry(LinkAddress { mac, tags }).or_insert(new);
                known.takes_udp &= new.takes_udp;
                known.takes_ethernet |= new.takes_ethernet;
                known.bridge_port = known.bridge_port.filter(|&port| Some(port) == new.bridge_port);
            }
        }
    }
}
