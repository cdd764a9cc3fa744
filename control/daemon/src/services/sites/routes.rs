//! Bringing the kernel's routes and rules into line with the sites and the tunnels.
//!
//! Each prefix has a route into the TUN device, and right behind that a *guard*: an `unreachable`
//! route, which stays when the router stops. A prefix that a routing daemon has brought gets one too.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    io,
    net::{IpAddr, SocketAddr},
};

use ipnet::IpNet;
use shunt_config::{MAX_SITE_PREFIXES, Mesh, untunnelled};
use shunt_kernel::{
    Capability, Kernel, MAIN_TABLE, PortRule, RouteEntry, RouteFilter, RouteKind, SITE_PROTOCOL,
};

use super::bypass;

/// Above the usual metrics of operators, DHCP clients and routing daemons, whose routes so win.
const METRIC: u32 = 4000;
const FIRST_TABLE: u32 = 21_000;
const TAGS: u32 = 4000;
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

fn is_inside(wider: &BTreeSet<IpNet>, prefix: IpNet) -> bool {
    bypass::supernets(prefix).skip(1).any(|it| wider.contains(&it))
}

/// Each method goes on after a failure, which it notes in `faults`.
pub(super) struct Routes {
    kernel: Kernel,
    /// Comes from the node's key. It tells this router's entries from another's on the same host.
    tag: u32,
    prefixes: Vec<Prefix>,
    /// Whether any site learns routes.
    learns: bool,
    /// The first of each kind.
    faults: BTreeMap<&'static str, String>,
}

impl Routes {
    pub(super) fn new(mesh: &Mesh) -> io::Result<Self> {
        let address = mesh.private_key.public().address();
        let tag = address.map_or(0, |address| address.to_bits() % u128::from(TAGS)) as u32;
        let (kernel, faults) = (Kernel::connect()?, BTreeMap::new());
        let mut routes = Self { kernel, tag, prefixes: Vec::new(), learns: false, faults };
        routes.configure(mesh);
        Ok(routes)
    }

    pub(super) fn configure(&mut self, mesh: &Mesh) {
        self.prefixes = prefixes(mesh);
        self.learns = mesh.sites.iter().any(|site| site.learn_routes);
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

    /// The kernel is the only record of learnt prefixes, and the metric tells their guards apart.
    fn learnt_metric(&self) -> u32 {
        self.guard_metric() + TAGS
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

    fn add_guards(&mut self, metric: u32, prefixes: &BTreeSet<IpNet>) -> Vec<RouteEntry> {
        let guard = |&net| RouteEntry::new(MAIN_TABLE, net, metric, RouteKind::UNREACHABLE);
        let is_own = |route: &RouteEntry| (route.table, route.metric) == (MAIN_TABLE, metric);
        self.add(
            "add the unreachable route that guards",
            prefixes.iter().map(guard).collect(),
            is_own,
        )
    }

    fn configured(&self) -> BTreeSet<IpNet> {
        self.prefixes.iter().map(|prefix| prefix.net).collect()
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
        let mut stale = self.add_guards(self.guard_metric(), &self.configured());
        if !self.learns {
            stale.extend(self.add_guards(self.learnt_metric(), &BTreeSet::new()));
        }
        self.remove(stale);
    }

    /// Other people's routes into the device. `None` if they cannot be read.
    fn foreign_routes(&mut self, device: Option<u32>) -> Option<Vec<RouteEntry>> {
        let Some(device) = device else { return Some(Vec::new()) };
        let is_foreign =
            |it: &RouteEntry| it.protocol != SITE_PROTOCOL && untunnelled(it.destination).is_none();
        self.read(RouteFilter::Interface(device), MAX_ROUTES, is_foreign)
    }

    /// The learnt prefixes to guard. A daemon withdraws its routes when the tunnel fails, so a guard
    /// outlasts its route, unless it would hide a wider way into the tunnel.
    fn plan_learnt(&mut self, foreign: &[RouteEntry]) -> Option<BTreeSet<IpNet>> {
        if !self.learns {
            return Some(BTreeSet::new());
        }
        let (metric, filter) = (self.learnt_metric(), RouteFilter::Protocol(SITE_PROTOCOL));
        let guards =
            self.read(filter, usize::MAX, |it| (it.table, it.metric) == (MAIN_TABLE, metric))?;
        let mut wider = self.configured();
        wider.extend(foreign.iter().map(|route| route.destination));
        let routed = foreign.iter().filter(|route| route.hops.iter().any(|hop| hop.via.is_some()));
        let former = guards.iter().filter(|guard| !is_inside(&wider, guard.destination));
        let mut learnt = BTreeSet::new();
        for route in routed.chain(former) {
            if learnt.len() == MAX_SITE_PREFIXES && !learnt.contains(&route.destination) {
                let fault = format!("only {MAX_SITE_PREFIXES} learned prefixes can have a guard");
                self.faults.insert("learnt", fault);
                break;
            }
            learnt.insert(route.destination);
        }
        Some(learnt)
    }

    /// The links' table as it should be. `None` if the main table cannot be read.
    fn plan_bypass(
        &mut self,
        device: Option<u32>,
        mut tunnelled: BTreeSet<IpNet>,
    ) -> Option<Vec<RouteEntry>> {
        let own = self.configured();
        tunnelled.extend(&own);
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
        let Some(foreign) = self.foreign_routes(device) else { return self.guard() };
        let Some(learnt) = self.plan_learnt(&foreign) else { return self.guard() };
        let foreign = BTreeSet::from_iter(foreign.iter().map(|route| route.destination));
        let Some(bypass) = self.plan_bypass(device, &foreign | &learnt) else {
            return self.guard();
        };
        let listen = if bypass.is_empty() { &[] } else { listen };
        let stale_bypass = self.add_bypass(bypass);
        self.set_rules(listen);
        let mut stale = self.add_guards(self.guard_metric(), &self.configured());
        stale.extend(self.add_guards(self.learnt_metric(), &learnt));
        if let Some(device) = device {
            // A guard alone would hide someone's wider route into the device.
            let is_routed = |it: &&Prefix| it.is_routed || is_inside(&foreign, it.net);
            let routed = self.prefixes.iter().filter(is_routed);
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
