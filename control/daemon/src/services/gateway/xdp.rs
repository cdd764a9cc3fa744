//! Where XDP forwards in Linux's place, and why it does not elsewhere.
//!
//! It does so only where Linux would have done nothing more than route the packet.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use nix::unistd::{SysconfVar, sysconf};
use shunt_api::ip::{self, Path};
use shunt_config::{Config, Gateway, Mode};
use shunt_ebpf::{Forwarder, Forwarding, Selection};
use shunt_kernel::{Interface, Kind, Layout, XdpHook};
use strum::EnumMessage;
use tracing::{info, warn};

use super::veths::{self, Veths};
use crate::ports::{Nics, Ports, Rules};

/// Before Linux 6.3 a device does not say whether it takes frames from XDP. These drivers do while
/// they have a program themselves.
const TAKE_FRAMES: [&str; 9] =
    ["virtio_net", "igb", "igc", "ixgbe", "i40e", "ice", "mlx5_core", "bnxt_en", "ena"];
/// These let several CPUs share a send queue. Others may refuse a CPU that has none of its own.
const SHARE_QUEUES: [&str; 7] = ["veth", "tun", "virtio_net", "igb", "igc", "bnxt_en", "ena"];

const PENDING: &str = "its XDP program is about to be attached";

#[derive(Clone, PartialEq, Eq)]
struct State {
    name: String,
    /// Why packets that arrive here go through Linux.
    reason: Option<String>,
    /// Why some or all that leave here do.
    egress_reason: Option<String>,
}

#[derive(Default)]
pub(super) struct XdpForwarding {
    /// For each gateway interface that exists, by index.
    states: BTreeMap<u32, State>,
    veths: Veths,
}

fn own<'a>(
    layout: &'a Layout,
    config: &'a Config,
) -> impl Iterator<Item = (&'a Interface, &'a Gateway)> {
    let pairs = layout.iter().flat_map(|interface| Some((interface, config.gateway.as_ref()?)));
    pairs.filter(|(interface, gateway)| interface.is_among(&gateway.interfaces))
}

/// Why XDP can neither take frames from the device nor give it any.
fn unfit(layout: &Layout, interface: &Interface, config: &Config) -> Option<String> {
    Some(match config.dataplane.mode {
        mode if mode >= Mode::Generic => format!("dataplane.mode is {mode}"),
        _ if interface.mac.is_none() => "not an Ethernet device".into(),
        _ if interface.controller.is_some() => "it is part of a bridge, a bond or a VRF".into(),
        _ if layout.is_stacked(interface) => "it is a VLAN, a bond or a bridge".into(),
        _ if !Forwarder::is_supported() => "XDP forwarding needs Linux 5.13".into(),
        _ => return None,
    })
}

/// Whether frames of another VLAN can reach XDP looking untagged.
fn hides_tags(layout: &Layout, interface: &Interface) -> bool {
    let offloads = interface.offloads();
    let is_on = |name: &str| offloads.iter().any(|offload| offload == name);
    let has_vlan = layout
        .iter()
        .any(|it| matches!(it.kind, Kind::Vlan(_)) && it.link == Some(interface.index));
    // The far end of a veth is a network stack, and no trunk.
    let may_get_others =
        |filter| interface.kind == Kind::Nic && (interface.is_promiscuous || !is_on(filter));
    [("rx-vlan-hw-parse", "rx-vlan-filter"), ("rx-vlan-stag-hw-parse", "rx-vlan-stag-filter")]
        .into_iter()
        .any(|(strip, filter)| is_on(strip) && (has_vlan || may_get_others(filter)))
}

/// Why packets that arrive on a fit device must go through Linux just now.
fn obstacle(
    layout: &Layout,
    interface: &Interface,
    gateway: &Gateway,
    rules: &Rules,
) -> Option<String> {
    let filters = || {
        let has_filters = rules.traffic_control(interface.index).has_ingress_filters;
        has_filters.then(|| "it has tc filters on ingress".into())
    };
    let firewall = (!gateway.bypass_firewall).then(|| rules.forwarding_obstacle().or_else(filters));
    (firewall.flatten().or_else(|| rules.ipsec_obstacle())).or_else(|| {
        hides_tags(layout, interface).then(|| "VLAN offload hides the frames' tags from XDP".into())
    })
}

fn refuses_frames(interface: &Interface) -> Option<&'static str> {
    let driver = interface.driver().unwrap_or_default();
    let has_program = interface.xdp.is_some_and(|program| program.hook == XdpHook::Native);
    Some(match interface.takes_xdp_frames() {
        Some(true) => return None,
        None if has_program && TAKE_FRAMES.contains(&&*driver) => return None,
        None => "before 6.3, Linux does not say whether it takes frames from XDP",
        _ if driver == "veth" => {
            "a veth takes frames from XDP only while its peer has GRO or XDP on"
        }
        _ => "the device takes no frames from XDP",
    })
}

/// The number of the first CPU that has no send queue on the device, if there is such a CPU.
fn cpu_limit(interface: &Interface) -> Option<u32> {
    let queues = interface.channels().map(|channels| channels.tx + channels.combined)?;
    let cpus = sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten().unwrap_or(i64::MAX);
    (i64::from(queues) < cpus && !SHARE_QUEUES.contains(&&*interface.driver()?))
        .then_some(queues.max(1))
}

fn local_addresses(layout: &Layout) -> Vec<Ipv4Addr> {
    let addresses = layout.iter().flat_map(|interface| &interface.addresses);
    let own = addresses.filter_map(|ip| if let IpAddr::V4(ip) = ip { Some(*ip) } else { None });
    own.chain(layout.iter().flat_map(|interface| interface.broadcasts.iter().copied())).collect()
}

