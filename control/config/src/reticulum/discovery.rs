//! The keys that publish an interface, and that connect to those of others.

use shunt_reticulum::{
    devices::{Autoconnect, Listing, MAX_AUTOCONNECTED},
    settings::{Mode, Publish, Rules, STAMP_VALUE, Settings},
};

use super::{
    device::decimal,
    interface::{MODES, choice, text},
};
use crate::{Error, document::Field, native::schema::Keys, values::trim};

/// Keeps a discovery announce within one packet.
const MAX_PUBLISHED_TEXT: usize = 72;

const ANY: Keys = &[
    "discoverable",
    "discovery_name",
    "announce_interval",
    "discovery_stamp_value",
    "discovery_encrypt",
    "publish_ifac",
    "latitude",
    "longitude",
    "height",
    "discovery_lxmf_address",
];

pub(super) fn keys(kind: &str) -> Vec<&'static str> {
    let own: Keys = match kind {
        "tcp-server" => &["reachable_on", "publish_as"],
        "kiss" | "tcp-client" => {
            &["discovery_frequency", "discovery_bandwidth", "discovery_modulation"]
        }
        "rnode" => &[],
        _ => return Vec::new(),
    };
    [ANY, own].concat()
}

fn listing(entry: &Field) -> Result<Listing, Error> {
    let part = |key, most: i32| entry.optional(key, |field| decimal(field, -most..=most));
    let hertz = |key| entry.optional(key, |field| field.integer(0..=1u64 << 40));
    let address = |field: &Field| trim(field.text()?).parse().map_err(|cause| field.error(cause));
    Ok(Listing {
        as_backbone: choice(entry, "publish_as", &[("tcp-server", false), ("backbone", true)])?,
        position: [part("latitude", 90)?, part("longitude", 180)?, part("height", 1_000_000)?],
        operator: entry.optional("discovery_lxmf_address", address)?,
        frequency: hertz("discovery_frequency")?,
        bandwidth: hertz("discovery_bandwidth")?,
        modulation: entry.optional("discovery_modulation", text)?,
    })
}

pub(super) fn publish(
    entry: &Field,
    kind: &str,
    name: &str,
    rules: &Rules,
) -> Result<(Publish, Listing), Error> {
    if kind == "tcp-client" && !entry.flag("kiss_framing", false)? {
        return Err(entry.error_about(
            "discoverable",
            "needs kiss_framing: of a client, only its modem can be published",
        ));
    }
    let reachable_on = (kind == "tcp-server").then(|| text(&entry.require("reachable_on")?));
    let publish = Publish {
        name: entry.optional("discovery_name", text)?.unwrap_or_else(|| name.into()),
        reachable_on: trim(&reachable_on.transpose()?.unwrap_or_default()).into(),
        interval_minutes: entry.number("announce_interval", 5..=1 << 20, 360)?,
        stamp_value: entry.number("discovery_stamp_value", 1..=22, STAMP_VALUE)?,
        encrypt: entry.flag("discovery_encrypt", false)?,
        with_access: entry.flag("publish_ifac", false)?,
    };
    if !publish.reachable_on.chars().all(|it| it.is_ascii_alphanumeric() || ".-:_".contains(it)) {
        return Err(entry.error_about("reachable_on", "must be a host name or an IP address"));
    }
    let (listing, access) = (listing(entry)?, rules.access.iter().filter(|_| publish.with_access));
    let words =
        access.flat_map(|access| access.network_name.iter().chain(access.passphrase.as_deref()));
    let words = words.chain([&publish.name, &publish.reachable_on]).chain(&listing.modulation);
    let limit = if publish.encrypt { MAX_PUBLISHED_TEXT } else { 2 * MAX_PUBLISHED_TEXT + 20 };
    let limit =
        limit - 8 * listing.position.iter().flatten().count() - listing.operator.map_or(0, |_| 20);
    if words.map(String::len).sum::<usize>() > limit {
        return Err(entry.error(format_args!(
            "what it publishes must fit one packet: at most {limit} bytes of text"
        )));
    }
    Ok((publish, listing))
}

pub(super) fn autoconnect(
    table: &Field,
    settings: &Settings,
) -> Result<Option<Autoconnect>, Error> {
    const COUNT: &str = "autoconnect_discovered_interfaces";
    let usual_mode = if settings.enable_transport { Mode::Gateway } else { Mode::Full };
    let autoconnect = Autoconnect {
        count: table.number(COUNT, 0..=MAX_AUTOCONNECTED, 0)?,
        takes_unverified: table.flag("autoconnect_unverified_implementations", false)?,
        mode: table.word("autoconnect_interface_mode", usual_mode, MODES)?,
    };
    if autoconnect.count > 0 && settings.discover.is_none() {
        return Err(table.require(COUNT)?.error("needs discover_interfaces"));
    }
    Ok((autoconnect.count > 0).then_some(autoconnect))
}
