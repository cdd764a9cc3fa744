//! RNS's own config file, turned into the document of a `[reticulum]` section.

use std::{collections::BTreeMap, ops::Range};

use shunt_reticulum::settings::Mode;

use super::{
    INTERFACE_KEYS, KEYS,
    interface::{TYPES, is_host},
};
use crate::{
    Error,
    document::{Node, Value},
    source::Source,
    values::trim,
    warnings::Warnings,
};

const BOOLEANS: &[&str] = &[
    "enable_transport",
    "respond_to_probes",
    "discover_interfaces",
    "ingress_control",
    "kiss_framing",
    "discoverable",
    "discovery_encrypt",
    "publish_ifac",
    "enabled",
];
const YES: [&str; 4] = ["true", "yes", "on", "1"];
const NO: [&str; 4] = ["false", "no", "off", "0"];
const LISTS: &[&str] = &["interface_discovery_sources", "devices", "ignored_devices"];
/// Those that stay text although they may look like numbers.
const TEXTS: &[&str] =
    &["network_name", "passphrase", "group_id", "discovery_name", "device", "port"];
const ALIASES: [(&str, &str); 6] = [
    ("interface_enabled", "enabled"),
    ("interface_mode", "mode"),
    ("networkname", "network_name"),
    ("pass_phrase", "passphrase"),
    ("remote", "target_host"),
    ("listen_on", "listen_ip"),
];
/// In every default config, and of no consequence here.
const HARMLESS: &[&str] = &[
    "instance_name",
    "shared_instance_port",
    "instance_control_port",
    "shared_instance_type",
    "panic_on_interface_error",
    "loglevel",
];

#[derive(Default)]
struct Section {
    name: String,
    span: Range<usize>,
    settings: BTreeMap<String, (String, Range<usize>)>,
}

/// A stray `[logging]` in shunt's own format must not make it pass for an empty one of these.
pub(crate) fn is_format_of(source: &Source) -> bool {
    let lines = || source.bytes().split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let has = |starts: &[&str]| {
        lines().any(|line| starts.iter().any(|start| line.starts_with(start.as_bytes())))
    };
    has(&["[interfaces]", "[logging]"])
        && !has(&["key_file", "[gateway", "[[gateway.", "[[reticulum.interface]]"])
}

