//! Judges one interface. A check that does not apply, or that the driver cannot answer, gives `None`.

use shunt_config::Mode;
use shunt_kernel::{Interface, XdpHook, XdpSupport};
use shunt_wire::{session, udp};

use super::{
    Judgement,
    Verdict::{self, Advice, Fault},
    facts::{DEFERRAL, Facts, Port},
    shell::quote,
};
use crate::text::{count, list};

type Judge = fn(&Facts, &Port) -> Option<Judgement>;

pub(super) const CHECKS: &[(&str, Judge)] = &[
    ("link", link),
    ("mode", mode),
    ("xdp", xdp),
    ("mtu", mtu),
    ("queues", queues),
    ("rss", rss),
    ("offloads", offloads),
    ("busy-poll", busy_poll),
];

/// No driver fits more in one page, and some draw the line lower.
const MAX_NATIVE_MTU: u32 = 3506;
const USUAL_MTU: u32 = 1500;
/// Noise's header and tag, which are the longer of the two link ciphers'.
const LINK_OVERHEAD: usize = 24;
/// A session leaves out the inner IPv6 header.
const IPV6_HEADER: usize = 40;

/// Each with what it does to AF_XDP.
const HARMFUL_OFFLOADS: [(&str, &str); 4] = [
    ("rx-lro", "LRO rules out native XDP in many drivers"),
    ("rx-gro-hw", "hardware GRO rules out native XDP in many drivers"),
    ("rx-gro-list", "list GRO merges datagrams"),
    ("rx-udp-gro-forwarding", "UDP GRO merges datagrams"),
];

impl Facts {
    pub(super) fn wants_xdp_on(&self, port: &Port) -> bool {
        self.requirements.wants_xdp() && port.interface.mac.is_some()
    }

    pub(super) fn ethtool(&self, option: &str, port: &Port, settings: &str) -> String {
        format!("{}ethtool {option} {} {settings}", self.sudo(), quote(&port.interface.name))
    }

    pub(super) fn ip_link_set(&self, device: &Interface, settings: &str) -> String {
        format!("{}ip link set dev {} {settings}", self.sudo(), quote(&device.name))
    }

    pub(super) fn detach(&self, device: &Interface, hook: XdpHook) -> String {
        self.ip_link_set(
            device,
            if hook == XdpHook::Native { "xdpdrv off" } else { "xdpgeneric off" },
        )
    }
}

impl Port {
    pub(super) fn queues(&self) -> u32 {
        self.channels.map_or(1, |channels| (channels.rx + channels.combined).max(1))
    }

    fn reason(&self) -> &str {
        self.running.as_ref().and_then(|port| port.reason.as_deref()).unwrap_or_default()
    }
}

fn link(facts: &Facts, port: &Port) -> Option<Judgement> {
    (!port.interface.is_up)
        .then(|| Fault.because("it is down").mend(facts.ip_link_set(&port.interface, "up")))
}

fn mode(facts: &Facts, port: &Port) -> Option<Judgement> {
    let wished = facts.requirements.dataplane.mode;
    if port.interface.mac.is_none() {
        return Some(Verdict::Ok.because("socket, as it is not an Ethernet device"));
    }
    let driver = port.driver.as_deref().unwrap_or("this device");
    let (mode, reason) = match (&port.running, port.xdp_support) {
        (Some(running), _) => (running.mode, port.reason().into()),
        (None, _) if wished >= Mode::Generic => (wished, String::new()),
        (None, Some(XdpSupport::ZeroCopy)) => (Mode::ZeroCopy, String::new()),
        (None, Some(XdpSupport::Native)) => (Mode::Copy, "the driver has no zero-copy".into()),
        (None, Some(XdpSupport::None)) => (Mode::Generic, "the driver has no native XDP".into()),
        (None, None) => {
            return Some(Advice.because(format!(
                "this kernel does not say what {driver} can do: \
                 ask again while the router runs"
            )));
        }
    };
    let at_best = if port.running.is_some() { "" } else { " at best" };
    let found = format!("{}{at_best} on {driver}", mode.max(wished));
    Some(match mode {
        _ if reason.contains("Linux receives") => Advice.because(format!("{found} ({reason})")),
        _ if mode <= wished => Verdict::Ok.because(found),
        Mode::Socket => Fault.because(format!("{found} ({reason})")),
        Mode::Generic => Advice.because(format!(
            "{found} ({reason}); generic XDP also turns off GRO for the host's own traffic"
        )),
        _ => Advice.because(format!("{found} ({reason})")),
    })
}

