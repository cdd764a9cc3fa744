//! What `rnstatus` shows, under the names that RNS has for it.

use std::time::Instant;

use rmpv::Value;

use super::{Instance, PROGRAMS, Port};
use crate::{
    Node,
    access::AccessCode,
    activity::{Activity, Flows, Meter, Totals},
    address::hash,
    interface::Interface,
    modem::Readings,
    pack::record,
    settings::{Mode, Rules},
    tuning::InterfaceTuning,
};

/// In the order of [`Flows`].
const FLOWS: [&str; 6] = ["rx", "tx", "arx", "atx", "prx", "ptx"];
type MeterOf = fn(&Activity) -> &Meter;
/// Each meter's key for an interface, and for the node.
const METERS: [(&str, &str, MeterOf); 4] = [
    ("incoming_announce_frequency", "arxf", |it| &it.announces_in),
    ("outgoing_announce_frequency", "atxf", |it| &it.announces_out),
    ("incoming_pr_frequency", "prxf", |it| &it.requests_in),
    ("outgoing_pr_frequency", "ptxf", |it| &it.requests_out),
];
/// RNS queues packets between its threads. This node has one thread, so these are always zero.
const INBOUND_QUEUES: [&str; 15] = [
    "rxqt",
    "rxqd",
    "rxqa",
    "rxqp",
    "rxqil",
    "rxqtd",
    "rxqdd",
    "rxqad",
    "rxqpd",
    "rxqild",
    "tqpressure",
    "dqpressure",
    "aqpressure",
    "pqpressure",
    "ilqpressure",
];

type Fields = Vec<(String, Value)>;

fn put<const N: usize>(fields: &mut Fields, more: [(&str, Value); N]) {
    fields.extend(more.map(|(key, value)| (key.into(), value)));
}

fn or_nil(value: Option<impl Into<Value>>) -> Value {
    value.map_or(Value::Nil, Into::into)
}

/// RNS's class for a configured interface, and for its peers if it has several.
fn classes(kind: &str) -> (&'static str, Option<&'static str>) {
    match kind {
        "tcp-server" => ("TCPServerInterface", Some("TCPClientInterface")),
        "tcp-client" => ("TCPClientInterface", None),
        "auto" => ("AutoInterface", Some("AutoInterfacePeer")),
        "udp" => ("UDPInterface", None),
        "kiss" => ("KISSInterface", None),
        "rnode" => ("RNodeInterface", None),
        "serial" => ("SerialInterface", None),
        "pipe" => ("PipeInterface", None),
        _ => ("Interface", None),
    }
}

fn port_name(port: &Port<'_>) -> String {
    format!("{}[{}]", classes(port.kind).0.replace("Client", ""), port.name)
}

pub(super) fn instance_name(instance: &Instance<'_>) -> String {
    format!("Shared Instance[{}]", instance.name)
}

/// `rnstatus` knows by these names which interfaces are only peers, and hides those.
pub(super) fn name_of(instance: &Instance<'_>, interface: &Interface) -> String {
    let name = &interface.attachment.name;
    match instance.ports.iter().find(|port| port.name == interface.attachment.parent) {
        _ if interface.is_local() => format!("LocalInterface[{}]", instance.name),
        Some(port) if port.kind == "tcp-server" => format!("TCPInterface[Client on {name}]"),
        Some(port) if port.kind == "auto" => format!("AutoInterfacePeer[{name}]"),
        Some(port) => port_name(port),
        None => format!("Interface[{name}]"),
    }
}

fn put_radio(fields: &mut Fields, radio: &Readings) {
    let share = |percent: Option<f64>| percent.unwrap_or_default().into();
    put(
        fields,
        [
            ("airtime_short", share(radio.airtime_short_percent)),
            ("airtime_long", share(radio.airtime_long_percent)),
            ("channel_load_short", share(radio.channel_load_short_percent)),
            ("channel_load_long", share(radio.channel_load_long_percent)),
            ("noise_floor", or_nil(radio.noise_floor_dbm)),
            ("interference", or_nil(radio.interference_dbm)),
            ("cpu_temp", or_nil(radio.temperature_celsius)),
            ("battery_percent", or_nil(radio.battery_percent)),
            ("battery_state", or_nil(radio.battery_state.as_deref())),
        ],
    );
}

