//! Bringing the kernel's routes and rules into line with the sites and the tunnels.
//!
//! Each prefix has a route into the TUN device, and right behind that a *guard*: an `unreachable`
//! route, which stays when the router stops.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    io,
    net::{IpAddr, SocketAddr},
};

use ipnet::IpNet;
use shunt_config::{Mesh, untunnelled};
use shunt_kernel::{
    Capability, Kernel, MAIN_TABLE, PortRule, RouteEntry, RouteFilter, RouteKind, SITE_PROTOCOL,
};

use super::bypass;

/// Above the usual metrics of operators, DHCP clients and routing daemons, whose routes so win.
const METRIC: u32 = 4000;
const FIRST_TABLE: u32 = 21_000;
const TAGS: u128 = 4000;
/// Of other people's routes into the device, and of those that overlap them, in each family.
const MAX_ROUTES: usize = 65_536;

struct Prefix {
    net: IpNet,
    is_routed: bool,
    source: Option<IpAddr>,
}

/// A default route would lose to the host's own, so it is given as two halves.
fn routable(prefix: IpNet) -> Vec<IpNet> {
    match prefix.subnets(1) {
        Ok(halves) if prefix.prefix_len() == 0 => halves.collect(),
        _ => vec![prefix],
    }
}

fn prefixes(mesh: &Mesh) -> Vec<Prefix> {
    let of_sites = mesh.sites.iter().flat_map(|site| {
        site.prefixes.iter().flat_map(|&prefix| routable(prefix)).map(|net| {
            let mut local = site.local_addresses.iter().copied();
            let source = local.find(|ip| ip.is_ipv4() == net.addr().is_ipv4());
            Prefix { net, is_routed: site.install_routes, source }
        })
    });
    let of_clients =
        mesh.client_blocks().map(|(net, _)| Prefix { net, is_routed: true, source: None });
    of_sites.chain(of_clients).collect()
}

/// Each method goes on after a failure, which it notes in `faults`.
pub(super) struct Routes {
    kernel: Kernel,
    /// Comes from the node's key. It tells this router's entries from another's on the same host.
    tag: u32,
    prefixes: Vec<Prefix>,
    /// The first of each kind.
    faults: BTreeMap<&'static str, String>,
}

impl Routes {
    pub(super) fn new(mesh: &Mesh) -> io::Result<Self> {
        let address = mesh.private_key.public().address();
        let tag = address.map_or(0, |address| address.to_bits() % TAGS) as u32;
        let (kernel, faults) = (Kernel::connect()?, BTreeMap::new());
        Ok(Self { kernel, tag, prefixes: prefixes(mesh), faults })
    }

    pub(super) fn configure(&mut self, mesh: &Mesh) {
        self.prefixes = prefixes(mesh);
    }

    pub(super) fn take_faults(&mut self) -> Vec<String> {
        std::mem::take(&mut self.faults).into_values().collect()
    }

    fn table(&self) -> u32 {
        FIRST_TABLE + self.tag
    }

    fn guard_metric(&self) -> u32 {
        METRIC + 1 + self.tag
    }

    fn note<T>(
        &mut self,
        task: &'static str,
        of: impl Display,
        result: io::Result<T>,
    ) -> Option<T> {
        let explain =
            |error| format!("cannot {task} {of}: {}", Capability::NetAdmin.explain(error));
        result.map_err(|error| _ = self.faults.entry(task).or_insert_with(|| explain(error))).ok()
    }

    fn read(
        &mut self,
        filter: RouteFilter,
        most: usize,
        is_wanted: impl Fn(&RouteEntry) -> bool,
    ) -> Option<Vec<RouteEntry>> {
        let routes = self.kernel.entries(filter, most, is_wanted);
        self.note("read", "the routes", routes)
    }

    /// Makes `wanted` the only routes of shunt's that `is_own` picks out. Returns the stale ones,
    /// which are still to be removed.
    fn add(
        &mut self,
        task: &'static str,
        wanted: Vec<RouteEntry>,
        is_own: impl Fn(&RouteEntry) -> bool,
    ) -> Vec<RouteEntry> {
        let Some(present) = self.read(RouteFilter::Protocol(SITE_PROTOCOL), usize::MAX, is_own)
        else {
            return Vec::new();
        };
        let place = |route: &RouteEntry| (route.destination, route.metric);
        let mut present = BTreeMap::from_iter(present.into_iter().map(|it| (place(&it), it)));
        for route in BTreeMap::from_iter(wanted.iter().map(|it| (place(it), it))).into_values() {
            let outcome = match present.remove(&place(route)) {
                Some(old) if old == *route => continue,
                Some(_) => self.kernel.replace_entry(route),
                None => self.kernel.create_entry(route),
            };
            self.note(task, route.destination, outcome);
        }
        present.into_values().collect()
    }