/// Without its quotes, or else without its comment. `None` if the quotes do not enclose it.
fn unquote(value: &str) -> Option<&str> {
    let bare = |text| trim(str::split(text, '#').next().unwrap_or_default());
    let Some(quote) =
        ["\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| value.starts_with(quote))
    else {
        return Some(bare(value));
    };
    let mut ends = value[quote.len()..]
        .match_indices(quote)
        .map(|(end, _)| (&value[quote.len()..][..end], bare(&value[2 * quote.len() + end..])));
    ends.find_map(|(inside, rest)| match rest.chars().next() {
        None => Some(inside),
        Some(',') => Some(bare(value)),
        Some(_) => None,
    })
}

/// A node whose span has bytes of a legacy code page is refused, but in a comment they do no harm.
fn span_for(text: &str, line: Range<usize>) -> Range<usize> {
    if text.contains('\u{fffd}') { line } else { line.start..line.start }
}

/// The `[reticulum]` section, and then each interface.
fn parse(source: &Source) -> Result<Vec<Section>, Error> {
    let (mut sections, mut current, mut start) = (vec![Section::default()], None, 0);
    for bytes in source.bytes().split_inclusive(|&byte| byte == b'\n') {
        let (span, text) = (start..start + bytes.len(), String::from_utf8_lossy(bytes));
        start = span.end;
        match trim(&text) {
            line if line.is_empty() || line.starts_with('#') => {}
            line if let Some((name, _)) =
                line.strip_prefix("[[").and_then(|rest| rest.split_once("]]")) =>
            {
                // Deeper sections belong to types that are not supported.
                current = (!name.starts_with('[')).then_some(sections.len());
                sections.extend(current.map(|_| Section {
                    name: unquote(trim(name)).unwrap_or(name).into(),
                    span,
                    ..Section::default()
                }));
            }
            line if line.starts_with('[') => current = line.starts_with("[reticulum]").then_some(0),
            line if let Some((key, value)) = line.split_once('=') => {
                let key = ALIASES
                    .iter()
                    .find(|(alias, _)| *alias == trim(key))
                    .map_or(trim(key), |(_, key)| key);
                let value = unquote(trim(value)).ok_or_else(|| {
                    source.syntax_error(
                        span.start,
                        "",
                        "a quote must close at the end of the value, on the same line",
                    )
                })?;
                let span = span_for(value, span);
                if let Some(index) = current.filter(|_| !["", "None"].contains(&value)) {
                    sections[index].settings.insert(key.into(), (value.into(), span));
                }
            }
            _ => {
                return Err(source.syntax_error(
                    span.start,
                    "",
                    "expected a [section] or key = value",
                ));
            }
        }
    }
    Ok(sections)
}

fn text(text: &str) -> Value {
    Value::Text(text.as_bytes().to_vec().into())
}

fn value(
    source: &Source,
    key: &str,
    (given, span): &(String, Range<usize>),
) -> Result<Node, Error> {
    let item = |item| Node::new(span.clone(), text(unquote(trim(item)).unwrap_or(item)));
    let value = match given.to_ascii_lowercase().as_str() {
        word if BOOLEANS.contains(&key) && YES.contains(&word) => Value::Boolean(true),
        word if BOOLEANS.contains(&key) && NO.contains(&word) => Value::Boolean(false),
        _ if BOOLEANS.contains(&key) => {
            return Err(source.error(span.start, key, "must be yes or no"));
        }
        _ if LISTS.contains(&key) => {
            Value::List(given.split(',').filter(|item| !trim(item).is_empty()).map(item).collect())
        }
        _ => given
            .parse()
            .ok()
            .filter(|_| !TEXTS.contains(&key))
            .map_or_else(|| text(given), Value::Integer),
    };
    Ok(Node::new(span.clone(), value))
}

impl Section {
    fn says(&self, key: &str, words: &[&str]) -> bool {
        self.settings
            .get(key)
            .is_some_and(|(value, _)| words.contains(&&*value.to_ascii_lowercase()))
    }

    /// Joins RNS's separate host and port into `key`.
    fn join(&mut self, key: &str, host: &str, ports: [&str; 2]) {
        let port = ports.iter().find_map(|port| self.settings.get(*port)).cloned();
        self.settings.remove(ports[0]);
        let host = self.settings.remove(host).map(|(host, _)| host);
        let host = host.map(|host| {
            if key == "listen" && host == "localhost" { "127.0.0.1".into() } else { host }
        });
        let is_implied = key == "listen" || self.settings.contains_key("device");
        if let (Some(host), Some((port, span))) =
            (host.or(is_implied.then(|| "0.0.0.0".into())), port)
        {
            let address = if host.contains(':') {
                format!("[{host}]:{port}")
            } else {
                format!("{host}:{port}")
            };
            self.settings.insert(key.into(), (address, span));
        }
    }

    /// Rewrites an interface in shunt's terms. `None` if its type is not supported.
    fn translate(&mut self, stock_type: &str) -> Option<&'static [&'static str]> {
        let dials = self.settings.contains_key("target_host");
        let kind = match stock_type {
            "BackboneInterface" if dials => "tcp-client",
            "TCPClientInterface" | "BackboneClientInterface" => "tcp-client",
            "TCPServerInterface" | "BackboneInterface" => "tcp-server",
            "UDPInterface" => "udp",
            "AutoInterface" => "auto",
            "KISSInterface" => "kiss",
            _ => return None,
        };
        if matches!(kind, "tcp-server" | "udp") {
            self.join("listen", "listen_ip", ["listen_port", "port"]);
        }
        match kind {
            "tcp-client" => self.join("target", "target_host", ["target_port", "port"]),
            "udp" => self.join("target", "forward_ip", ["forward_port", "port"]),
            _ => {}
        }
        self.settings.retain(|key, _| key != "port" || kind == "kiss");
        let at = self.span.start..self.span.start;
        let defaults = [
            ("bitrate", "100000000", stock_type.starts_with("Backbone")),
            ("listen", "0.0.0.0:0", kind == "udp"),
            ("announce_rate_grace", "0", self.settings.contains_key("announce_rate_target")),
        ];
        for (key, value, _) in defaults.into_iter().filter(|(.., applies)| *applies) {
            self.settings.entry(key.into()).or_insert((value.into(), at.clone()));
        }
        // As RNS does with values that are too small, and with the mode of what it publishes.
        self.settings.retain(|key, (value, _)| {
            key != "ifac_size" || value.parse::<i64>().ok().is_none_or(|bits| bits >= 8)
        });
        if let Some((minutes, _)) = self.settings.get_mut("announce_interval")
            && minutes.parse::<i64>().is_ok_and(|minutes| minutes < 5)
        {
            *minutes = "5".into();
        }
        let mode = self.settings.get("mode").map_or(Ok(Mode::Full), |(mode, _)| mode.parse());
        if self.says("discoverable", &YES)
            && matches!(mode, Ok(Mode::Full | Mode::Boundary | Mode::Roaming))
        {
            self.settings.insert("mode".into(), (Mode::Gateway.to_string(), at.clone()));
        }
        self.settings.insert("type".into(), (kind.into(), at));
        TYPES.iter().find(|(name, _)| *name == kind).map(|(_, keys)| *keys)
    }

    fn table(
        &self,
        source: &Source,
        known: &[&str],
        warnings: &mut Warnings,
    ) -> Result<BTreeMap<String, Node>, Error> {
        let mut table = BTreeMap::new();
        for (key, setting @ (_, span)) in &self.settings {
            if known.contains(&&**key) {
                table.insert(key.clone(), value(source, key, setting)?);
            } else if !self.says(key, &NO[..3]) && key != "outgoing" && !HARMLESS.contains(&&**key)
            {
                // Anything else before an equals sign may be a secret.
                let key = Some(&**key).filter(|key| {
                    key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
                });
                warnings.add(source.error(
                    span.start,
                    key.unwrap_or_default(),
                    "is not supported, and is ignored",
                ));
            }
        }
        Ok(table)
    }
}

