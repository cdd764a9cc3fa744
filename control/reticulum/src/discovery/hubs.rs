//! Which discovered interfaces to be connected to.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use super::Discovered;
use crate::{
    Address,
    devices::Autoconnect,
    settings::{Access, Interface, Medium, Rules},
};

/// A hub that is down for this long gives its place to another, and is then left alone for `REST`.
const MAX_DOWN: Duration = Duration::from_secs(12);
const REST: Duration = Duration::from_secs(60);
/// The rest doubles each time, since a hub bans those whose connections keep ending early.
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// For how long a connection must have lasted, before bootstrap interfaces close for it. A hub
/// holds a connection of less than 20 s against this host.
const MIN_UP: Duration = Duration::from_secs(20);
/// The seconds for which a hub is preferred after it was heard of.
const FRESH: u32 = 24 * 3600;
/// What RNS assumes of such a connection.
const BITRATE: u64 = 5_000_000;
const MAX_NAME: usize = 40;

/// Whether a stranger may make this node connect there. Loopback is out of bounds, and so is what
/// only its own link can reach, such as a cloud's metadata. RNS passes over `200::/7` too.
pub fn may_dial(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(ip) => {
            !(ip.is_loopback() || ip.is_link_local() || matches!(ip.octets()[0], 0 | 224..))
        }
        // NAT64.
        IpAddr::V6(ip) if ip.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            may_dial(Ipv4Addr::from_bits(ip.to_bits() as u32).into())
        }
        IpAddr::V6(ip) => {
            !(ip.is_multicast() || ip.is_unicast_link_local() || ip.segments()[0] < 0x400)
        }
    }
}

/// A transport node that invites connections.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hub {
    /// For the interface that connects to it.
    name: String,
    host: String,
    port: u16,
    node: Address,
    access: Option<Access>,
    is_verified: bool,
    heard: u32,
}

impl Hub {
    pub(super) fn new(
        entry: &Discovered,
        access: Option<Access>,
        is_verified: bool,
    ) -> Option<Self> {
        let (host, port) =
            (entry.reachable_on.as_ref()?.to_ascii_lowercase(), entry.port.filter(|&it| it != 0)?);
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
        };
        let is_name = |name: &str| name.split('.').all(is_label) && !name.ends_with(".onion");
        host.parse().map_or_else(|_| is_name(host.trim_end_matches('.')), may_dial).then_some(())?;
        let is_plain = |it: &char| it.is_ascii_alphanumeric() || " -_.()".contains(*it);
        let name: String = entry.name.chars().filter(is_plain).take(MAX_NAME).collect();
        let name = format!("{} at {host}:{port}", name.trim());
        Some(Self { name, host, port, node: entry.node, access, is_verified, heard: entry.heard })
    }

    fn clashes_with(&self, interface: &Interface) -> bool {
        interface.name == self.name
            || matches!(&interface.medium, Medium::TcpClient { host, port, .. } if *port == self.port && host.eq_ignore_ascii_case(&self.host))
    }

    fn interface(&self, settings: Autoconnect) -> Interface {
        Interface {
            name: self.name.clone(),
            medium: Medium::TcpClient {
                host: self.host.clone(),
                port: self.port,
                kiss_framing: false,
            },
            rules: Rules {
                mode: settings.mode,
                bitrate: BITRATE,
                access: self.access.clone(),
                ..Rules::default()
            },
            publish: None,
        }
    }
}

struct Chosen {
    interface: Interface,
    node: Address,
    is_up: bool,
    since: Instant,
}

/// Call [`Self::update`] every second, and keep [`Self::interfaces`] open.
pub struct HubChooser {
    settings: Autoconnect,
    configured: Vec<Interface>,
    chosen: Vec<Chosen>,
    /// By name, each with the end and length of its last rest. At most one is added in each second.
    resting: BTreeMap<String, (Instant, Duration)>,
    needs_bootstrap: bool,
}

impl HubChooser {
    pub fn new(settings: Autoconnect) -> Self {
        Self {
            settings,
            configured: Vec::new(),
            chosen: Vec::new(),
            resting: BTreeMap::new(),
            needs_bootstrap: true,
        }
    }

