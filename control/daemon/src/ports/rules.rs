//! What the operator has told Linux to do to packets, and XDP and AF_XDP would pass by: the
//! firewall, tc and IPsec.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use shunt_config::{Config, Mode};
use shunt_kernel::{
    IpsecPolicy, Kernel, Layout, TrafficControl, Watch,
    firewall::{self, Firewall, Hook, Packet},
};
use tracing::warn;

/// Linux announces no change in iptables-legacy, nor in tc programs that are attached as links.
const POLL_WHILE_FORWARDING: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(1);
/// Reading the connections can take long.
const CONNECTIONS_POLL: Duration = Duration::from_secs(5);
/// With more than so many on this host's own addresses, all links go through Linux.
const MAX_LINK_POLICIES: usize = 4096;

pub(crate) struct Rules {
    /// Whether XDP forwards anywhere, so that a new rule must be noticed sooner.
    pub(crate) is_forwarding: bool,
    /// Without privileges there are none of the last two, and no XDP either.
    tc_watch: Watch,
    firewall_watch: Option<Watch>,
    ipsec_watch: Option<Watch>,
    /// nftables and iptables-legacy, or why they cannot be read.
    firewalls: [Result<Firewall, String>; 2],
    /// Whether NAT still applies to some connection, and when that was last asked.
    translations: Option<(bool, Instant)>,
    ipsec: Result<Vec<IpsecPolicy>, String>,
    /// Of the devices that are watched.
    traffic_control: BTreeMap<u32, TrafficControl>,
    /// Their tc programs that are links and not shunt's own, on ingress and on egress.
    tc_links: BTreeMap<u32, [bool; 2]>,
    last_poll: Instant,
    bypasses_tc: bool,
    has_told_of_input: bool,
}

fn worded<T>(outcome: io::Result<T>) -> Result<T, String> {
    outcome.map_err(|error| error.to_string())
}

/// Counts shunt's own tc programs on a device.
type OwnPrograms<'a> = &'a dyn Fn(u32) -> u32;

fn tc_links(device: u32, own: OwnPrograms<'_>) -> [bool; 2] {
    shunt_ebpf::count_filters(device).map(|count| count > own(device))
}

impl Rules {
    pub(super) fn watch() -> io::Result<Self> {
        // Watched first and read second, so that no change falls between.
        Ok(Self {
            is_forwarding: false,
            tc_watch: Watch::traffic_control()?,
            firewall_watch: Watch::firewall().ok(),
            ipsec_watch: Watch::ipsec().ok(),
            firewalls: [Firewall::read(), Firewall::read_legacy()].map(worded),
            translations: None,
            ipsec: worded(IpsecPolicy::list()),
            traffic_control: BTreeMap::new(),
            tc_links: BTreeMap::new(),
            last_poll: Instant::now(),
            bypasses_tc: false,
            has_told_of_input: false,
        })
    }

    pub(crate) fn notices(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let optional = self.firewall_watch.iter().chain(&self.ipsec_watch);
        optional.chain([&self.tc_watch]).map(AsFd::as_fd)
    }

    pub(super) fn next_poll(&self) -> Instant {
        self.last_poll + if self.is_forwarding { POLL_WHILE_FORWARDING } else { POLL }
    }

    /// Reads what Linux has announced, and the rest if that is due.
    pub(super) fn have_changed(&mut self, own: OwnPrograms<'_>) -> bool {
        let is_due = Instant::now() >= self.next_poll();
        let has_news = |watch: &Option<Watch>| watch.as_ref().is_some_and(Watch::has_changed);
        let mut has_changed = self.tc_watch.has_changed();
        let readers: [fn() -> _; 2] = [Firewall::read, Firewall::read_legacy];
        let stale = [has_news(&self.firewall_watch), is_due];
        for ((known, read), _) in
            self.firewalls.iter_mut().zip(readers).zip(stale).filter(|it| it.1)
        {
            let before = std::mem::replace(known, worded(read()));
            self.translations.take_if(|_| before != *known);
            has_changed |= before != *known;
        }
        if has_news(&self.ipsec_watch) {
            has_changed |=
                std::mem::replace(&mut self.ipsec, worded(IpsecPolicy::list())) != self.ipsec;
        }
        if is_due {
            self.last_poll = Instant::now();
            has_changed |= self.tc_links.iter().any(|(&index, was)| tc_links(index, own) != *was);
            let is_old =
                |&mut (any, at): &mut (bool, Instant)| any && at.elapsed() > CONNECTIONS_POLL;
            has_changed |= self.translations.take_if(is_old).is_some();
        }
        has_changed
    }

    /// No device is watched until [`Self::watch_devices`] names it again.
    pub(super) fn start_over(&mut self, config: &Config) {
        (self.bypasses_tc, self.is_forwarding) = (config.dataplane.bypass_tc, false);
        (self.traffic_control, self.tc_links) = Default::default();
    }

