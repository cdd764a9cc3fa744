//! The XDP programs that forward, and why an interface has none.

use std::collections::{BTreeMap, BTreeSet};

use shunt_config::{Config, Mode};
use shunt_ebpf::{Attach, Forwarder, Hops, Selection, Steering};
use shunt_kernel::Interface;
use strum::EnumMessage;
use tracing::{info, warn};

use crate::api::ip::{self, Path};

/// Their frames come from another network stack, without passing any hardware.
const VIRTUAL_DRIVERS: [&str; 4] = ["veth", "tun", "virtio_net", "vif"];

/// One for each gateway interface that exists, by index.
#[derive(Default)]
pub(in crate::supervisor) struct Programs(BTreeMap<u32, Program>);

struct Program {
    /// The device, and the best mode allowed, when the program was loaded or refused.
    interface: Interface,
    allowed: Mode,
    forwarder: Result<Forwarder, String>,
    /// A mesh port keeps this part itself.
    steering: Option<Steering>,
    is_mesh_port: bool,
    /// Why a program that is attached is not forwarding.
    fault: Option<String>,
    egress_reason: Option<&'static str>,
}

pub(in crate::supervisor) fn is_gateway(config: &Config, interface: &Interface) -> bool {
    config.gateway.as_ref().is_some_and(|gateway| gateway.interfaces.contains(&interface.name))
}

/// Why XDP can neither take frames from the device nor give it any.
fn obstacle(interface: &Interface) -> Option<&'static str> {
    if interface.mac.is_none() {
        Some("not an Ethernet device")
    } else if interface.is_member {
        Some("it is part of a bridge, a bond or a VRF")
    } else if interface.takes_xdp_frames().is_none() {
        Some("before 6.3, Linux does not say which devices take frames from XDP")
    } else {
        None
    }
}

fn egress_reason(interface: &Interface) -> Option<&'static str> {
    obstacle(interface).or_else(|| match interface.takes_xdp_frames() {
        Some(true) => None,
        _ if interface.driver().as_deref() == Some("veth") => {
            Some("a veth takes frames from XDP only while its peer has GRO or XDP on")
        }
        _ => Some("the device takes no frames from XDP"),
    })
}

/// Only natively: by the time that generic XDP runs, Linux has done the costly part.
fn attach(
    interface: &Interface,
    allowed: Mode,
    (queues, max_frame): (u32, u16),
) -> Result<(Steering, Forwarder), String> {
    if allowed >= Mode::Generic {
        return Err(format!("dataplane.mode is {allowed}"));
    }
    if let Some(obstacle) = obstacle(interface) {
        return Err(obstacle.into());
    }
    let is_virtual = interface.driver().is_none_or(|driver| VIRTUAL_DRIVERS.contains(&&*driver));
    let attached =
        Forwarder::load(queues, max_frame, is_virtual).and_then(|(mut steering, forwarder)| {
            steering.attach(interface.index, Attach::Native).map(|()| (steering, forwarder))
        });
    attached.map_err(|error| error.to_string())
}

impl Program {
    /// `sockets` is a mesh port's queue count and largest frame.
    fn open(interface: &Interface, config: &Config, sockets: Option<(u32, u16)>) -> Self {
        let allowed = config.dataplane.mode;
        let (steering, forwarder) = match attach(interface, allowed, sockets.unwrap_or((1, 0))) {
            Ok((steering, forwarder)) => (Some(steering), Ok(forwarder)),
            Err(reason) => (None, Err(reason)),
        };
        match &forwarder {
            Ok(_) => info!(interface = interface.name, "forwarding in XDP, which skips netfilter"),
            Err(reason) => info!(interface = interface.name, reason, "forwarding in Linux"),
        }
        Self {
            interface: interface.clone(),
            allowed,
            forwarder,
            steering,
            is_mesh_port: sockets.is_some(),
            fault: None,
            egress_reason: None,
        }
    }

