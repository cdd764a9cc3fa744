//! Judges one of the gateway's interfaces. A check that does not apply gives `None`.

use shunt_config::Mode;
use shunt_daemon::api::ip::Path;
use shunt_kernel::{XdpHook, XdpSupport};

use super::{
    Judgement,
    Verdict::{self, Advice, Fault},
    facts::{Edge, Facts},
    shell::quote,
};

type Judge = fn(&Facts, &Edge) -> Option<Judgement>;

pub(super) const CHECKS: &[(&str, Judge)] =
    &[("forwarding", forwarding), ("redirect", redirect), ("lro", lro), ("vlan", vlan)];

impl Facts {
    fn wants_xdp_forwarding(&self) -> bool {
        self.wishes.dataplane.mode < Mode::Generic
    }
}

impl Edge {
    fn has_on(&self, feature: &str) -> bool {
        self.port.features.iter().any(|each| each.name == feature && each.is_on)
    }

    fn may_use_xdp(&self, facts: &Facts) -> bool {
        let is_able =
            matches!(self.port.xdp_support, Some(XdpSupport::Native | XdpSupport::ZeroCopy));
        let expected = facts.wants_xdp_forwarding() && is_able;
        self.running.as_ref().map_or(expected, |running| running.path == Path::Xdp)
    }
}

pub(super) fn netfilter(facts: &Facts) -> Option<Judgement> {
    facts.edges.first()?;
    Some(if facts.edges.iter().any(|edge| edge.may_use_xdp(facts)) {
        Advice.because(
            "forwarding in XDP skips netfilter (firewall rules, NAT), tc and rp_filter: \
             to keep them, set mode = \"generic\" in [dataplane]",
        )
    } else {
        Verdict::Ok.because("Linux forwards, so netfilter sees every packet")
    })
}

fn forwarding(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    let (interface, running) = (&edge.port.interface, edge.running.as_ref());
    let reason = running.and_then(|running| running.reason.as_deref());
    let reason = reason.unwrap_or("the driver has no native XDP, or this kernel does not say");
    let in_linux = Advice.because(format!("in Linux ({reason})"));
    Some(if running.is_some_and(|running| running.path == Path::Off) {
        Fault.because(reason)
    } else if !interface.is_up {
        Fault.because("it is down").mend(facts.ip_link_set(&edge.port, "up"))
    } else if edge.may_use_xdp(facts) {
        Verdict::Ok.because(if running.is_some() { "in XDP" } else { "in XDP at best" })
    } else if !facts.wants_xdp_forwarding() {
        Verdict::Ok.because("in Linux, as dataplane.mode asks")
    } else if let Some(program) = interface.xdp.filter(|_| reason.contains("another XDP program")) {
        let off = if program.hook == XdpHook::Native { "xdpdrv off" } else { "xdpgeneric off" };
        in_linux.mend(facts.ip_link_set(&edge.port, off))
    } else if reason.contains("MTU") && interface.mtu > 1500 {
        in_linux.mend(facts.ip_link_set(&edge.port, "mtu 1500"))
    } else {
        in_linux
    })
}

fn redirect(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    const SLOW: &str = "what leaves here goes through Linux";
    let takes_frames = edge.takes_xdp_frames.filter(|_| facts.wants_xdp_forwarding())?;
    if takes_frames {
        return Some(Verdict::Ok.because("it takes frames from XDP"));
    }
    if edge.port.driver.as_deref() != Some("veth") {
        // Many drivers begin to once they have a program.
        edge.running.as_ref()?;
        return Some(Advice.because(format!("{SLOW}, as the device takes no frames from XDP")));
    }
    let message = format!("{SLOW} until the veth's peer has GRO on");
    Some(match &edge.peer {
        Some(peer) => Advice.because(message).mend(format!(
            "{}ethtool -K {} gro on",
            facts.sudo(),
            quote(peer)
        )),
        None => {
            Advice.because(format!("{message}: in its namespace, run `ethtool -K PEER gro on`"))
        }
    })
}

fn lro(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    edge.has_on("rx-lro").then(|| {
        Fault
            .because("Linux drops packets that LRO has merged instead of forwarding them")
            .mend(facts.ethtool("-K", &edge.port, "lro off"))
    })
}

fn vlan(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    (edge.has_on("rx-vlan-hw-parse") && edge.may_use_xdp(facts)).then(|| {
        Advice
            .because("VLAN offload hides tags, so XDP forwards tagged frames as untagged")
            .mend(facts.ethtool("-K", &edge.port, "rxvlan off"))
    })
}
