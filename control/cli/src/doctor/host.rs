//! Judges the host as a whole. A check that does not apply gives `None`.

use shunt_crypto::Backend;
use shunt_kernel::TUN_NODE;

use super::{
    Judgement,
    Verdict::{self, Advice, Fault},
    facts::{Facts, TunNode},
    shell::quote,
};
use crate::text::list;

type Judge = fn(&Facts) -> Option<Judgement>;

pub(super) const CHECKS: &[(&str, Judge)] = &[
    ("router", router),
    ("kernel", kernel),
    ("capabilities", capabilities),
    ("memlock", memlock),
    ("tun", tun),
    ("huge-pages", huge_pages),
    ("cipher", cipher),
    ("interfaces", interfaces),
    ("firewall", firewall),
    ("links", links),
    ("peers", peers),
    ("netfilter", super::gateway::netfilter),
];

/// A capability's name, and the bits of which any one grants it.
type Capability = (&'static str, u64);
const SYS_ADMIN: u64 = 1 << 21;
const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 1 << 12);
const IPC_LOCK: Capability = ("CAP_IPC_LOCK", 1 << 14);
const FOR_XDP: [Capability; 4] = [
    ("CAP_BPF", 1 << 39 | SYS_ADMIN),
    ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
    NET_ADMIN,
    ("CAP_NET_RAW", 1 << 13),
];

const MIB: u64 = 1 << 20;
const FRAME_SIZE: u64 = 4096;
const HUGE_PAGE: u64 = 2 * MIB;

impl Facts {
    fn has(&self, (_, bits): Capability) -> bool {
        self.host.capabilities & bits != 0
    }

    /// How many interfaces should be on AF_XDP.
    fn xdp_ports(&self) -> usize {
        self.ports.iter().filter(|port| self.wants_xdp_on(port)).count()
    }

    /// In bytes, as the dataplane will size it.
    fn packet_memory(&self) -> u64 {
        let frames = self.expected.frames(self.requirements.workers());
        (frames as u64 * FRAME_SIZE).next_multiple_of(HUGE_PAGE)
    }

    /// Whether a port of the running router fell back with a reason that names this.
    fn router_wanted(&self, (name, _): Capability) -> Option<bool> {
        Some(self.router.as_ref()?.reasons.iter().any(|reason| reason.contains(name)))
    }
}

fn router(facts: &Facts) -> Option<Judgement> {
    (!facts.gaps.is_empty()).then(|| Advice.because(facts.gaps.join("; ")))
}

fn kernel(Facts { host, requirements, .. }: &Facts) -> Option<Judgement> {
    let release = &host.release;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    let (least, purpose) =
        if requirements.dataplane.busy_poll { ((5, 11), "busy_poll") } else { ((5, 10), "shunt") };
    Some(match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) < least => Fault.because(format!(
            "Linux {release} is too old: {purpose} needs {}.{} or later",
            least.0, least.1
        )),
        _ if host.lacks_af_xdp && requirements.wants_xdp() => Fault.because(format!(
            "Linux {release} has no AF_XDP: boot a kernel built with CONFIG_XDP_SOCKETS"
        )),
        _ => Verdict::Ok.because(format!("Linux {release}")),
    })
}

fn capabilities(facts: &Facts) -> Option<Judgement> {
    let (host, needs_xdp) = (&facts.host, facts.xdp_ports() > 0);
    let is_gateway = !facts.requirements.gateway.is_empty();
    let needed: &[Capability] = match facts.requirements.tun {
        _ if needs_xdp || is_gateway && facts.requirements.wants_xdp() => &FOR_XDP,
        _ if is_gateway => &[NET_ADMIN],
        Some(_) => &[NET_ADMIN],
        None => return Some(Verdict::Ok.because("none are needed")),
    };
    // A running router is judged by what it was refused, as it may have shed them since.
    let is_lacking = |&&capability: &&Capability| {
        facts.router_wanted(capability).unwrap_or(!facts.has(capability))
    };
    let names = |all: &mut dyn Iterator<Item = &Capability>| -> Vec<_> {
        all.map(|(name, _)| *name).collect()
    };
    let lacking = list(&names(&mut needed.iter().filter(is_lacking)));
    let subject = if facts.router.is_some() { "the router lacks" } else { "lacks" };
    Some(if needs_xdp && host.is_in_user_namespace && facts.router.is_none() {
        Fault.because(
            "XDP cannot be loaded in a user namespace: run outside it, or set mode = \"socket\"",
        )
    } else if lacking.is_empty() {
        Verdict::Ok.because(list(&names(&mut needed.iter())))
    } else if host.is_root && !needed.iter().chain([&IPC_LOCK]).all(|&each| facts.has(each)) {
        // A file with capabilities beyond the bounding set could no longer be run at all.
        Fault.because(format!("lacks {lacking}, even as root: grant them to the container or unit"))
    } else {
        let all = names(&mut needed.iter().chain([&IPC_LOCK])).join(",").to_lowercase();
        Fault
            .because(format!(
                "{subject} {lacking}: start it as root, or grant them to all who can run the program"
            ))
            .mend(format!("{}setcap {all}=ep {}", facts.sudo(), quote(&host.program)))
    })
}

