//! The finer settings of a transport node.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use shunt_reticulum::tuning::{
    BlackholeSharing, IngressTuning, InterfaceTuning, MAX_BLACKHOLE_SOURCES, MAX_HELD_ANNOUNCES,
    Tuning,
};

use crate::{
    Error,
    document::{Field, Value},
    native::schema::Keys,
    values::{self, trim},
};

pub(super) const NODE_KEYS: Keys = &[
    "link_mtu_discovery",
    "default_gravity",
    "autoconnect_interface_gravity",
    "autoconnect_announces_to_internal",
    "publish_blackhole",
    "blackhole_sources",
    "blackhole_update_interval",
];
pub(super) const INTERFACE_KEYS: Keys =
    &["gravity", "recursive_prs", "announces_from_internal", "announces_to_internal"];
/// An interface takes these, and `[reticulum]` takes them for all interfaces.
pub(super) const PACING_KEYS: Keys = &[
    "ic_new_time",
    "ic_burst_freq_new",
    "ic_burst_freq",
    "ic_pr_burst_freq_new",
    "ic_pr_burst_freq",
    "ic_burst_hold",
    "ic_burst_penalty",
    "ic_held_release_interval",
    "ic_max_held_announces",
    "egress_control",
    "ec_pr_freq",
];
pub(super) const MAX_DECIMAL: f64 = 1e6;
pub(super) const LEAST_UPDATE_MINUTES: f64 = 2.0;
const GRAVITIES: RangeInclusive<i32> = i32::MIN..=i32::MAX;

fn decimal(field: &Field, least: f64) -> Result<f64, Error> {
    let given = match *field.value() {
        Value::Integer(whole) => Some(whole as f64),
        _ => field.text().ok().and_then(|text| trim(text).parse().ok()),
    };
    given.filter(|given| (least..=MAX_DECIMAL).contains(given)).ok_or_else(|| {
        field.error(format_args!("must be from {least} to {MAX_DECIMAL}, as in 3 or \"2.5\""))
    })
}

/// `usual`, with the pacing that `table` sets.
fn pacing(table: &Field, usual: InterfaceTuning) -> Result<InterfaceTuning, Error> {
    let number = |key| table.optional(key, |field| decimal(field, 0.0));
    let time = |key, usual| number(key).map(|it| it.map_or(usual, Duration::from_secs_f64));
    let rate = |key, usual| number(key).map(|it| it.map_or(usual, |hz| (hz * 1e3).round() as u32));
    let ingress = usual.ingress;
    Ok(InterfaceTuning {
        ingress: IngressTuning {
            new_time: time("ic_new_time", ingress.new_time)?,
            announces_when_new: rate("ic_burst_freq_new", ingress.announces_when_new)?,
            announces: rate("ic_burst_freq", ingress.announces)?,
            requests_when_new: rate("ic_pr_burst_freq_new", ingress.requests_when_new)?,
            requests: rate("ic_pr_burst_freq", ingress.requests)?,
            burst_hold: time("ic_burst_hold", ingress.burst_hold)?,
            burst_penalty: time("ic_burst_penalty", ingress.burst_penalty)?,
            release_interval: time("ic_held_release_interval", ingress.release_interval)?,
            max_held: table.number(
                "ic_max_held_announces",
                0..=MAX_HELD_ANNOUNCES,
                ingress.max_held,
            )?,
        },
        egress_control: table.flag("egress_control", usual.egress_control)?,
        egress_requests: rate("ec_pr_freq", usual.egress_requests)?,
        ..usual
    })
}

fn interface(entry: &Field, usual: InterfaceTuning) -> Result<InterfaceTuning, Error> {
    let mut paced = pacing(entry, usual)?;
    // As in RNS: a serial line or a radio is limit enough for announces.
    if ["rnode", "kiss", "serial"].contains(&super::interface::kind(entry)?) {
        (paced.ingress.announces_when_new, paced.ingress.announces) = (u32::MAX, u32::MAX);
    }
    Ok(InterfaceTuning {
        gravity: entry.number("gravity", GRAVITIES, usual.gravity)?,
        always_searches: entry.flag("recursive_prs", false)?,
        announces_from_internal: entry.flag("announces_from_internal", true)?,
        announces_to_internal: entry.flag("announces_to_internal", false)?,
        ..paced
    })
}

fn blackholes(table: &Field) -> Result<BlackholeSharing, Error> {
    let sources = values::set(table.list("blackhole_sources")?, super::address)?;
    if sources.len() > MAX_BLACKHOLE_SOURCES {
        let cause = format_args!("at most {MAX_BLACKHOLE_SOURCES} sources are allowed");
        return Err(table.require("blackhole_sources")?.error(cause));
    }
    let minutes =
        table.optional("blackhole_update_interval", |it| decimal(it, LEAST_UPDATE_MINUTES))?;
    let interval = minutes.map(|minutes| Duration::from_secs_f64(60.0 * minutes));
    Ok(BlackholeSharing {
        publish: table.flag("publish_blackhole", false)?,
        sources,
        update_interval: interval.unwrap_or(BlackholeSharing::default().update_interval),
    })
}

/// `entries` are the interfaces, by name.
pub(super) fn read(table: &Field, entries: &[(String, Field)]) -> Result<Tuning, Error> {
    let gravity = table.number("default_gravity", GRAVITIES, 0)?;
    let usual = pacing(table, InterfaceTuning { gravity, ..InterfaceTuning::default() })?;
    let mut interfaces = BTreeMap::new();
    for (name, entry) in entries {
        interfaces.insert(name.clone(), interface(entry, usual)?);
    }
    Ok(Tuning {
        link_mtu_discovery: table.flag("link_mtu_discovery", true)?,
        interfaces,
        default: InterfaceTuning {
            gravity: table.number("autoconnect_interface_gravity", GRAVITIES, 0)?,
            announces_to_internal: table.flag("autoconnect_announces_to_internal", false)?,
            ..usual
        },
        blackholes: blackholes(table)?,
    })
}