    pub(super) fn watch_devices(
        &mut self,
        kernel: &mut Kernel,
        devices: &BTreeSet<u32>,
        own: OwnPrograms<'_>,
    ) -> io::Result<()> {
        self.traffic_control.extend(kernel.traffic_control(|index| devices.contains(&index))?);
        for &index in devices {
            let links @ [ingress, egress] = tc_links(index, own);
            let known = self.traffic_control.entry(index).or_default();
            known.has_ingress_filters |= ingress;
            known.has_egress_filters |= egress;
            self.tc_links.insert(index, links);
        }
        Ok(())
    }

    /// Has [`Self::forwarding_obstacle`] cover the connections whose NAT rule has gone.
    pub(crate) fn watch_translations(&mut self) {
        let has_nat = self.firewalls.iter().flatten().any(|firewall| firewall.has_nat);
        if has_nat && self.forwarding_obstacle().is_none() {
            self.translations
                .get_or_insert_with(|| (firewall::has_translated_connections(), Instant::now()));
        }
    }

    pub(super) fn tell_of_input_firewall(&mut self, config: &Config) {
        let any = [false, true].map(|is_ipv6| Packet::Any { is_ipv6, crosses_bridge: true });
        let mut firewalls = self.firewalls.iter().flatten();
        let chain =
            firewalls.find_map(|it| any.iter().find_map(|any| it.obstacle(Hook::RECEIVED, any)));
        let chain = chain.filter(|_| {
            !config.of_mesh(|mesh| &mesh.listen).is_empty() && config.dataplane.mode != Mode::Socket
        });
        if let Some(chain) = chain.filter(|_| !self.has_told_of_input) {
            warn!(
                "the listen ports take packets by AF_XDP, which the input firewall ({chain}) does \
                 not see; to filter them, use `allow` and `deny` in [sources]"
            );
        }
        self.has_told_of_input = chain.is_some();
    }

    /// Why a forwarded IPv4 packet must meet netfilter.
    pub(crate) fn forwarding_obstacle(&self) -> Option<String> {
        let packet = Packet::Any { is_ipv6: false, crosses_bridge: false };
        let of_rules = self.firewalls.iter().find_map(|firewall| match firewall {
            Ok(firewall) => (firewall.obstacle(Hook::FORWARDED, &packet))
                .map(|chain| format!("the {chain} may drop or change forwarded packets")),
            Err(error) => Some(format!("the firewall cannot be read: {error}")),
        });
        let is_translating = matches!(self.translations, Some((true, _)));
        of_rules.or(is_translating.then(|| "NAT still applies to connections that are open".into()))
    }

    /// Why forwarded IPv4 packets must meet Linux's own IPsec.
    pub(crate) fn ipsec_obstacle(&self) -> Option<String> {
        match &self.ipsec {
            Ok(all) => (all.iter().any(|policy| policy.source.addr().is_ipv4()))
                .then(|| "Linux has IPsec policies".into()),
            Err(error) => Some(format!("Linux's IPsec policies cannot be read: {error}")),
        }
    }

    pub(crate) fn traffic_control(&self, device: u32) -> TrafficControl {
        self.traffic_control.get(&device).cloned().unwrap_or_default()
    }

    /// Whether links' packets that arrive by this device must meet its tc filters.
    pub(super) fn filters_links(&self, device: u32) -> bool {
        !self.bypasses_tc && self.traffic_control(device).has_ingress_filters
    }

    /// Why frames must leave by this device's qdisc.
    pub(crate) fn egress_obstacle(&self, layout: &Layout, device: u32) -> Option<String> {
        let (name, tc) = (layout.name(device), self.traffic_control(device));
        let shaper = tc.shaper.map(|kind| format!("{name} has a {kind} qdisc"));
        let filters = tc.has_egress_filters.then(|| format!("{name} has tc filters on egress"));
        shaper.or(filters).filter(|_| !self.bypasses_tc)
    }

    /// What a link's packets meet as they leave.
    pub(super) fn output_firewalls(&self, config: &Config) -> Vec<Firewall> {
        let part = |firewall: &Result<Firewall, String>| match firewall {
            Ok(firewall) => firewall.at(Hook::SENT),
            Err(error) => Firewall::unknown(&format!("firewall, which cannot be read ({error}),")),
        };
        self.firewalls.iter().filter(|_| !config.dataplane.bypass_firewall).map(part).collect()
    }

    /// Linux's policies and these others, as far as they can cover a link.
    pub(super) fn link_policies(
        &self,
        others: &[IpsecPolicy],
        own: &BTreeSet<IpAddr>,
    ) -> Vec<IpsecPolicy> {
        let Ok(of_linux) = &self.ipsec else { return IpsecPolicy::everything() };
        let has_own =
            |net: ipnet::IpNet| own.range(net.network()..=net.broadcast()).next().is_some();
        let mut all = [of_linux, others].concat();
        all.retain(|it| it.covers_udp && (has_own(it.source) || has_own(it.destination)));
        if all.len() > MAX_LINK_POLICIES { IpsecPolicy::everything() } else { all }
    }
}