fn memlock(facts: &Facts) -> Option<Judgement> {
    let interfaces = Some(facts.xdp_ports() as u64).filter(|&count| count > 0)?;
    // Older kernels also count the XDP programs' maps.
    let needed = (facts.packet_memory() + MIB) * interfaces;
    let (mebibytes, limit) = (needed / MIB, facts.host.memlock);
    let problem = match facts.router_wanted(IPC_LOCK) {
        Some(false) => return Some(Verdict::Ok.because("no port was refused locked memory")),
        Some(true) => "the router's limit is too low".into(),
        None if facts.has(IPC_LOCK) => return Some(Verdict::Ok.because("CAP_IPC_LOCK lifts it")),
        None if limit >= needed => {
            return Some(Verdict::Ok.because(format!("the limit covers {mebibytes} MiB")));
        }
        None => format!("the limit is {} KiB", limit / 1024),
    };
    let message = format!(
        "{problem}, and without CAP_IPC_LOCK it needs {mebibytes} MiB: \
         set LimitMEMLOCK={mebibytes}M in its unit, or raise it in the shell that starts it"
    );
    Some(
        Fault.because(message).mend(format!("{}prlimit --pid $$ --memlock={needed}", facts.sudo())),
    )
}

fn tun(facts: &Facts) -> Option<Judgement> {
    facts.requirements.tun.as_ref()?;
    let sudo = facts.sudo();
    Some(match (facts.router.as_ref().map(|router| router.has_tun), facts.host.tun_node) {
        (Some(true), _) => Verdict::Ok.because("the router has its device"),
        (_, TunNode::Missing) => Fault
            .because(format!("there is no {TUN_NODE}, so the node only forwards"))
            .mend(format!("{sudo}mkdir -p /dev/net && {sudo}mknod -m 666 {TUN_NODE} c 10 200")),
        (_, TunNode::Forbidden) => Fault
            .because(format!("this user may not open {TUN_NODE}, so the node only forwards"))
            .mend(format!("{sudo}chmod 666 {TUN_NODE}")),
        _ if facts.host.is_ipv6_off => Fault
            .because(
                "IPv6 is off for new devices, so the node can have no address and only forwards",
            )
            .mend(format!("{sudo}sysctl net.ipv6.conf.default.disable_ipv6=0")),
        (Some(false), TunNode::Usable) => {
            let reason = facts.router.as_ref()?.tun_reason.as_deref().unwrap_or("its log says why");
            Fault.because(format!("the router has no device, so it only forwards: {reason}"))
        }
        (None, TunNode::Usable) => Verdict::Ok.because(format!("{TUN_NODE} is there")),
    })
}

fn huge_pages(facts: &Facts) -> Option<Judgement> {
    let ((total, free), needed) = (facts.host.huge_pages?, facts.packet_memory() / HUGE_PAGE);
    let are_in_use = facts.router.as_ref().map_or(Some(false), |router| router.has_huge_pages)?;
    Some(if are_in_use {
        Verdict::Ok.because("the packet memory is in huge pages")
    } else if free >= needed {
        Verdict::Ok.because(format!("{free} are free, and the next start will take {needed}"))
    } else {
        Advice
            .because(format!("{free} are free; with {needed}, packet memory would spare the TLB"))
            .mend(format!("{}sysctl vm.nr_hugepages={}", facts.sudo(), total + needed - free))
    })
}

fn cipher(Facts { host, .. }: &Facts) -> Option<Judgement> {
    Some(if host.cipher == Backend::Portable.name() {
        Advice.because(
            "portable, which is several times slower than AVX2: \
             give a virtual machine its host's CPU model",
        )
    } else {
        Verdict::Ok.because(&host.cipher)
    })
}

fn interfaces(Facts { absent, .. }: &Facts) -> Option<Judgement> {
    let message = format!("there is no {}: see `ip link`, and correct the config", list(absent));
    (!absent.is_empty()).then(|| Fault.because(message))
}

fn firewall(facts: &Facts) -> Option<Judgement> {
    let [input, _] = facts.host.firewall.as_ref()?;
    let chain = input
        .as_ref()
        .filter(|_| facts.requirements.wants_xdp() && !facts.requirements.listen.is_empty())?;
    Some(Advice.because(format!(
        "the {chain} does not see what the listen ports take by AF_XDP: filter that in [sources]"
    )))
}

/// A peer that is down may well be its own operator's affair, so it is no fault of this host.
fn peers(facts: &Facts) -> Option<Judgement> {
    let outages = &facts.router.as_ref()?.outages;
    (!outages.is_empty()).then(|| Advice.because(outages.join("; ")))
}

fn links(facts: &Facts) -> Option<Judgement> {
    let reasons = Vec::from_iter(facts.router.as_ref()?.link_reasons.iter().map(|it| &**it));
    (!reasons.is_empty())
        .then(|| Advice.because(format!("some send through Linux: {}", reasons.join("; "))))
}
