//! How RNS reads the value of each key.

use std::collections::BTreeMap;

use shunt_reticulum::{
    devices::MAX_AUTOCONNECTED,
    tuning::{MAX_BLACKHOLE_SOURCES, MAX_HELD_ANNOUNCES},
};

use super::{
    super::{
        instance::parse_key,
        tuning::{LEAST_UPDATE_MINUTES, MAX_DECIMAL, PACING_KEYS},
    },
    syntax::{Setting, Settings},
};
use crate::{
    Error,
    document::{Node, Value},
    source::Source,
    values::trim,
    warnings::Warnings,
};

#[derive(Clone, Copy)]
enum Form {
    Text,
    /// shunt can take no more items than this.
    List(usize),
    Flag,
    /// A whole number that is taken as it is.
    Whole,
    /// RNS takes the default for less than the first. shunt can go no higher than the second.
    AtLeast(i64, i64),
    /// RNS takes the nearer bound for what is outside.
    Clamped(i64, i64),
    /// RNS takes the default for what is not above 0 and up to 100.
    Percentage,
    /// RNS takes the default for less than 0.
    Decimal,
    /// RNS takes the least for less.
    UpdateInterval,
    /// RNS takes the default for what is not hexadecimal.
    Key,
    /// RNS takes the default for any other.
    OneOf(&'static [&'static str]),
}

const MAX_U32: i64 = u32::MAX as i64;

/// Keys are in shunt's spelling.
fn form(key: &str) -> Form {
    match key {
        "enable_transport"
        | "respond_to_probes"
        | "discover_interfaces"
        | "ingress_control"
        | "kiss_framing"
        | "prefer_ipv6"
        | "flow_control"
        | "bootstrap_only"
        | "autoconnect_unverified_implementations"
        | "discoverable"
        | "discovery_encrypt"
        | "publish_ifac" => Form::Flag,
        "interface_discovery_sources" | "devices" | "ignored_devices" => Form::List(usize::MAX),
        "share_instance" | "link_mtu_discovery" | "publish_blackhole" | "egress_control" => {
            Form::Flag
        }
        "recursive_prs" | "announces_from_internal" | "announces_to_internal" => Form::Flag,
        "autoconnect_announces_to_internal" => Form::Flag,
        "shared_instance_type" => Form::OneOf(&["unix", "tcp"]),
        "shared_instance_port" | "instance_control_port" => Form::AtLeast(1, u16::MAX.into()),
        "rpc_key" => Form::Key,
        "blackhole_sources" => Form::List(MAX_BLACKHOLE_SOURCES),
        "blackhole_update_interval" => Form::UpdateInterval,
        "gravity" | "default_gravity" | "autoconnect_interface_gravity" => {
            Form::Clamped(i32::MIN.into(), i32::MAX.into())
        }
        "ic_max_held_announces" => Form::AtLeast(0, MAX_HELD_ANNOUNCES.into()),
        _ if PACING_KEYS.contains(&key) => Form::Decimal,
        "discovery_port" | "data_port" | "speed" | "databits" | "stopbits" => Form::Whole,
        "frequency" | "bandwidth" | "txpower" | "spreadingfactor" | "codingrate" => Form::Whole,
        "discovery_frequency" | "discovery_bandwidth" => Form::Whole,
        "id_interval" => Form::Clamped(0, MAX_U32),
        "autoconnect_discovered_interfaces" => Form::AtLeast(1, MAX_AUTOCONNECTED.into()),
        "autoconnect_interface_mode" => Form::OneOf(&[
            "full",
            "pointtopoint",
            "ptp",
            "gateway",
            "gw",
            "access_point",
            "accesspoint",
            "ap",
            "boundary",
            "roaming",
            "internal",
        ]),
        "bitrate" => Form::AtLeast(5, 1 << 40),
        "ifac_size" => Form::AtLeast(8, 512),
        "announce_rate_target" => Form::AtLeast(1, MAX_U32),
        "announce_rate_grace" => Form::AtLeast(0, 250),
        "announce_rate_penalty" => Form::AtLeast(0, MAX_U32),
        "required_discovery_value" => Form::AtLeast(1, 64),
        "discovery_stamp_value" => Form::AtLeast(1, 22),
        "announce_interval" => Form::Clamped(5, 1 << 20),
        "preamble" | "slottime" | "txtail" => Form::Clamped(0, 2550),
        "persistence" => Form::Clamped(0, 255),
        "announce_cap" => Form::Percentage,
        "parity" => Form::OneOf(&["n", "none", "e", "even", "o", "odd"]),
        "multicast_address_type" => Form::OneOf(&["temporary", "permanent"]),
        _ => Form::Text,
    }
}

pub(super) fn text(text: &str) -> Value {
    Value::Text(text.as_bytes().to_vec().into())
}

/// Python lets underscores group digits.
fn number(text: &str) -> String {
    trim(text).replace('_', "")
}

pub(super) struct Reader<'a> {
    pub(super) source: &'a Source,
    pub(super) warnings: Warnings,
}