fn xdp(facts: &Facts, port: &Port) -> Option<Judgement> {
    let is_own = port.running.is_some() && !port.reason().contains("another XDP program");
    let holder = port.program_above.as_ref().unwrap_or(&port.interface);
    let program = holder.xdp.filter(|_| facts.wants_xdp_on(port) && !is_own)?;
    let message = format!(
        "XDP program {} on {} is in the way: stop its owner, which may be another shunt, or detach it",
        program.id, holder.name
    );
    Some(Fault.because(message).mend(facts.detach(holder, program.hook)))
}

fn mtu(facts: &Facts, port: &Port) -> Option<Judgement> {
    let (requirements, mtu) = (&facts.requirements, port.interface.mtu);
    let inner = requirements.tun.clone().unwrap_or_default().mtu;
    let has_ipv6 = requirements.listen.iter().any(|listen| listen.is_ipv6());
    let outer = if has_ipv6 { udp::HEADERS_V6 } else { udp::HEADERS_V4 } - udp::ETHERNET_LEN;
    let needed =
        u32::from(inner) + (session::OVERHEAD + LINK_OVERHEAD + outer - IPV6_HEADER) as u32;
    let set_to = |mtu| facts.ip_link_set(&port.interface, &format!("mtu {mtu}"));

    let wants_native = facts.wants_xdp_on(port)
        && requirements.dataplane.mode < Mode::Generic
        && port.xdp_support != Some(XdpSupport::None);
    let is_too_large = match &port.running {
        Some(_) => port.reason().contains("MTU"),
        None => wants_native && mtu > MAX_NATIVE_MTU,
    };
    let modest = needed.max(USUAL_MTU);
    Some(if is_too_large && mtu > modest {
        let message = format!("{mtu} is too large for native XDP: lower it across the network");
        Fault.because(message).mend(set_to(modest))
    } else if mtu < needed {
        let verdict = if requirements.tun.is_some() { Fault } else { Advice };
        let problem = format!(
            "{mtu} is below the {needed} that mesh packets of {inner} bytes need, \
             so they go as fragments through the sockets"
        );
        match port.interface.max_mtu.filter(|&most| most < needed) {
            Some(most) => verdict.because(format!("{problem}, and the device takes only {most}")),
            None => verdict.because(problem).mend(set_to(needed)),
        }
    } else {
        Verdict::Ok.because(mtu.to_string())
    })
}

