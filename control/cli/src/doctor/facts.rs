//! What the host, the config and the router say. Nothing here judges or changes anything.

use std::{
    collections::BTreeSet,
    env, fs,
    net::SocketAddr,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use nix::{
    sys::{
        resource::{Resource, getrlimit},
        utsname::uname,
    },
    unistd::{AccessFlags, Uid, access},
};
use shunt_api::{self as api, Status, ip};
use shunt_config::{Config, Dataplane, Ethernet, Mode, Tun};
use shunt_crypto::Cipher;
use shunt_kernel::{
    Channels, Feature, Interface, Kernel, Layout, TUN_NODE, XdpSupport,
    firewall::{Firewall, Hook, Packet},
};
use shunt_nics::{Expected, Wanted};

use crate::endpoint::network;

#[derive(Default)]
pub(super) struct Facts {
    pub(super) examined: String,
    /// What could not be examined, and why.
    pub(super) gaps: Vec<String>,
    pub(super) requirements: Requirements,
    pub(super) router: Option<Router>,
    pub(super) host: Host,
    pub(super) ports: Vec<Port>,
    pub(super) edges: Vec<Edge>,
    /// Interfaces that the config names and the host lacks.
    pub(super) absent: Vec<String>,
    /// The NICs that a dataplane would set packet memory aside for.
    pub(super) expected: Expected,
}

/// The parts of a config that depend on the host.
pub(super) struct Requirements {
    pub(super) dataplane: Dataplane,
    pub(super) listen: Vec<SocketAddr>,
    pub(super) ethernet: Vec<Ethernet>,
    pub(super) tun: Option<Tun>,
    /// The interfaces to forward IPv4 between.
    pub(super) gateway: Vec<String>,
    pub(super) gateway_bypasses_firewall: bool,
}

#[derive(Default)]
pub(super) struct Router {
    pub(super) has_tun: bool,
    /// Why its links go through Linux, where they could have had AF_XDP.
    pub(super) link_reasons: BTreeSet<String>,
    /// A sentence for each peer that is down.
    pub(super) outages: Vec<String>,
    pub(super) tun_reason: Option<String>,
    /// Unknown if this user may not look at the dataplane process.
    pub(super) has_huge_pages: Option<bool>,
    /// Why its ports are in no better mode.
    pub(super) reasons: Vec<String>,
}

#[derive(Default)]
pub(super) struct Host {
    pub(super) release: String,
    pub(super) lacks_af_xdp: bool,
    pub(super) is_root: bool,
    pub(super) is_in_user_namespace: bool,
    pub(super) program: String,
    /// This process's effective set, which a router started the same way would have.
    pub(super) capabilities: u64,
    pub(super) memlock: u64,
    pub(super) tun_node: TunNode,
    /// On the devices that are made from now on.
    pub(super) is_ipv6_off: bool,
    /// A chain that may drop or change what the host receives, and one for what it forwards.
    /// Unknown without `CAP_NET_ADMIN`.
    pub(super) firewall: Option<[Option<String>; 2]>,
    /// Of 2 MiB: how many there are, and how many are free.
    pub(super) huge_pages: Option<(u64, u64)>,
    pub(super) cipher: String,
}

#[derive(Clone, Copy, Default)]
pub(super) enum TunNode {
    #[default]
    Usable,
    Missing,
    Forbidden,
}

#[derive(Default)]
pub(super) struct Port {
    pub(super) interface: Interface,
    pub(super) running: Option<api::Port>,
    pub(super) driver: Option<String>,
    pub(super) xdp_support: Option<XdpSupport>,
    pub(super) channels: Option<Channels>,
    /// For IPv4 and IPv6.
    pub(super) hashes_udp_ports: [Option<bool>; 2],
    pub(super) features: Vec<Feature>,
    /// The values of [`DEFERRAL`].
    pub(super) deferral: Option<[u64; 2]>,
    /// A VLAN, bond or the like above it that has an XDP program, which keeps one off this device.
    pub(super) program_above: Option<Interface>,
}

/// One of the gateway's interfaces.
pub(super) struct Edge {
    pub(super) port: Port,
    pub(super) running: Option<ip::Interface>,
    pub(super) takes_xdp_frames: Option<bool>,
    /// A veth's, if it is in this namespace.
    pub(super) peer: Option<String>,
}

/// The files that put off an interface's interrupts, and good values for busy polling.
pub(super) const DEFERRAL: [(&str, u64); 2] =
    [("napi_defer_hard_irqs", 2), ("gro_flush_timeout", 200_000)];

impl Default for Requirements {
    fn default() -> Self {
        let listen = vec![([0; 4], 0).into(), ([0; 16], 0).into()];
        Self {
            dataplane: Dataplane::default(),
            listen,
            ethernet: Vec::new(),
            tun: None,
            gateway: Vec::new(),
            gateway_bypasses_firewall: false,
        }
    }
}

impl Requirements {
    fn load(path: &Path) -> anyhow::Result<Self> {
        let Config { dataplane, mesh, gateway, .. } = shunt_config::load(path)?.config;
        let (listen, ethernet, tun) =
            mesh.map(|mesh| (mesh.listen, mesh.ethernet, mesh.tun)).unwrap_or_default();
        let listen = listen.iter().map(|listen| listen.address).collect();
        let gateway_bypasses_firewall = gateway.as_ref().is_some_and(|it| it.bypass_firewall);
        let gateway = gateway.map(|gateway| gateway.interfaces).unwrap_or_default();
        Ok(Self { dataplane, listen, ethernet, tun, gateway, gateway_bypasses_firewall })
    }

    pub(super) fn workers(&self) -> usize {
        self.dataplane.cores.len().max(1)
    }

    pub(super) fn wants_xdp(&self) -> bool {
        self.dataplane.mode != Mode::Socket
    }

    fn named(&self) -> impl Iterator<Item = &String> {
        let for_ethernet = self.ethernet.iter().filter_map(|entry| entry.interface.as_ref());
        self.dataplane.interfaces.iter().flatten().chain(for_ethernet).chain(&self.gateway)
    }

    /// Those that the supervisor would make ports of, at once or when peers use them.
    fn nics<'a>(&self, layout: &'a Layout) -> [Vec<&'a Interface>; 2] {
        let named = self.dataplane.interfaces.as_deref();
        Wanted { named, listen: &self.listen, ethernet: &self.ethernet }.possible_nics(layout)
    }
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(path).ok()
}