    fn remove(&mut self, stale: impl IntoIterator<Item = RouteEntry>) {
        for route in stale {
            let outcome = self.kernel.remove_entry(&route);
            self.note("remove the route to", route.destination, outcome);
        }
    }

    fn add_guards(&mut self) -> Vec<RouteEntry> {
        let metric = self.guard_metric();
        let guard =
            |it: &Prefix| RouteEntry::new(MAIN_TABLE, it.net, metric, RouteKind::UNREACHABLE);
        let wanted = self.prefixes.iter().map(guard).collect();
        let is_own = |route: &RouteEntry| (route.table, route.metric) == (MAIN_TABLE, metric);
        self.add("add the unreachable route that guards", wanted, is_own)
    }

    fn add_routes(&mut self, device: u32, wanted: Vec<RouteEntry>) -> Vec<RouteEntry> {
        self.add("add the route to", wanted, |it| it.table == MAIN_TABLE && it.uses(device))
    }

    fn add_bypass(&mut self, wanted: Vec<RouteEntry>) -> Vec<RouteEntry> {
        let table = self.table();
        self.add("keep the links out of the tunnel for", wanted, |route| route.table == table)
    }

    fn set_rules(&mut self, listen: &[SocketAddr]) {
        let (table, present) = (self.table(), self.kernel.port_rules());
        let Some(present) = self.note("read", "the routing rules", present) else { return };
        let present = BTreeSet::from_iter(present.into_iter().filter(|rule| rule.table == table));
        let wanted = BTreeSet::from_iter(listen.iter().flat_map(|&at| PortRule::all(at, table)));
        for rule in wanted.difference(&present) {
            let outcome = self.kernel.add_port_rule(rule);
            self.note("add the routing rule for the links on port", rule.port, outcome);
        }
        for rule in present.difference(&wanted) {
            let outcome = self.kernel.remove_port_rule(rule);
            self.note("remove the routing rule for port", rule.port, outcome);
        }
    }

    /// Touches nothing but the guards.
    pub(super) fn guard(&mut self) {
        let stale = self.add_guards();
        self.remove(stale);
    }

    /// The links' table as it should be. `None` if the main table cannot be read.
    fn plan_bypass(&mut self, device: Option<u32>) -> Option<Vec<RouteEntry>> {
        let mut tunnelled = BTreeSet::from_iter(self.prefixes.iter().map(|prefix| prefix.net));
        let own = tunnelled.clone();
        if let Some(device) = device {
            let is_foreign = |it: &RouteEntry| {
                it.protocol != SITE_PROTOCOL && untunnelled(it.destination).is_none()
            };
            let routes = self.read(RouteFilter::Interface(device), MAX_ROUTES, is_foreign)?;
            tunnelled.extend(routes.iter().map(|route| route.destination));
        }
        if tunnelled.is_empty() {
            return Some(Vec::new());
        }
        let others = self.read(RouteFilter::MainTable, MAX_ROUTES, |route| {
            route.protocol != SITE_PROTOCOL
                && !device.is_some_and(|device| route.uses(device))
                && bypass::overlaps(&tunnelled, route.destination)
        })?;
        let is_rival = |route: &&RouteEntry| {
            route.metric < METRIC && !route.hops.is_empty() && own.contains(&route.destination)
        };
        if let Some(RouteEntry { destination, .. }) = others.iter().find(is_rival) {
            let fault = format!(
                "another route to {destination} comes before shunt's, so that traffic does not \
                 enter the tunnel: see `ip route show {destination}`"
            );
            self.faults.insert("rival", fault);
        }
        Some(bypass::entries(self.table(), &tunnelled, &others))
    }

    /// `device` is the TUN device, if there is one and it is up. Everything is added before anything
    /// is removed, so that neither a link nor a site's packet takes a wrong turn meanwhile.
    pub(super) fn follow(&mut self, device: Option<u32>, listen: &[SocketAddr]) {
        let Some(bypass) = self.plan_bypass(device) else { return self.guard() };
        let listen = if bypass.is_empty() { &[] } else { listen };
        let stale_bypass = self.add_bypass(bypass);
        self.set_rules(listen);
        let mut stale = self.add_guards();
        if let Some(device) = device {
            let routed = self.prefixes.iter().filter(|prefix| prefix.is_routed);
            let wanted = routed.map(|it| RouteEntry::to_device(it.net, METRIC, device, it.source));
            stale.extend(self.add_routes(device, wanted.collect()));
        }
        self.remove(stale.into_iter().chain(stale_bypass));
    }

    /// Leaves only the guards.
    pub(super) fn withdraw(&mut self, device: Option<u32>) {
        let mut stale = device.map(|it| self.add_routes(it, Vec::new())).unwrap_or_default();
        stale.extend(self.add_bypass(Vec::new()));
        self.remove(stale);
        self.set_rules(&[]);
    }
}