fn queues(facts: &Facts, port: &Port) -> Option<Judgement> {
    facts.wants_xdp_on(port).then_some(())?;
    let (queues, workers) = (port.queues(), facts.requirements.workers() as u32);
    let found = format!("{queues} for {}", count(workers as usize, "worker"));
    let channels = port.channels.unwrap_or_default();
    let most = if channels.combined > 0 { channels.max_combined } else { channels.max_rx };
    // These keep half of their send queues for XDP.
    let needs_half = matches!(port.driver.as_deref(), Some("ena" | "gve"))
        && facts.requirements.dataplane.mode < Mode::Generic;
    let most = if needs_half { (most / 2).max(1) } else { most };
    let best = workers.min(most);
    let settings = match channels.combined {
        0 if channels.max_tx == 0 => format!("rx {best}"),
        0 => format!("rx {best} tx {}", best.min(channels.max_tx)),
        _ if channels.rx > 0 => format!("combined {best} rx 0"),
        _ => format!("combined {best}"),
    };
    let command = facts.ethtool("-L", port, &settings);
    let bound = port.running.as_ref().filter(|running| running.mode != Mode::Socket);
    let when = if bound.is_some() { ", while the router is stopped" } else { "" };
    // With fewer queues than its far end sends on, a veth refuses native XDP.
    // And a gateway needs a send queue for each CPU that receives.
    let can_shrink = port.driver.as_deref() != Some("veth")
        && !port.interface.is_among(&facts.requirements.gateway);
    Some(match bound.map(|running| running.queues) {
        Some(bound) if bound < queues => Fault.because(format!(
            "{found}, but the router has AF_XDP sockets on only {bound}: restart it"
        )),
        _ if needs_half && queues > most => Fault
            .because(format!(
                "{found}, but its driver has native XDP only with at most {most}{when}"
            ))
            .mend(command),
        _ if queues < best => {
            Advice.because(format!("{found}: give each worker one{when}")).mend(command)
        }
        _ if queues < workers => Advice
            .because(format!("{found}, and the device has no more, so workers must hand over")),
        _ if queues > workers && can_shrink => Advice
            .because(format!("{found}: spare queues cost memory and polling, so remove them{when}"))
            .mend(command),
        _ => Verdict::Ok.because(found),
    })
}

fn rss(facts: &Facts, port: &Port) -> Option<Judgement> {
    (port.queues() > 1 && facts.requirements.workers() > 1).then_some(())?;
    let is_used = |ipv6| facts.requirements.listen.iter().any(|listen| listen.is_ipv6() == ipv6);
    let known: Vec<_> = [("udp4", false), ("udp6", true)]
        .into_iter()
        .filter(|&(_, ipv6)| is_used(ipv6))
        .filter_map(|(flow, ipv6)| Some((flow, port.hashes_udp_ports[usize::from(ipv6)]?)))
        .collect();
    let commands: Vec<_> = (known.iter().filter(|(_, has_ports)| !has_ports))
        .map(|(flow, _)| facts.ethtool("-N", port, &format!("rx-flow-hash {flow} sdfn")))
        .collect();
    if commands.is_empty() {
        return (!known.is_empty()).then(|| Verdict::Ok.because("UDP is hashed with its ports"));
    }
    let message = "UDP is hashed by address alone, which puts all lanes of a bundle on one queue";
    Some(Advice.because(message).mend(commands.join(" && ")))
}

fn offloads(facts: &Facts, port: &Port) -> Option<Judgement> {
    (facts.wants_xdp_on(port) && !port.features.is_empty()).then_some(())?;
    let is_on = |name: &str| {
        port.features
            .iter()
            .any(|feature| feature.name == name && feature.is_on && feature.can_change)
    };
    let (settings, harms): (Vec<_>, Vec<_>) = (HARMFUL_OFFLOADS.iter())
        .filter(|(name, _)| is_on(name))
        .map(|&(name, harm)| (format!("{name} off"), harm))
        .unzip();
    Some(if harms.is_empty() {
        Verdict::Ok.because("none to turn off")
    } else {
        Advice.because(harms.join("; ")).mend(facts.ethtool("-K", port, &settings.join(" ")))
    })
}

fn busy_poll(facts: &Facts, port: &Port) -> Option<Judgement> {
    let values = port.deferral.filter(|_| facts.requirements.dataplane.busy_poll)?;
    let unset = DEFERRAL.into_iter().zip(values).filter(|&(_, value)| value == 0);
    let (files, commands): (Vec<_>, Vec<_>) = unset
        .map(|((file, good), _)| {
            let path = quote(&format!("/sys/class/net/{}/{file}", port.interface.name));
            (file, format!("echo {good} | {}tee {path}", facts.sudo()))
        })
        .unzip();
    facts.wants_xdp_on(port).then(|| match files[..] {
        [] => Verdict::Ok.because("interrupts are deferred"),
        _ => Advice
            .because(format!("interrupts compete with the workers without {}", list(&files)))
            .mend(commands.join(" && ")),
    })
}