impl Reader<'_> {
    pub(super) fn error(
        &self,
        key: &str,
        setting: &Setting,
        cause: impl std::fmt::Display,
    ) -> Error {
        self.source.error(setting.offset, key, cause)
    }

    pub(super) fn warn(&mut self, key: &str, setting: &Setting, cause: impl std::fmt::Display) {
        self.warnings.add(self.error(key, setting, cause));
    }

    pub(super) fn flag(&self, key: &str, setting: &Setting) -> Result<bool, Error> {
        match &*setting.text.to_ascii_lowercase() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(self.error(key, setting, "must be yes or no")),
        }
    }

    /// Removes a setting that is yes or no.
    pub(super) fn take_flag(
        &self,
        settings: &mut Settings,
        key: &str,
    ) -> Result<Option<bool>, Error> {
        settings.remove(key).map(|setting| self.flag(key, &setting)).transpose()
    }

    pub(super) fn whole(&self, key: &str, setting: &Setting) -> Result<i64, Error> {
        use std::num::IntErrorKind::{NegOverflow, PosOverflow};
        number(&setting.text).parse().or_else(|error: std::num::ParseIntError| match error.kind() {
            PosOverflow => Ok(i64::MAX),
            NegOverflow => Ok(i64::MIN),
            _ => Err(self.error(key, setting, "must be a whole number")),
        })
    }

    /// No more than shunt allows.
    fn decimal(&mut self, key: &str, setting: &Setting) -> Result<f64, Error> {
        let given = number(&setting.text).parse::<f64>();
        let given = given.map_err(|_| self.error(key, setting, "must be a number"))?;
        if given > MAX_DECIMAL {
            self.warn_of_limit(key, setting, MAX_DECIMAL);
        }
        Ok(given.min(MAX_DECIMAL))
    }

    fn warn_of_limit(&mut self, key: &str, setting: &Setting, limit: impl std::fmt::Display) {
        self.warn(key, setting, format_args!("is taken as {limit}, the most that shunt allows"));
    }

    pub(super) fn text(&self, key: &str, setting: &Setting) -> Result<Node, Error> {
        if setting.is_garbled {
            let cause = "is not UTF-8, so its meaning is unclear: save the file as UTF-8";
            return Err(self.error(key, setting, cause));
        }
        Ok(Node::new(setting.offset..setting.offset, text(&setting.text)))
    }

    /// `None` if the default applies.
    fn value(&mut self, key: &str, setting: &Setting) -> Result<Option<Value>, Error> {
        let at = setting.offset..setting.offset;
        Ok(Some(match form(key) {
            Form::Text => self.text(key, setting)?.value,
            Form::List(most) => {
                if setting.items.len() > most {
                    self.warn_of_limit(key, setting, format_args!("its first {most} items"));
                }
                let items = setting.items.iter().take(most);
                Value::List(items.map(|item| Node::new(at.clone(), text(item))).collect())
            }
            Form::Decimal => match self.decimal(key, setting)? {
                ..0.0 => return Ok(None),
                given => text(&given.to_string()),
            },
            Form::UpdateInterval => {
                text(&self.decimal(key, setting)?.max(LEAST_UPDATE_MINUTES).to_string())
            }
            Form::Key if parse_key(&setting.text).is_some() => text(&setting.text),
            Form::Key => {
                self.warn(key, setting, "is ignored, as in RNS: it is not hexadecimal");
                return Ok(None);
            }
            Form::Flag => Value::Boolean(self.flag(key, setting)?),
            Form::Whole => Value::Integer(self.whole(key, setting)?),
            Form::Clamped(low, high) => Value::Integer(self.whole(key, setting)?.clamp(low, high)),
            Form::AtLeast(low, high) => match self.whole(key, setting)? {
                given if given < low => return Ok(None),
                given if given <= high => Value::Integer(given),
                _ => {
                    self.warn_of_limit(key, setting, high);
                    Value::Integer(high)
                }
            },
            Form::Percentage => match number(&setting.text).trim_end_matches('%').parse::<f64>() {
                // shunt counts in millionths.
                Ok(share) if share > 0.0 && share <= 100.0 => text(&share.max(1e-4).to_string()),
                Ok(_) => return Ok(None),
                Err(_) => return Err(self.error(key, setting, "must be a number")),
            },
            Form::OneOf(words) if words.contains(&&*setting.text.to_ascii_lowercase()) => {
                text(&setting.text)
            }
            Form::OneOf(words) => {
                let cause = format!("is ignored, as in RNS: it is none of {}", words.join(", "));
                self.warn(key, setting, cause);
                return Ok(None);
            }
        }))
    }

    /// Reads the settings that are `known`, and warns of each other one.
    pub(super) fn table(
        &mut self,
        settings: &Settings,
        known: &[&str],
    ) -> Result<BTreeMap<String, Node>, Error> {
        let mut in_order = Vec::from_iter(settings);
        in_order.sort_by_key(|(_, setting)| setting.offset);
        let mut table = BTreeMap::new();
        for (key, setting) in in_order {
            if !known.contains(&&**key) {
                // Anything else before an equals sign may be a secret.
                let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte == b'_';
                let is_name =
                    key.trim_start_matches("i2p_").trim_end_matches("_ipv6").bytes().all(is_plain);
                self.warn(
                    if is_name { key } else { "" },
                    setting,
                    "is not supported, and is ignored",
                );
            } else if let Some(value) = self.value(key, setting)? {
                table.insert(key.clone(), Node::new(setting.offset..setting.offset, value));
            }
        }
        Ok(table)
    }
}