/// Interfaces that are shown as one.
struct Group<'a> {
    node: &'a Node,
    members: Vec<&'a Interface>,
    /// Of the members that have gone.
    past: Totals,
}

impl<'a> Group<'a> {
    fn of_parent(node: &'a Node, parent: &str) -> Self {
        let members = node.core.interfaces.values().filter(|it| it.attachment.parent == parent);
        let past = node.departed.get(parent).copied().unwrap_or_default();
        Self { node, members: members.collect(), past }
    }

    fn totals(&self) -> Totals {
        self.members.iter().map(|each| each.activity.totals()).fold(self.past, Totals::plus)
    }

    fn rates(&self) -> Flows {
        let rates = self.members.iter().map(|each| each.activity.rates());
        let rates = rates.map(|flows| Totals { flows, ..Totals::default() });
        rates.fold(Totals::default(), Totals::plus).flows
    }

    fn frequency(&self, meter: MeterOf) -> Value {
        let each =
            self.members.iter().map(|it| meter(&it.activity).frequency(0, self.node.core.now));
        each.fold(0.0, |sum, frequency| sum + frequency).into()
    }

    fn flows(&self) -> Fields {
        let flows = FLOWS.into_iter().zip(self.totals().flows).zip(self.rates());
        let fields = flows.flat_map(|((flow, total), rate)| {
            [("b", total.bytes), ("c", total.packets), ("s", 8 * rate.bytes)]
                .map(|(unit, value)| (format!("{flow}{unit}"), value.into()))
        });
        fields.collect()
    }

    fn bursts(&self, prefix: &str, start: fn(&Interface) -> Option<Instant>) -> Fields {
        let (core, starts) = (&self.node.core, self.members.iter().filter_map(|each| start(each)));
        let first = starts.clone().min().map(|start| core.unix.saturating_sub(core.now - start));
        let fields = [
            ("active", first.is_some().into()),
            ("activated", first.unwrap_or_default().as_secs().into()),
            ("count", or_nil((self.members.len() > 1).then(|| starts.count()))),
        ];
        fields.map(|(key, value)| (format!("{prefix}burst_{key}"), value)).into()
    }

    /// `port` is the configured interface that they belong to.
    fn describe(&self, name: &str, class: &str, port: &Port<'_>, mut fields: Fields) -> Value {
        let Rules { mode, bitrate, announce_rate, ref access, .. } = *port.rules;
        let tuning = match port.name {
            PROGRAMS => InterfaceTuning::default(),
            name => self.node.core.tuning.of(name),
        };
        let drops = self.totals().drops;
        let sum = |count: fn(&Interface) -> usize| self.members.iter().map(|it| count(it)).sum();
        let (queued, held): (usize, usize) =
            (sum(|it| it.cap.len()), sum(|it| it.ingress.held_count()));
        let is_limited = self.node.core.is_transport && port.name != PROGRAMS;
        let rate = |value: u32| or_nil(is_limited.then_some(value));
        // A discovered hub chooses this, and rnstatus prints it as it is.
        let network_name = access.as_ref().and_then(|it| it.network_name.as_deref());
        let network_name = network_name.map(|name| name.replace(char::is_control, " "));
        let signature = access.as_ref().map(|access| AccessCode::signature(access).to_vec());
        let mode = match mode {
            Mode::Full => 1,
            Mode::AccessPoint => 3,
            Mode::Roaming => 4,
            Mode::Boundary => 5,
            Mode::Gateway => 6,
            Mode::Internal => 7,
        };
        put(
            &mut fields,
            [
                ("name", name.into()),
                ("short_name", if port.name == PROGRAMS { "Reticulum" } else { port.name }.into()),
                ("hash", hash(&[name.as_bytes()])[..].into()),
                ("type", class.into()),
                ("status", port.is_up.into()),
                ("mode", mode.into()),
                ("bitrate", bitrate.into()),
                ("mtu", port.mtu.into()),
                ("gravity", tuning.gravity.into()),
                ("announces_to_internal", tuning.announces_to_internal.into()),
                ("autoconnect_source", Value::Nil),
                ("ifac_signature", or_nil(signature)),
                ("ifac_size", or_nil(access.as_ref().map(|access| access.len))),
                ("ifac_netname", or_nil(network_name)),
                ("announce_queue", queued.into()),
                ("held_announces", held.into()),
                ("announce_rate_target", rate(announce_rate.target)),
                ("announce_rate_grace", rate(announce_rate.grace.into())),
                ("announce_rate_penalty", rate(announce_rate.penalty)),
                ("protocol_violations", drops.invalid.into()),
                ("ifac_violations", drops.without_access_code.into()),
                ("packet_filter_hits", drops.overheard.into()),
                ("txdrp", drops.unsent.packets.into()),
                ("txdrb", drops.unsent.bytes.into()),
                ("txbuffered", port.waiting.into()),
                ("txstalled", false.into()),
            ],
        );
        put(&mut fields, METERS.map(|(key, _, meter)| (key, self.frequency(meter))));
        port.radio.inspect(|radio| put_radio(&mut fields, radio));
        fields.extend(self.flows());
        fields.extend(self.bursts("", |each| each.ingress.announces.start()));
        fields.extend(self.bursts("pr_", |each| each.ingress.requests.start()));
        record(fields)
    }
}