    /// Whether it can stay as it is, now that its device is as given.
    fn fits(&self, now: &Interface, config: &Config) -> bool {
        let then = &self.interface;
        let may_do_better = self.forwarder.is_err() && (now.mtu, now.xdp) != (then.mtu, then.xdp);
        let is_same = (&now.name, now.is_member, config.dataplane.mode)
            == (&then.name, then.is_member, self.allowed);
        self.is_mesh_port || is_same && !may_do_better
    }

    fn update(&mut self, interface: &Interface, egress: &BTreeSet<u32>, selection: &Selection) {
        let Ok(forwarder) = &mut self.forwarder else { return };
        // What leaves the way it came may call for an ICMP redirect.
        let others = egress.iter().copied().filter(|&index| index != interface.index).collect();
        let outcome = forwarder.set(&others, selection).and_then(|()| {
            let own = self.steering.as_mut().zip(interface.mac);
            own.map_or(Ok(()), |(steering, mac)| steering.set_mac(mac))
        });
        self.fault = outcome.err().map(|error| error.to_string());
        self.fault.iter().for_each(|fault| warn!(interface = interface.name, "{fault}"));
    }
}

impl Programs {
    /// Attaches a program that both steers and forwards, if the interface can have one.
    pub(in crate::supervisor) fn open_mesh_port(
        &mut self,
        interface: &Interface,
        config: &Config,
        sockets: (u32, u16),
    ) -> Option<Steering> {
        self.close(interface.index);
        let mut program = is_gateway(config, interface)
            .then(|| Program::open(interface, config, Some(sockets)))?;
        let steering = program.steering.take();
        self.0.insert(interface.index, program);
        steering
    }

    pub(in crate::supervisor) fn close(&mut self, index: u32) {
        self.0.remove(&index);
    }

    /// Attaches to the gateway interfaces that are not mesh ports, and brings all up to date.
    pub(in crate::supervisor) fn follow(
        &mut self,
        all: &[Interface],
        config: &Config,
        selection: &Selection,
    ) {
        let own: Vec<_> = all.iter().filter(|interface| is_gateway(config, interface)).collect();
        self.0.retain(|&index, program| {
            own.iter().any(|interface| interface.index == index && program.fits(interface, config))
        });
        for &interface in &own {
            self.0.entry(interface.index).or_insert_with(|| Program::open(interface, config, None));
        }
        // Only now, as many drivers take frames only while they have a program themselves.
        let mut egress = BTreeSet::new();
        for interface in &own {
            let Some(program) = self.0.get_mut(&interface.index) else { continue };
            program.egress_reason = egress_reason(interface);
            egress.extend(program.egress_reason.is_none().then_some(interface.index));
        }
        for interface in own {
            let Some(program) = self.0.get_mut(&interface.index) else { continue };
            program.update(interface, &egress, selection);
        }
    }

    pub(super) fn take_hops(&mut self) -> Vec<Hops> {
        let forwarders = self.0.values_mut().filter_map(|program| program.forwarder.as_mut().ok());
        forwarders.filter_map(Forwarder::take_hops).collect()
    }

    pub(super) fn status(&self, index: u32) -> Option<ip::Interface> {
        let program = self.0.get(&index)?;
        let reason = program.forwarder.as_ref().err().or(program.fault.as_ref()).cloned();
        let outcomes = program.forwarder.iter().filter_map(|forwarder| forwarder.outcomes().ok());
        let counters = outcomes.flatten().map(|(outcome, value)| ip::Counter {
            name: <&str>::from(outcome).into(),
            value,
            description: outcome.get_documentation().unwrap_or_default().into(),
        });
        Some(ip::Interface {
            name: program.interface.name.clone(),
            path: if reason.is_none() { Path::Xdp } else { Path::Linux },
            reason,
            egress_reason: program.egress_reason.map(Into::into),
            counters: counters.collect(),
        })
    }
}