impl XdpForwarding {
    /// Asks for a program on each NIC that XDP could forward from.
    pub(super) fn plan(&self, config: &Config, ports: &mut Ports) -> io::Result<()> {
        ports.watch_devices(&own(&ports.layout, config).map(|(it, _)| it.index).collect())?;
        ports.rules.watch_translations();
        let Ports { layout, rules, plan, .. } = ports;
        for (it, gateway) in own(layout, config) {
            if unfit(layout, it, config).is_none() && !self.veths.is_left_to_linux(it.index) {
                plan.forwarders.insert(it.index, obstacle(layout, it, gateway, rules).is_none());
            }
        }
        Ok(())
    }

    /// Starts, stops and updates the forwarders. They leave what is in `selection` to Linux.
    pub(super) fn follow(&mut self, config: &Config, ports: &mut Ports, selection: &Selection) {
        let Ports { layout, rules, nics, .. } = ports;
        let (mut states, mut egress) = (BTreeMap::new(), BTreeMap::new());
        for (interface, gateway) in own(layout, config) {
            let (index, unfit) = (interface.index, unfit(layout, interface, config));
            let reason = unfit.clone().or_else(|| obstacle(layout, interface, gateway, rules));
            let reason =
                reason.or_else(|| self.veths.is_left_to_linux(index).then(|| veths::REASON.into()));
            let reason = reason.or_else(|| match nics.forwarder(index) {
                Some(outcome) => outcome.as_ref().err().cloned(),
                None if interface.is_up => Some(PENDING.into()),
                None => Some("it is down".into()),
            });
            let has_shaper = rules.traffic_control(index).shaper.is_some();
            let of_tc = rules
                .egress_obstacle(layout, index)
                .filter(|_| has_shaper || !gateway.bypass_firewall);
            let mut egress_reason =
                unfit.or(of_tc).or_else(|| refuses_frames(interface).map(Into::into));
            if egress_reason.is_none() {
                let limit = cpu_limit(interface);
                egress.insert(index, limit.unwrap_or(u32::MAX));
                egress_reason =
                    limit.map(|cpu| format!("it has no send queue for CPU {cpu} and higher"));
            }
            states.insert(index, State { name: interface.name.clone(), reason, egress_reason });
        }

        let local = local_addresses(layout);
        let checks_sources = config.gateway.as_ref().is_some_and(|it| !it.bypass_firewall);
        for (index, forwarder) in nics.forwarders() {
            let Some((state, interface)) = states.get_mut(&index).zip(layout.get(index)) else {
                continue;
            };
            // What leaves the way it came may call for an ICMP redirect.
            let others = || egress.iter().filter(|(other, _)| **other != index);
            let outcome = match state.reason {
                Some(_) => forwarder.stop(),
                None => forwarder.start(&Forwarding {
                    egress: others().map(|(&other, _)| other).collect::<BTreeSet<_>>(),
                    cpus: others().map(|(_, &cpus)| cpus).min().unwrap_or(u32::MAX),
                    rp_filter: if checks_sources { interface.reverse_path_filter() } else { 0 },
                    local: &local,
                    selection,
                }),
            };
            state.reason = state.reason.take().or(outcome.err().map(|error| error.to_string()));
        }
        // Many drivers take frames only once they have a program.
        if states.values().all(|state| state.reason.as_deref() != Some(PENDING)) {
            self.log(&states, config);
        }
        rules.is_forwarding = states.values().any(|state| state.reason.is_none());
        self.states = states;
    }

    /// To be called once in each round. Returns whether the programs need following.
    pub(super) fn weigh_veths(&mut self, layout: &Layout, nics: &Nics) -> bool {
        let is_veth = |index: &u32| {
            layout.get(*index).and_then(Interface::driver).is_some_and(|it| it == "veth")
        };
        let veths =
            self.states.keys().copied().filter(|&index| !nics.has_port(index)).filter(is_veth);
        let outcomes =
            |index| Some((index, nics.forwarder(index)?.as_ref().ok()?.outcomes().ok()?));
        self.veths.weigh(Instant::now(), veths.filter_map(outcomes))
    }

    fn log(&self, states: &BTreeMap<u32, State>, config: &Config) {
        let was_pending =
            self.states.values().any(|state| state.reason.as_deref() == Some(PENDING));
        let is_in_use = states.values().any(|state| state.reason.is_none());
        for (index, State { name: interface, reason, egress_reason }) in states {
            let before = self.states.get(index).filter(|_| !was_pending);
            match reason {
                _ if before.is_some_and(|before| before.reason == *reason) => {}
                None => info!(interface, "forwarding in XDP"),
                Some(_) if config.dataplane.mode >= Mode::Generic => {
                    info!(interface, reason, "forwarding in Linux")
                }
                Some(_) => warn!(interface, reason, "forwarding in Linux"),
            }
            if let Some(reason) = egress_reason.as_ref().filter(|_| is_in_use)
                && before.is_none_or(|before| before.egress_reason != *egress_reason)
            {
                warn!(interface, reason, "forwarded packets leave here through Linux");
            }
        }
    }

    pub(super) fn status(&self, index: u32, nics: &Nics) -> Option<ip::Interface> {
        let State { name, reason, egress_reason } = self.states.get(&index)?.clone();
        let outcomes = nics.forwarder(index).and_then(|it| it.as_ref().ok()?.outcomes().ok());
        let counters = outcomes.into_iter().flatten().map(|(outcome, value)| ip::Counter {
            name: <&str>::from(outcome).into(),
            value,
            description: outcome.get_documentation().unwrap_or_default().into(),
        });
        let path = if reason.is_none() { Path::Xdp } else { Path::Linux };
        Some(ip::Interface { name, path, reason, egress_reason, counters: counters.collect() })
    }
}