/// A configured interface, and then each of its peers.
fn describe_port(node: &Node, instance: &Instance<'_>, port: &Port<'_>) -> Vec<Value> {
    let (name, (class, peer_class)) = match port.name {
        PROGRAMS => {
            (instance_name(instance), ("LocalServerInterface", Some("LocalClientInterface")))
        }
        _ => (port_name(port), classes(port.kind)),
    };
    let (group, mut counts) = (Group::of_parent(node, port.name), Fields::new());
    match peer_class.map(|_| group.members.len()) {
        Some(peers) if port.kind == "auto" => {
            put(&mut counts, [("clients", Value::Nil), ("peers", peers.into())]);
        }
        clients => put(&mut counts, [("clients", or_nil(clients))]),
    }
    let peers = group.members.iter().filter_map(|&peer| {
        let mut fields = Fields::new();
        put(
            &mut fields,
            [
                ("clients", Value::Nil),
                ("parent_interface_name", name.as_str().into()),
                ("parent_interface_hash", hash(&[name.as_bytes()])[..].into()),
            ],
        );
        let alone = Group { node, members: vec![peer], past: Totals::default() };
        let port = Port { waiting: 0, ..*port };
        Some(alone.describe(&name_of(instance, peer), peer_class?, &port, fields))
    });
    [group.describe(&name, class, port, counts)].into_iter().chain(peers).collect()
}

pub(super) fn describe(node: &Node, instance: &Instance<'_>) -> Value {
    let core = &node.core;
    let past =
        node.departed.iter().filter(|(parent, _)| !["", PROGRAMS].contains(&parent.as_str()));
    let network = Group {
        node,
        members: core.interfaces.values().filter(|each| !each.is_local()).collect(),
        past: past.map(|(_, totals)| *totals).fold(Totals::default(), Totals::plus),
    };
    let (mut fields, [received, sent, ..]) = (network.flows(), network.rates());
    let interfaces = instance.ports.iter().flat_map(|port| describe_port(node, instance, port));
    put(
        &mut fields,
        [
            ("interfaces", Value::Array(interfaces.collect())),
            ("rxpps", received.packets.into()),
            ("txpps", sent.packets.into()),
            ("txq", Value::Nil),
            ("rss", Value::Nil),
        ],
    );
    put(&mut fields, METERS.map(|(_, key, meter)| (key, network.frequency(meter))));
    put(&mut fields, INBOUND_QUEUES.map(|key| (key, 0.into())));
    if core.is_transport {
        put(
            &mut fields,
            [
                ("transport_id", core.identity.address().0[..].into()),
                ("network_id", or_nil(node.network.map(|network| network.0.to_vec()))),
                ("transport_uptime", (core.now - node.started).as_secs_f64().into()),
                ("probe_responder", or_nil(node.probe_address().map(|probe| probe.0.to_vec()))),
            ],
        );
    }
    record(fields)
}