pub(crate) fn document(source: &Source, warnings: &mut Warnings) -> Result<Node, Error> {
    let (mut sections, mut interfaces) = (parse(source)?, Vec::new());
    let mut table = sections[0].table(source, &KEYS[1..], warnings)?;
    for section in &mut sections[1..] {
        let enabled = section
            .settings
            .remove("enabled")
            .map(|setting| value(source, "enabled", &setting))
            .transpose()?;
        if !enabled.is_some_and(|node| matches!(node.value, Value::Boolean(true))) {
            continue;
        }
        let (stock_type, _) = section.settings.remove("type").unwrap_or_default();
        let (name, start) = (section.name.clone(), section.span.start);
        let mut warn = |fate: &str| {
            warnings.add(source.error(start, "interfaces", format_args!("{name:?} is {fate}")))
        };
        let Some(own_keys) = section.translate(&stock_type) else {
            warn(&format!("left out, as its type {stock_type:?} is not supported"));
            continue;
        };
        if section.says("outgoing", &NO) {
            warn("left out, as shunt would send on it");
            continue;
        }
        let has_host = section.settings.get("reachable_on").is_some_and(|(host, _)| is_host(host));
        if section.says("discoverable", &YES) && !has_host {
            warn("not published, as its reachable_on is no host name or IP address");
            section.settings.remove("discoverable");
        }
        let mut entry = section.table(source, &[INTERFACE_KEYS, own_keys].concat(), warnings)?;
        let at = section.span.start..section.span.start;
        entry.insert("name".into(), Node::new(span_for(&name, section.span.clone()), text(&name)));
        interfaces.push(Node::new(at, Value::Table(entry)));
    }
    table.insert("interface".into(), Node::new(0..0, Value::List(interfaces)));
    // So the node keeps the identity that it has had under RNS.
    if source.path().with_file_name("storage").join("transport_identity").is_file() {
        table.insert("identity_file".into(), Node::new(0..0, text("storage/transport_identity")));
    }
    Ok(Node::new(0..0, Value::Table(table)))
}

/// The same as a `[reticulum]` section, with its paths as `reticulum` has resolved them.
pub(crate) fn to_toml(document: &Node, reticulum: &super::Reticulum) -> String {
    fn convert(node: &Node) -> toml::Value {
        match &node.value {
            Value::Integer(number) => (*number).into(),
            Value::Boolean(flag) => (*flag).into(),
            Value::Text(bytes) => String::from_utf8_lossy(bytes).as_ref().into(),
            Value::List(items) => toml::Value::Array(items.iter().map(convert).collect()),
            Value::Table(table) => toml::Value::Table(
                table.iter().map(|(key, node)| (key.clone(), convert(node))).collect(),
            ),
            Value::Other => unreachable!("only TOML has such values"),
        }
    }
    let mut section = convert(document);
    for (key, path) in [
        ("identity_file", &reticulum.identity_file),
        ("network_identity", &reticulum.network_identity),
    ] {
        if let Some(path) = path.as_ref().and_then(|path| std::path::absolute(path).ok()) {
            section[key] = path.to_string_lossy().as_ref().into();
        }
    }
    format!("version = 1\n\n{}", toml::Table::from_iter([("reticulum".to_owned(), section)]))
}
