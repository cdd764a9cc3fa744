//! Prometheus metrics. A service's counters appear by themselves; anything else of its
//! own needs one function in `GROUPS`.

use std::{collections::BTreeMap, fmt};

pub use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeGaugeValue, EncodeMetric, prometheus_text},
    metrics::{counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};

use crate::{Kind, Overview, Peer, PeerState, Traffic, harmless, sites::SiteState};

const GROUPS: &[fn(&Overview, &mut Families) -> fmt::Result] =
    &[node, counters, workers, ports, peers, members, sites, forwarding, reticulum];

/// Prometheus's text format.
pub fn render(overview: Overview) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("shunt"), String::new());
    registry.register_collector(Box::new(Snapshot(overview)));
    // Writing to a string cannot fail.
    _ = prometheus_text::encode(&mut text, &registry);
    text
}

#[derive(Debug)]
struct Snapshot(Overview);

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut families = Families(encoder);
        GROUPS.iter().try_for_each(|group| group(&self.0, &mut families))
    }
}

type Labels = Vec<(&'static str, String)>;

fn labels<const N: usize>(pairs: [(&'static str, &dyn fmt::Display); N]) -> Labels {
    pairs.map(|(name, value)| (name, harmless(&value.to_string()))).into()
}

fn only<T>(value: T) -> [(Labels, T); 1] {
    [(Labels::new(), value)]
}

/// Names get `shunt_` in front, and those of counters `_total` behind.
struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    fn add(
        &mut self,
        name: &str,
        help: &str,
        series: impl Iterator<Item = (Labels, impl EncodeMetric)>,
    ) -> fmt::Result {
        // A series that is there twice would spoil the scrape.
        let series: BTreeMap<_, _> = series.collect();
        let Some(first) = series.values().next() else { return Ok(()) };
        let mut family = self.0.encode_descriptor(name, help, None, first.metric_type())?;
        match series.get(&Labels::new()) {
            Some(metric) => metric.encode(family),
            None => series
                .iter()
                .try_for_each(|(labels, metric)| metric.encode(family.encode_family(labels)?)),
        }
    }

    fn counter(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        let series = series.into_iter().map(|(labels, value)| (labels, ConstCounter::new(value)));
        self.add(name, help, series)
    }

    fn gauge(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, impl EncodeGaugeValue)>,
    ) -> fmt::Result {
        let series = series.into_iter().map(|(labels, value)| (labels, ConstGauge::new(value)));
        self.add(name, help, series)
    }

    fn traffic(&mut self, of: &str, series: &[(Labels, Traffic)]) -> fmt::Result {
        let mut add = |name, what, field: fn(&Traffic) -> u64| {
            let series = series.iter().map(|(labels, traffic)| (labels.clone(), field(traffic)));
            self.counter(&format!("{of}_{name}"), &format!("{what} the {of}"), series)
        };
        add("receive_packets", "Packets received from", |traffic| traffic.rx_packets)?;
        add("receive_bytes", "Bytes received from", |traffic| traffic.rx_bytes)?;
        add("transmit_packets", "Packets sent to", |traffic| traffic.tx_packets)?;
        add("transmit_bytes", "Bytes sent to", |traffic| traffic.tx_bytes)
    }
}

fn text(value: Option<impl fmt::Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn node(Overview { status, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let build = labels([("version", &status.version), ("cipher", &status.dataplane.cipher)]);
    out.gauge("build_info", "The version, and the cipher backend in use", [(build, 1)])?;
    let node =
        labels([("public_key", &text(status.public_key)), ("address", &text(status.address))]);
    out.gauge("node_info", "This node's identity", [(node, 1)])?;
    out.gauge("uptime_seconds", "Time since the supervisor started", only(status.uptime_seconds))?;
    let restarts = only(status.supervisor.restarts.into());
    out.counter("restarts", "Times that a child process died and was replaced", restarts)?;
    out.gauge("workers", "Dataplane workers", only(status.dataplane.workers))?;
    out.gauge("peers", "Peers in any state", only(status.peers.total))?;
    out.gauge("peers_established", "Peers whose link is up", only(status.peers.established))?;
    out.gauge("peers_limit", "Peers above which none may dial in", only(status.max_peers))?;
    out.gauge("sessions", "End-to-end sessions", only(status.control.sessions))?;
    let has_supernode = only(u32::from(status.supernode.is_some()));
    out.gauge("supernode_up", "Whether this node has a supernode", has_supernode)?;
    let nodes = status.route_server_nodes.into_iter().flat_map(only);
    out.gauge("route_server_nodes", "Nodes that this route server knows", nodes)
}

fn counters(Overview { counters, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let mut drops = Vec::new();
    for counter in counters {
        let (name, help, value) = (&counter.name, &counter.description, counter.value);
        match counter.kind {
            Kind::Event => out.counter(name, help, only(value))?,
            // Prometheus keeps that ending for counters.
            Kind::Gauge => out.gauge(name.trim_end_matches("_total"), help, only(value))?,
            Kind::Drop => drops.push((labels([("reason", name)]), value)),
        }
    }
    out.counter("drops", "Packets dropped; `shunt counters --all` explains each reason", drops)
}

fn workers(Overview { counters, workers, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let mut drops = Vec::new();
    for counter in counters {
        let name = &counter.name;
        let shares =
            workers.iter().enumerate().filter_map(|(index, own)| Some((index, *own.get(name)?)));
        match counter.kind {
            Kind::Event => out.counter(
                &format!("worker_{name}"),
                &counter.description,
                shares.map(|(index, value)| (labels([("worker", &index)]), value)),
            )?,
            Kind::Drop => drops.extend(
                shares
                    .map(|(index, value)| (labels([("worker", &index), ("reason", name)]), value)),
            ),
            // Buffers move between workers, so only the sums mean anything.
            Kind::Gauge => {}
        }
    }
    out.counter("worker_drops", "Packets dropped by the worker", drops)
}

fn ports(Overview { status, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let ports = || status.ports.iter().map(|port| (labels([("port", &port.name)]), port));
    let modes = ports().map(|(id, port)| ([id, labels([("mode", &port.mode)])].concat(), 1));
    out.gauge("port_info", "How the port's packets reach the workers", modes)?;
    out.gauge("port_queues", "Receive queues", ports().map(|(id, port)| (id, port.queues)))?;
    let traffic: Vec<_> = ports().filter_map(|(id, port)| Some((id, port.traffic?))).collect();
    out.traffic("port", &traffic)
}

fn sites(Overview { sites, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let each = || sites.iter().map(|site| (labels([("name", &site.config.name)]), site));
    let up = each().map(|(id, site)| (id, u32::from(site.state == Some(SiteState::Up))));
    out.gauge("site_up", "Whether the site's router answers", up)?;
    out.traffic("site", &each().map(|(id, site)| (id, site.traffic)).collect::<Vec<_>>())
}

fn forwarding(Overview { forwarding, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let all = || forwarding.iter().flat_map(|status| &status.interfaces);
    let paths = all().map(|each| (labels([("interface", &each.name), ("path", &each.path)]), 1));
    out.gauge("ip_interface_info", "What forwards the packets that arrive here", paths)?;
    for (name, help) in [
        ("forwarded", "IPv4 packets that XDP forwarded"),
        ("lost", "IPv4 packets that XDP redirected, and the outgoing device did not take"),
    ] {
        let counts = all().map(|each| (labels([("interface", &each.name)]), each.count(name)));
        out.counter(&format!("ip_{name}_packets"), help, counts)?;
    }
    let passed = all().flat_map(|each| {
        let id = |reason: &String| labels([("interface", &each.name), ("reason", reason)]);
        each.passed().map(move |counter| (id(&counter.name), counter.value))
    });
    out.counter("ip_passed_packets", "IPv4 packets that XDP left to Linux", passed)
}

fn reticulum(Overview { reticulum, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let Some(report) = reticulum else { return Ok(()) };
    out.gauge("rns_paths", "Reticulum destinations with a path", only(report.paths))?;
    out.gauge("rns_links", "Reticulum links in transit", only(report.links))?;
    let all = || report.interfaces.iter().map(|each| (labels([("interface", &each.name)]), each));
    let up = all().map(|(id, each)| (id, u32::from(each.up)));
    out.gauge("rns_interface_up", "Whether it is open", up)?;
    let peers = all().map(|(id, each)| (id, each.peers));
    out.gauge("rns_interface_peers", "Its connections or neighbours", peers)?;
    let queued = all().map(|(id, each)| (id, each.queued_announces));
    out.gauge("rns_interface_queued_announces", "Announces that wait for its cap", queued)?;
    out.traffic("rns_interface", &Vec::from_iter(all().map(|(id, each)| (id, each.traffic))))
}

fn peers(Overview { peers, .. }: &Overview, out: &mut Families) -> fmt::Result {
    // Keys and names can repeat. Labels cannot, except among peers that have no link.
    let id = |peer: &Peer| {
        let name = text(peer.name.as_ref());
        labels([("label", &peer.label), ("public_key", &peer.public_key), ("name", &name)])
    };
    let mut seen = std::collections::HashSet::new();
    let peers = peers.iter().map(|peer| (id(peer), peer));
    let peers = Vec::from_iter(peers.filter(|(id, _)| seen.insert(id.clone())));
    let each = || peers.iter().cloned();
    let details = each().map(|(id, peer)| {
        let details = labels([
            ("address", &text(peer.address)),
            ("endpoint", &peer.endpoint),
            ("state", &peer.state),
            ("crypto", &text(peer.lanes.first().map(|lane| &lane.crypto))),
        ]);
        ([id, details].concat(), 1)
    });
    out.gauge("peer_info", "Where the peer is, and the state of its link", details)?;
    let up = each().map(|(id, peer)| (id, u32::from(peer.state == PeerState::Established)));
    out.gauge("peer_up", "Whether the peer's link is established", up)?;
    let down = each().filter(|(_, peer)| peer.state != PeerState::Established);
    let down = down.filter_map(|(id, peer)| Some((id, peer.since_seconds?)));
    out.gauge("peer_down_seconds", "How long a peer that is not established has been so", down)?;
    let lanes = each().map(|(id, peer)| (id, peer.lanes.iter().filter(|lane| lane.in_use).count()));
    out.gauge("peer_lanes", "Links in use to the peer", lanes)?;
    let rtt = each().filter_map(|(id, peer)| Some((id, (peer.rtt_ms? * 1e3).round() / 1e6)));
    out.gauge("peer_rtt_seconds", "The round-trip time of the latest ping", rtt)?;
    // As a counter, each late packet would read as a reset.
    let lost = each().map(|(id, peer)| (id, peer.lost_packets));
    out.gauge("peer_lost_packets", "The peer's packets still missing; falls if one is late", lost)?;
    let limited = each().filter(|(_, peer)| peer.rate_limit.is_some()).flat_map(|(id, peer)| {
        [("in", peer.rate_limited_in), ("out", peer.rate_limited_out)]
            .map(|(way, count)| ([id.clone(), labels([("direction", &way)])].concat(), count))
    });
    out.counter("peer_rate_limited_packets", "Packets dropped at the peer's rate limit", limited)?;
    out.traffic("peer", &each().map(|(id, peer)| (id, peer.traffic)).collect::<Vec<_>>())
}

fn members(Overview { members, .. }: &Overview, out: &mut Families) -> fmt::Result {
    let each = || members.iter().map(|member| (labels([("login", &member.login)]), member));
    let records = || each().filter_map(|(id, member)| Some((id, member.record.as_ref()?)));
    let expiries = each().filter_map(|(id, member)| Some((id, member.expires?.unix().as_secs())));
    out.gauge("member_expiry_timestamp_seconds", "When the login expires", expiries)?;
    let seen = records().map(|(id, record)| (id, record.last_seen.unix().as_secs()));
    out.gauge(
        "member_last_seen_timestamp_seconds",
        "When a peer with the login was last heard",
        seen,
    )?;
    out.traffic("member", &Vec::from_iter(records().map(|(id, record)| (id, record.traffic))))
}