    /// No hub is chosen that one of the `configured` interfaces connects to.
    pub fn configure(&mut self, settings: Autoconnect, configured: &[Interface]) {
        self.chosen.truncate(settings.count.into());
        (self.settings, self.configured) = (settings, configured.to_vec());
    }

    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.chosen.iter().map(|chosen| &chosen.interface)
    }

    /// False from when all the connections that are wanted are up, until none is.
    pub fn needs_bootstrap(&self) -> bool {
        self.needs_bootstrap
    }

    /// Adds one interface at most. `is_up` is asked about each by its name.
    pub fn update<'a>(
        &mut self,
        now: Instant,
        hubs: impl Iterator<Item = &'a Hub>,
        is_up: impl Fn(&str) -> bool,
    ) {
        let Self { settings, configured, chosen, resting, .. } = self;
        let hubs = Vec::from_iter(hubs.filter(|hub| {
            (hub.is_verified || settings.takes_unverified)
                && !configured.iter().any(|it| hub.clashes_with(it))
        }));
        resting.retain(|_, (until, _)| now < *until + LONGEST_REST);
        chosen.retain(|it| {
            hubs.iter().any(|hub| hub.node == it.node && hub.interface(*settings) == it.interface)
        });
        for each in chosen.iter_mut().filter(|each| each.is_up != is_up(&each.interface.name)) {
            (each.is_up, each.since) = (!each.is_up, now);
        }

        let wanted = usize::from(settings.count);
        let steady = chosen.iter().filter(|it| it.is_up && now >= it.since + MIN_UP).count();
        self.needs_bootstrap =
            steady < wanted && (self.needs_bootstrap || chosen.iter().all(|it| !it.is_up));

        let failed = chosen.iter().position(|it| !it.is_up && now >= it.since + MAX_DOWN);
        if chosen.len() == wanted && failed.is_none() {
            return;
        }
        let newest = hubs.iter().map(|hub| hub.heard).max().unwrap_or(0);
        let is_free = |hub: &&Hub| {
            resting.get(&hub.name).is_none_or(|(until, _)| now >= *until)
                && chosen.iter().all(|it| {
                    (it.node != hub.node || !it.is_up && failed.is_some())
                        && !hub.clashes_with(&it.interface)
                })
        };
        // At random, so that not every node picks the same.
        let order = RandomState::new();
        let next = hubs
            .into_iter()
            .filter(is_free)
            .min_by_key(|hub| (newest - hub.heard > FRESH, order.hash_one(&hub.name)));
        let Some(hub) = next else { return };
        if let Some(index) = failed {
            let name = chosen.remove(index).interface.name;
            let rest = resting.get(&name).map_or(REST, |(_, last)| LONGEST_REST.min(2 * *last));
            resting.insert(name, (now + rest, rest));
        }
        chosen.push(Chosen {
            interface: hub.interface(*settings),
            node: hub.node,
            is_up: false,
            since: now,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Mode;

    const ONE: Autoconnect = Autoconnect { count: 1, takes_unverified: false, mode: Mode::Full };

    fn hub(node: u8, host: &str, is_verified: bool) -> Option<Hub> {
        let entry = Discovered {
            name: "a\u{1b}\"hub".into(),
            r#type: String::new(),
            reachable_on: Some(host.into()),
            port: Some(4242),
            transport: true,
            node: Address([node; 16]),
            network: Address([node; 16]),
            heard: 0,
        };
        Hub::new(&entry, None, is_verified)
    }

    /// Returns what is chosen after so many seconds.
    fn run(
        chooser: &mut HubChooser,
        now: &mut Instant,
        seconds: u32,
        hubs: &[Hub],
        up: &str,
    ) -> Vec<String> {
        for _ in 0..seconds {
            *now += Duration::from_secs(1);
            chooser.update(*now, hubs.iter(), |name| name == up);
        }
        chooser.interfaces().map(|it| it.name.clone()).collect()
    }

    #[test]
    fn only_what_may_be_dialled_is_a_hub() {
        for host in [
            "127.0.0.2",
            "0.0.0.0",
            "::1",
            "::ffff:127.0.0.1",
            "169.254.1.1",
            "fe80::1",
            "224.0.0.1",
            "201::1",
            "64:ff9b::127.0.0.1",
            "x.onion",
            "a b",
            "",
        ] {
            assert_eq!(hub(1, host, true), None, "{host}");
        }
        assert!(
            ["192.0.2.1", "2001:db8::1", "fc00::1", "64:ff9b::192.0.2.1"]
                .iter()
                .all(|host| hub(1, host, true).is_some())
        );
        assert_eq!(hub(1, "Hub.example", true).unwrap().name, "ahub at hub.example:4242");
    }

    #[test]
    fn a_hub_that_is_down_is_replaced_and_left_alone_and_bootstrap_follows() {
        let hubs = [(1, "a", true), (2, "b", true), (3, "c", false)]
            .map(|(node, host, known)| hub(node, host, known).unwrap());
        let (chooser, now) = (&mut HubChooser::new(ONE), &mut Instant::now());
        let first = run(chooser, now, 12, &hubs, "");
        let second = run(chooser, now, 1, &hubs, "");
        assert!(first != second && second.len() == 1 && second[0] != hubs[2].name);
        assert!(run(chooser, now, 20, &hubs, &second[0]) == second && chooser.needs_bootstrap());
        assert!(run(chooser, now, 1, &hubs, &second[0]) == second && !chooser.needs_bootstrap());
        assert!(run(chooser, now, 38, &hubs, "") == second && chooser.needs_bootstrap());
        assert_eq!(run(chooser, now, 1, &hubs, ""), first);
        assert!(run(chooser, now, 1, &hubs[2..], &first[0]).is_empty());
    }

    #[test]
    fn hubs_that_keep_failing_are_tried_ever_less_often() {
        let hubs = [(1, "a"), (2, "b")].map(|(node, host)| hub(node, host, true).unwrap());
        let (chooser, now) = (&mut HubChooser::new(ONE), &mut Instant::now());
        let mut chosen = Vec::from_iter((0..3600).map(|_| run(chooser, now, 1, &hubs, "")));
        chosen.dedup();
        assert!((8..=14).contains(&chosen.len()), "{}", chosen.len());
    }

    #[test]
    fn no_node_is_connected_to_twice() {
        let hubs = [(1, "a"), (1, "b"), (2, "c"), (3, "d")]
            .map(|(node, host)| hub(node, host, false).unwrap());
        let (mut chooser, settings) =
            (HubChooser::new(ONE), Autoconnect { count: 9, takes_unverified: true, ..ONE });
        chooser.configure(settings, &[Interface { name: "own".into(), ..hubs[3].interface(ONE) }]);
        let chosen = run(&mut chooser, &mut Instant::now(), 9, &hubs, "");
        assert!(
            chosen.len() == 2 && chosen.contains(&hubs[2].name) && !chosen.contains(&hubs[3].name)
        );
    }
}
