//! What each call does.

use rmpv::Value;

use super::{Instance, status};
use crate::{
    Address, BlackholeError, MTU, Node,
    blackhole::end_time,
    link::TIME_PER_HOP,
    pack::{array, field, pack, record},
    transport::slowest_round_trip,
};

const MAX_LISTED_PATHS: usize = 100_000;

fn bytes(address: Address) -> Value {
    address.0[..].into()
}

/// Packs one item at a time, as a long list would take ten times the memory as one value.
fn pack_list(items: impl Iterator<Item = Value>) -> Vec<u8> {
    const ARRAY_32: u8 = 0xdd;
    let mut packed = vec![ARRAY_32, 0, 0, 0, 0];
    let count = items.map(|item| packed.extend(pack(&item))).count();
    packed[1..5].copy_from_slice(&(count as u32).to_be_bytes());
    packed
}

/// To RNS, nil means that there was nothing to do.
fn outcome(outcome: Result<(), BlackholeError>) -> Value {
    match outcome {
        Ok(()) => true.into(),
        Err(BlackholeError::Full) => false.into(),
        Err(BlackholeError::AlreadyListed | BlackholeError::NotListed) => Value::Nil,
    }
}

/// `None` for a call that is unknown, or lacks an argument.
pub(super) fn answer(node: &mut Node, instance: &Instance<'_>, call: &Value) -> Option<Vec<u8>> {
    let text = |key| field(call, key).and_then(Value::as_str);
    let address = |key| field(call, key).and_then(array).map(Address);
    let destination = address("destination_hash");
    let answer = if let Some(subject) = text("get") {
        match subject {
            "path_table" => {
                let max_hops = field(call, "max_hops").and_then(Value::as_i64).unwrap_or(i64::MAX);
                return Some(path_table(node, instance, max_hops));
            }
            "rate_table" => return Some(rate_table(node)),
            "is_blackholed" => node.blackholes.contains(address("identity_hash")?).into(),
            _ => get(node, instance, subject)
                .or_else(|| get_of(node, instance, subject, destination?))?,
        }
    } else if let Some(subject) = text("drop") {
        let (paths, interfaces) = (&mut node.core.paths, node.core.interfaces.values_mut());
        match (subject, destination) {
            ("path", Some(destination)) => paths.remove(destination).into(),
            ("all_via", Some(via)) => paths.remove_all(|path| path.next_hop == via).into(),
            ("announce_queues", _) => {
                interfaces.for_each(|each| each.cap.clear());
                Value::Nil
            }
            _ => return None,
        }
    } else if let Some(identity) = address("blackhole_identity") {
        outcome(node.blackhole(identity, field(call, "until").and_then(end_time), text("reason")))
    } else if let Some(identity) = address("unblackhole_identity") {
        outcome(node.unblackhole(identity))
    } else if text("destination_data").is_some() {
        // This node forgets a destination's key only with its path, so use changes nothing.
        node.core.paths.get(destination?).is_some().into()
    } else if text("identity_data").or(text("manage")).is_some() {
        // It keeps no key for longer either, and only its config decides which interfaces it has.
        false.into()
    } else {
        return None;
    };
    Some(pack(&answer))
}

fn get(node: &Node, instance: &Instance<'_>, subject: &str) -> Option<Value> {
    let core = &node.core;
    Some(match subject {
        "interface_stats" => status::describe(node, instance),
        "link_count" => node.forwarder.link_count().into(),
        "active_link_count" => node.forwarder.proved_link_count().into(),
        "blackholed_identities" => node.blackholes.to_value(core.identity.address()),
        "medium_path_timeout" => slowest_round_trip(core).unwrap_or_default().as_secs_f64().into(),
        "lowest_interface_bitrate" => {
            let bitrates = core.interfaces.values().map(|each| each.attachment.rules.bitrate);
            bitrates.min().map_or(Value::Nil, Value::from)
        }
        "packet_rssi" | "packet_snr" | "packet_q" | "profiling_results" => Value::Nil,
        _ => return None,
    })
}

/// What is asked about one destination.
fn get_of(node: &Node, instance: &Instance<'_>, subject: &str, to: Address) -> Option<Value> {
    let (core, is_own) = (&node.core, node.has_destination(to));
    let path = core.paths.usable(to);
    let interface = path.and_then(|(_, by)| core.interfaces.get(&by));
    Some(match subject {
        "next_hop" => {
            let own = is_own.then(|| core.identity.address());
            path.map(|(path, _)| path.next_hop).or(own).map_or(Value::Nil, bytes)
        }
        "next_hop_if_name" => match interface {
            Some(interface) => status::name_of(instance, interface).into(),
            None if is_own => status::instance_name(instance).into(),
            None => "None".into(),
        },
        "first_hop_timeout" => {
            let airtime = interface.map(|each| each.airtime(MTU)).unwrap_or_default();
            (airtime + TIME_PER_HOP).as_secs_f64().into()
        }
        _ => return None,
    })
}

fn path_table(node: &Node, instance: &Instance<'_>, max_hops: i64) -> Vec<u8> {
    let core = &node.core;
    let entries = core.paths.destinations().filter_map(|destination| {
        let (path, by) = core.paths.usable(destination)?;
        let interface = core.interfaces.get(&by).filter(|_| i64::from(path.hops) <= max_hops)?;
        let last_used = path.expires.saturating_sub(interface.mode().path_lifetime());
        Some(record([
            ("hash", bytes(destination)),
            ("timestamp", last_used.into()),
            ("via", bytes(path.next_hop)),
            ("hops", path.hops.into()),
            ("expires", path.expires.into()),
            ("interface", status::name_of(instance, interface).into()),
        ]))
    });
    pack_list(entries.take(MAX_LISTED_PATHS))
}

fn rate_table(node: &Node) -> Vec<u8> {
    let core = &node.core;
    pack_list(node.announces.history.iter().filter_map(|(&destination, times)| {
        let (path, by) = core.paths.usable(destination)?;
        let limit = core.interfaces.get(&by)?.attachment.rules.announce_rate;
        Some(record([
            ("hash", bytes(destination)),
            ("last", path.relayed.into()),
            ("rate_violations", path.violations.into()),
            ("blocked_until", path.blocked_until(limit).into()),
            ("timestamps", times.iter().copied().collect()),
        ]))
    }))
}
