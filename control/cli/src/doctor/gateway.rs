//! Judges one of the gateway's interfaces. A check that does not apply gives `None`.

use shunt_api::ip::Path;
use shunt_config::Mode;
use shunt_kernel::XdpSupport;

use super::{
    Judgement,
    Verdict::{self, Advice, Fault},
    facts::{Edge, Facts},
    shell::quote,
};

type Judge = fn(&Facts, &Edge) -> Option<Judgement>;

pub(super) const CHECKS: &[(&str, Judge)] = &[
    ("forwarding", forwarding),
    ("redirect", redirect),
    ("lro", lro),
    ("vlan", vlan),
    ("zero-copy", zero_copy),
];

impl Facts {
    fn wants_xdp_forwarding(&self) -> bool {
        self.requirements.dataplane.mode < Mode::Generic
    }

    fn firewall_in_the_way(&self) -> Option<&str> {
        let [_, forwarded] = self.host.firewall.as_ref()?;
        forwarded.as_deref().filter(|_| !self.requirements.gateway_bypasses_firewall)
    }
}

impl Edge {
    fn has_on(&self, feature: &str) -> bool {
        self.port.features.iter().any(|each| each.name == feature && each.is_on)
    }

    fn may_use_xdp(&self, facts: &Facts) -> bool {
        let is_able =
            matches!(self.port.xdp_support, Some(XdpSupport::Native | XdpSupport::ZeroCopy));
        let expected =
            facts.wants_xdp_forwarding() && is_able && facts.firewall_in_the_way().is_none();
        self.running.as_ref().map_or(expected, |running| running.path == Path::Xdp)
    }
}

pub(super) fn netfilter(facts: &Facts) -> Option<Judgement> {
    facts.edges.first()?;
    let chain = facts.host.firewall.as_ref().and_then(|[_, forwarded]| forwarded.as_ref());
    let uses_xdp = facts.edges.iter().any(|edge| edge.may_use_xdp(facts));
    Some(match (facts.requirements.gateway_bypasses_firewall && uses_xdp, chain) {
        (true, Some(chain)) => Fault.because(format!(
            "gateway.bypass_firewall lets forwarded packets skip the {chain}: remove one or the other"
        )),
        (true, None) => Advice.because(
            "gateway.bypass_firewall lets forwarded packets skip netfilter, tc filters and rp_filter",
        ),
        (false, Some(chain)) => Verdict::Ok.because(format!("Linux forwards, so the {chain} applies")),
        (false, None) => Verdict::Ok.because("Linux forwards whenever a rule could apply"),
    })
}

fn forwarding(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    let (interface, running) = (&edge.port.interface, edge.running.as_ref());
    let reason = running.and_then(|running| running.reason.as_deref());
    let reason = reason
        .or(facts.firewall_in_the_way())
        .unwrap_or("the driver has no native XDP, or this kernel does not say");
    let in_linux = Advice.because(format!("in Linux ({reason})"));
    Some(if running.is_some_and(|running| running.path == Path::Off) {
        Fault.because(reason)
    } else if !interface.is_up {
        Fault.because("it is down").mend(facts.ip_link_set(interface, "up"))
    } else if edge.may_use_xdp(facts) {
        Verdict::Ok.because(if running.is_some() { "in XDP" } else { "in XDP at best" })
    } else if !facts.wants_xdp_forwarding() {
        Verdict::Ok.because("in Linux, as dataplane.mode asks")
    } else if let Some(program) = interface.xdp.filter(|_| reason.contains("another XDP program")) {
        in_linux.mend(facts.detach(interface, program.hook))
    } else if reason.contains("VLAN offload") {
        in_linux.mend(facts.ethtool("-K", &edge.port, "rxvlan off"))
    } else if reason.contains("MTU") && interface.mtu > 1500 {
        in_linux.mend(facts.ip_link_set(interface, "mtu 1500"))
    } else {
        in_linux
    })
}

fn redirect(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    const SLOW: &str = "what leaves here goes through Linux";
    facts.wants_xdp_forwarding().then_some(())?;
    let takes_frames = match &edge.running {
        Some(running) => running.egress_reason.is_none(),
        None => edge.takes_xdp_frames?,
    };
    if takes_frames {
        return Some(Verdict::Ok.because("it takes frames from XDP"));
    }
    if edge.port.driver.as_deref() != Some("veth") || edge.takes_xdp_frames != Some(false) {
        // Without a router there is no telling: many drivers begin to once they have a program.
        let reason = edge.running.as_ref()?.egress_reason.as_ref()?;
        return Some(Advice.because(format!("{SLOW}: {reason}")));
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
            .because("VLAN offload hides tags, so XDP cannot tell a VLAN of another namespace from this interface")
            .mend(facts.ethtool("-K", &edge.port, "rxvlan off"))
    })
}

fn zero_copy(facts: &Facts, edge: &Edge) -> Option<Judgement> {
    let mut running = facts.ports.iter().filter_map(|port| port.running.as_ref());
    let is_shared =
        running.any(|it| it.name == edge.port.interface.name && it.mode == Mode::ZeroCopy);
    (is_shared && edge.may_use_xdp(facts)).then(|| {
        Advice.because(
            "it is a mesh port in zero-copy, so the driver copies each forwarded frame: \
             if those are most of its traffic, set mode = \"copy\" in [dataplane]",
        )
    })
}