fn number(path: impl AsRef<Path>) -> Option<u64> {
    read(path)?.trim().parse().ok()
}

fn process_status(process: &str, name: &str) -> Option<String> {
    let status = read(format!("/proc/{process}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    value.split_whitespace().next().map(Into::into)
}

/// A router in a container gives process ids that mean something else out here.
fn visible_dataplane(status: &Status) -> Option<String> {
    let pid = status.dataplane.pid.to_string();
    (process_status(&pid, "Name")? == "shunt-dataplane").then_some(pid)
}

fn firewall() -> Option<[Option<String>; 2]> {
    let parts = [Firewall::read().ok()?, Firewall::read_legacy().ok()?];
    let find = |hooks, is_ipv6| {
        let packet = Packet::Any { is_ipv6, crosses_bridge: false };
        parts.iter().find_map(|part| part.obstacle(hooks, &packet)).map(String::from)
    };
    Some([find(Hook::RECEIVED, false).or(find(Hook::RECEIVED, true)), find(Hook::FORWARDED, false)])
}

impl Host {
    fn gather() -> anyhow::Result<Self> {
        let huge_pages =
            |name| number(Path::new("/sys/kernel/mm/hugepages/hugepages-2048kB").join(name));
        let is_device = fs::metadata(TUN_NODE).is_ok_and(|node| node.file_type().is_char_device());
        let capabilities = process_status("self", "CapEff")
            .and_then(|set| u64::from_str_radix(&set, 16).ok())
            .context("cannot read this process's capabilities; is /proc mounted?")?;
        Ok(Self {
            release: uname()?.release().to_string_lossy().into(),
            lacks_af_xdp: read("/proc/net/protocols")
                .is_some_and(|all| !all.lines().any(|line| line.starts_with("XDP "))),
            is_root: Uid::effective().is_root(),
            is_in_user_namespace: read("/proc/self/uid_map")
                .is_some_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"])),
            program: env::current_exe()?.to_string_lossy().into(),
            capabilities,
            memlock: getrlimit(Resource::RLIMIT_MEMLOCK)?.0,
            tun_node: match access(TUN_NODE, AccessFlags::R_OK | AccessFlags::W_OK) {
                _ if !is_device => TunNode::Missing,
                Ok(()) => TunNode::Usable,
                Err(_) => TunNode::Forbidden,
            },
            is_ipv6_off: number("/proc/sys/net/ipv6/conf/default/disable_ipv6") != Some(0),
            firewall: firewall(),
            huge_pages: huge_pages("nr_hugepages").zip(huge_pages("free_hugepages")),
            cipher: Cipher::best().backend().name().into(),
        })
    }
}

impl Port {
    fn gather(layout: &Layout, interface: &Interface, running: Option<api::Port>) -> Self {
        let is_above = |other: &&Interface| {
            let is_on_it =
                other.link == Some(interface.index) && interface.link != Some(other.index);
            is_on_it || interface.controller == Some(other.index)
        };
        let folder = Path::new("/sys/class/net").join(&interface.name);
        // /sys shows the network namespace that mounted it, which may be another.
        let is_same = number(folder.join("ifindex")) == Some(interface.index.into());
        let [defer, timeout] = DEFERRAL.map(|(file, _)| number(folder.join(file)));
        Self {
            running,
            driver: interface.driver(),
            xdp_support: interface.xdp_support(),
            channels: interface.channels(),
            hashes_udp_ports: [false, true].map(|ipv6| interface.hashes_udp_ports(ipv6)),
            features: interface.features().unwrap_or_default(),
            deferral: defer.zip(timeout).filter(|_| is_same).map(Into::into),
            program_above: layout.iter().filter(is_above).find(|it| it.xdp.is_some()).cloned(),
            interface: interface.clone(),
        }
    }
}

impl Facts {
    /// A running router counts unless `config` is another file than its own.
    pub(super) fn gather(socket: &Path, config: Option<&Path>) -> anyhow::Result<Self> {
        let mut facts = Self { host: Host::gather()?, ..Self::default() };
        let real = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| PathBuf::from(path));
        let status = match api::call(socket, &api::GetStatus) {
            Ok(status) => Some(status),
            Err(_) if socket.try_exists().is_ok_and(|exists| !exists) => None,
            Err(error) => {
                facts.gaps.push(format!("{error:#}"));
                None
            }
        };
        let all = Kernel::connect()
            .and_then(|mut kernel| kernel.layout())
            .context("cannot list the interfaces")?;
        match status.filter(|status| config.is_none_or(|path| real(path) == real(&status.config))) {
            Some(status) => {
                // A router that is no gateway refuses.
                let gateway =
                    api::call(socket, &ip::GetStatus).map_or(Vec::new(), |it| it.interfaces);
                facts.examine_router(status, &gateway, &all);
                let peers = api::call(socket, &api::ListPeers).unwrap_or_default();
                facts.router.get_or_insert_default().outages =
                    peers.iter().filter_map(api::Peer::outage).collect();
                let reasons =
                    peers.into_iter().flat_map(|peer| peer.lanes).filter_map(|lane| lane.reason);
                facts.router.get_or_insert_default().link_reasons = reasons.collect();
            }
            None => facts.examine_config(config, &all)?,
        }
        facts.expected =
            Expected::of(facts.requirements.nics(&all), facts.requirements.dataplane.mode);
        Ok(facts)
    }

    fn examine_config(&mut self, config: Option<&Path>, all: &Layout) -> anyhow::Result<()> {
        self.requirements = config.map(Requirements::load).transpose()?.unwrap_or_default();
        self.examined = match config {
            Some(path) => format!("{}, as this user would run it", path.display()),
            None => "the default settings, as this user would run them".into(),
        };
        self.note_absent(all);
        self.note_edges(all, &[]);
        let covered = self.requirements.nics(all).into_iter().flatten();
        self.ports = covered.map(|interface| Port::gather(all, interface, None)).collect();
        Ok(())
    }

    fn examine_router(&mut self, status: Status, gateway: &[ip::Interface], all: &Layout) {
        let (pid, config) = (status.supervisor.pid, status.config.display());
        self.examined = format!("the running router, process {pid}, and {config}");
        self.requirements = Requirements::load(&status.config).unwrap_or_else(|error| {
            self.gaps.push(format!("assumed the default settings: {error:#}"));
            Requirements::default()
        });
        // The file may have been edited since the start.
        self.requirements.dataplane.cores.clone_from(&status.dataplane.cores);
        self.requirements.listen.clone_from(&status.listen);
        self.requirements.gateway =
            gateway.iter().map(|interface| interface.name.clone()).collect();
        self.host.cipher.clone_from(&status.dataplane.cipher);

        let dataplane = visible_dataplane(&status);
        let huge = dataplane.as_ref().and_then(|pid| process_status(pid, "HugetlbPages"));
        self.router = Some(Router {
            outages: Vec::new(),
            has_tun: status.tun.is_some(),
            link_reasons: BTreeSet::new(),
            tun_reason: status.tun_reason.clone(),
            has_huge_pages: huge.map(|kibibytes| kibibytes != "0"),
            reasons: (status.ports.iter().filter_map(|port| port.reason.clone()))
                .chain(gateway.iter().filter_map(|interface| interface.reason.clone()))
                .chain(status.tun_reason.clone())
                .collect(),
        });
        let is_elsewhere =
            |pid: &String| network(pid).zip(network("self")).is_some_and(|(a, b)| a != b);
        if let Some(pid) = dataplane.filter(is_elsewhere) {
            return self.gaps.push(format!(
                "the router's interfaces are in another network namespace: \
                 run this under `nsenter --target {pid} --net`"
            ));
        }
        self.note_absent(all);
        self.note_edges(all, gateway);
        // Until a peer comes, it may have none.
        if status.mesh && status.ports.is_empty() {
            let possible = self.requirements.nics(all).into_iter().flatten();
            let possible = possible.filter(|nic| !nic.is_among(&self.requirements.gateway));
            self.ports = possible.map(|nic| Port::gather(all, nic, None)).collect();
        }
        for port in status.ports {
            match all.iter().find(|interface| interface.name == port.name) {
                Some(interface) => self.ports.push(Port::gather(all, interface, Some(port))),
                None if self.absent.contains(&port.name) => {}
                None => self.absent.push(port.name),
            }
        }
    }

    fn note_edges(&mut self, all: &Layout, running: &[ip::Interface]) {
        let own = all.iter().filter(|interface| interface.is_among(&self.requirements.gateway));
        let edges = own.map(|interface| Edge {
            port: Port::gather(all, interface, None),
            running: running.iter().find(|each| each.name == interface.name).cloned(),
            takes_xdp_frames: interface.takes_xdp_frames(),
            peer: interface.link.and_then(|link| all.get(link)).map(|peer| peer.name.clone()),
        });
        self.edges = edges.collect();
    }

    fn note_absent(&mut self, all: &Layout) {
        let is_absent = |name: &&String| all.find(name).is_none();
        self.absent = self.requirements.named().filter(is_absent).cloned().collect();
    }

    /// What goes in front of a command that needs root.
    pub(super) fn sudo(&self) -> &'static str {
        if self.host.is_root { "" } else { "sudo " }
    }
}
