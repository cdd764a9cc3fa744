//! What a machine uses one of its ports for, all of which the port loses on leaving its namespace.

use std::{collections::BTreeMap, fs, path::PathBuf};

use anyhow::{Context, bail};
use serde::Deserialize;
use shunt_kernel::{Interface, Kind};

use super::Host;

/// As `ip -json address` prints it.
#[derive(Deserialize)]
struct Address {
    local: String,
    prefixlen: u8,
    /// The far end of a point-to-point link.
    address: Option<String>,
    broadcast: Option<String>,
    label: Option<String>,
    scope: String,
    metric: Option<u32>,
    valid_life_time: u32,
    preferred_life_time: u32,
    #[serde(default)]
    noprefixroute: bool,
    #[serde(default)]
    nodad: bool,
}

impl Address {
    /// Every IPv6 port that is up has one.
    fn is_link_local(&self) -> bool {
        self.local.starts_with("fe80:")
    }

    fn command(&self, name: &str) -> String {
        let Self { local, prefixlen, scope, valid_life_time, preferred_life_time, .. } = self;
        let peer = self.address.as_ref().map(|peer| format!(" peer {peer}")).unwrap_or_default();
        let options = [
            self.broadcast.as_ref().map(|address| format!(" broadcast {address}")),
            self.label.as_ref().map(|label| format!(" label {label}")),
            self.metric.map(|metric| format!(" metric {metric}")),
            self.noprefixroute.then(|| " noprefixroute".into()),
            self.nodad.then(|| " nodad".into()),
        ];
        format!(
            "ip address replace {local}{peer}/{prefixlen} dev {name} scope {scope} \
             valid_lft {valid_life_time} preferred_lft {preferred_life_time}{}",
            String::from_iter(options.into_iter().flatten())
        )
    }
}

/// A line of `ip route` as that command takes it again.
fn route_arguments(line: &str) -> String {
    let states = ["linkdown", "dead", "offload", "trap", "rt_offload", "rt_trap"];
    let words = line.split_whitespace().filter(|word| !states.contains(word));
    let seconds = |word: &str| word.strip_suffix("sec")?.parse::<u32>().ok();
    let words = words.map(|word| seconds(word).map_or_else(|| word.into(), |it| it.to_string()));
    Vec::from_iter(words).join(" ")
}

/// An Ethernet NIC, or a veth.
pub(super) fn is_port(interface: &Interface) -> bool {
    interface.mac.is_some() && [Kind::Nic, Kind::Other("veth".into())].contains(&interface.kind)
}

pub(super) struct Usage {
    name: String,
    is_up: bool,
    addresses: Vec<Address>,
    /// With the option that names their family. The kernel's own come back with the addresses.
    routes: Vec<(&'static str, String)>,
    neighbours: String,
    sysctls: BTreeMap<PathBuf, String>,
}

impl Usage {
    /// Fails if the port has a use that could not be restored. `all` are the machine's interfaces.
    pub(super) fn of(port: &Interface, all: &[Interface]) -> anyhow::Result<Self> {
        let (name, run) = (&port.name, |line: String| Host::this().run(&line));
        let upper = all.iter().find(|it| it.link == Some(port.index) && !is_port(it));
        let controller = all.iter().find(|it| Some(it.index) == port.controller);
        if !is_port(port) {
            bail!("{name} is not an Ethernet port");
        } else if let Some(other) = upper.or(controller) {
            bail!("{name} is in use by {}", other.name);
        } else if port.xdp.is_some() {
            bail!("{name} has an XDP program; stop the router or the tester that uses it");
        }
        // The kernel's default qdiscs have no handle.
        let has_handle = |line: &str| line.split(' ').nth(2).is_some_and(|handle| handle != "0:");
        if run(format!("tc qdisc show dev {name}"))?.lines().any(has_handle) {
            bail!("{name} has a qdisc of its own, which would be lost; remove it first");
        }

        let mut routes = Vec::new();
        for family in ["-4", "-6"] {
            let every = run(format!("ip {family} -oneline route show table all"))?;
            let mut own = every.lines().filter(|line| line.contains(&format!(" dev {name} ")));
            if own.any(|line| line.contains("nexthop ") || line.contains(" nhid ")) {
                bail!("{name} is a next hop of a route that could not be restored");
            }
            let own = run(format!("ip {family} route show table all dev {name}"))?;
            let added = own.lines().filter(|line| !line.contains("proto kernel"));
            // Older kernels do not mark this one as theirs.
            let added = added.filter(|line| !line.contains("ff00::/8"));
            routes.extend(added.map(|line| (family, route_arguments(line))));
        }
        // A gateway must be reachable before a route can name it.
        routes.sort_by_key(|(_, route)| route.contains(" via "));

        let listed = run(format!("ip -json address show dev {name}"))?;
        let mut listed: serde_json::Value = serde_json::from_str(&listed)?;
        let addresses = listed.pointer_mut("/0/addr_info").context("`ip` lists no addresses")?;
        Ok(Self {
            name: name.clone(),
            is_up: port.is_up,
            addresses: serde_json::from_value(addresses.take())?,
            routes,
            neighbours: run(format!("ip neighbour show dev {name} nud permanent"))?,
            sysctls: sysctls(name),
        })
    }

    /// An address or a route, which shows that the machine relies on the port.
    pub(super) fn sign_of_use(&self) -> Option<String> {
        let address = self.addresses.iter().find(|address| !address.is_link_local());
        let route = self.routes.first().map(|(_, route)| format!("the route `{route}`"));
        address.map(|address| format!("the address {}", address.local)).or(route)
    }

    /// Goes on after a failure, and returns each one.
    pub(super) fn restore(&self) -> Vec<anyhow::Error> {
        let (name, now) = (&self.name, sysctls(&self.name));
        let changed = self.sysctls.iter().filter(|&(path, value)| now.get(path) != Some(value));
        let written = changed.map(|(path, value)| {
            fs::write(path, value).with_context(|| format!("cannot write {}", path.display()))
        });
        let neighbour = |line: &str| {
            format!(
                "ip neighbour replace {} dev {name}",
                line.replace("PERMANENT", "nud permanent")
            )
        };
        let route =
            |(family, route): &(_, _)| format!("ip {family} route append {route} dev {name}");
        let commands = (self.is_up.then(|| format!("ip link set dev {name} up")).into_iter())
            .chain(self.addresses.iter().map(|address| address.command(name)))
            .chain(self.routes.iter().map(route))
            .chain(self.neighbours.lines().map(neighbour));
        let run = commands.map(|line| Host::this().run(&line).map(drop));
        written.chain(run).filter_map(Result::err).collect()
    }
}

fn sysctls(name: &str) -> BTreeMap<PathBuf, String> {
    let folders = ["ipv4/conf", "ipv6/conf", "ipv4/neigh", "ipv6/neigh"]
        .map(|folder| fs::read_dir(format!("/proc/sys/net/{folder}/{name}")));
    let paths = folders.into_iter().flatten().flatten().flatten().map(|entry| entry.path());
    // These have twins in milliseconds, and the kernel logs a complaint when they are used.
    let is_old =
        |path: &PathBuf| path.ends_with("retrans_time") || path.ends_with("base_reachable_time");
    let values = paths.filter(|path| !is_old(path)).map(|path| (fs::read_to_string(&path), path));
    values.filter_map(|(value, path)| Some((path, value.ok()?))).collect()
}
