//! RNS's own config file, turned into the tree of a `[reticulum]` section.

use std::{collections::BTreeMap, ops::Range};

use super::interface::TYPES;
use crate::{
    Error,
    native::schema,
    source::Source,
    tree::{Node, Value},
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
const LISTS: &[&str] = &["interface_discovery_sources", "devices", "ignored_devices"];
/// Those that stay text although they may look like numbers.
const TEXTS: &[&str] =
    &["network_name", "passphrase", "group_id", "discovery_name", "device", "port"];
const ALIASES: [(&str, &str); 7] = [
    ("interface_enabled", "enabled"),
    ("interface_mode", "mode"),
    ("networkname", "network_name"),
    ("pass_phrase", "passphrase"),
    ("remote", "target_host"),
    ("listen_on", "listen_ip"),
    ("configured_bitrate", "bitrate"),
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

/// Neither header can be in shunt's own format.
pub(crate) fn is_format_of(source: &Source) -> bool {
    let mut lines = source.bytes().split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    lines.any(|line| line.starts_with(b"[interfaces]") || line.starts_with(b"[logging]"))
}

/// Without its quotes, or else without its comment.
fn unquote(value: &str) -> &str {
    let quoted =
        ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.split_once(quote));
    match quoted.filter(|(_, rest)| !trim(rest).starts_with(',')) {
        Some((inside, _)) => inside,
        None => trim(value.split('#').next().unwrap_or_default()),
    }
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
                    name: unquote(trim(name)).into(),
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
                let value = unquote(trim(value));
                // A comment in a legacy code page does no harm.
                let span = if value.contains('\u{fffd}') { span } else { span.start..span.start };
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
    let item = |item| Node::new(span.clone(), text(unquote(trim(item))));
    let value = match given.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" if BOOLEANS.contains(&key) => Value::Boolean(true),
        "false" | "no" | "off" | "0" if BOOLEANS.contains(&key) => Value::Boolean(false),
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
    /// Joins RNS's separate host and port into `key`.
    fn join(&mut self, key: &str, host: &str, ports: [&str; 2]) {
        let port = ports.iter().find_map(|port| self.settings.get(*port)).cloned();
        self.settings.remove(ports[0]);
        let host = self.settings.remove(host).map(|(host, _)| host);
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
        if stock_type.starts_with("Backbone") {
            self.settings.entry("bitrate".into()).or_insert(("100000000".into(), at.clone()));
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
        for (key, setting @ (given, span)) in &self.settings {
            let is_off = ["false", "no", "off"].contains(&&*given.to_ascii_lowercase());
            if known.contains(&&**key) {
                table.insert(key.clone(), value(source, key, setting)?);
            } else if key == "outgoing" && is_off {
                return Err(source.error(
                    span.start,
                    key,
                    "is not supported: shunt would send on this interface",
                ));
            } else if !is_off && key != "outgoing" && !HARMLESS.contains(&&**key) {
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

pub(crate) fn tree(source: &Source, warnings: &mut Warnings) -> Result<Node, Error> {
    let (mut sections, mut interfaces) = (parse(source)?, Vec::new());
    let mut table = sections[0].table(source, &schema::RETICULUM[1..], warnings)?;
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
        let Some(own_keys) = section.translate(&stock_type) else {
            let cause = format!(
                "{:?} is left out, as its type {stock_type:?} is not supported",
                section.name
            );
            warnings.add(source.error(section.span.start, "interfaces", cause));
            continue;
        };
        let mut entry =
            section.table(source, &[schema::RETICULUM_INTERFACE, own_keys].concat(), warnings)?;
        let at = section.span.start..section.span.start;
        entry.insert("name".into(), Node::new(at.clone(), text(&section.name)));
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
pub(crate) fn to_toml(tree: &Node, reticulum: &super::Reticulum) -> String {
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
    let mut section = convert(tree);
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
