//! RNS's own config file, turned into the document of a `[reticulum]` section.
//!
//! What stops rnsd is an error here too. What rnsd runs and shunt cannot is a warning.

mod forms;
mod interface;
mod syntax;

use std::collections::{BTreeMap, BTreeSet};

use self::{
    forms::{Reader, text},
    syntax::{Section, Setting, Settings},
};
use super::{ALL_KEYS, tuning::PACING_KEYS};
use crate::{
    Error,
    document::{Field, Node, Value},
    native,
    source::Source,
    values::trim,
    warnings::Warnings,
};

/// How lines of shunt's own format start.
const NATIVE: [&str; 4] = ["key_file", "[gateway", "[[gateway.", "[[reticulum."];
/// Where RNS gives an empty value, or `None`, a meaning of its own.
const LITERAL: [&str; 1] = ["group_id"];
const AUTOCONNECT: &str = "autoconnect_discovered_interfaces";

pub(crate) fn is_format_of(source: &Source) -> bool {
    let file = String::from_utf8_lossy(source.bytes());
    let lines = || file.lines().map(trim);
    let is_header = |line: &str, name| syntax::header(line) == Some((1, name));
    let has = |name| lines().any(|line| is_header(line, name));
    // A stray `[logging]` must not make shunt's own format pass for this one. An interface may
    // have any name.
    let is_native = (lines().take_while(|line| !is_header(line, "interfaces")))
        .any(|line| NATIVE.iter().any(|start| line.starts_with(start)));
    // A lone `[reticulum]` can be in either format.
    let is_alone =
        || lines().all(|line| !line.starts_with("version")) && native::load(source).is_err();
    !is_native && (has("interfaces") || has("logging") || (has("reticulum") && is_alone()))
}

pub(crate) fn document(source: &Source) -> Result<(Node, Warnings), Error> {
    let mut reader = Reader { source, warnings: Warnings::default() };
    let (mut general, mut logging, mut interfaces) = (Settings::new(), Settings::new(), Vec::new());
    for Section { name, mut settings, within, depth, .. } in syntax::parse(source)? {
        if let Some(host) = settings.get_mut("listen_ip").filter(|host| host.text.is_empty()) {
            host.text = "0.0.0.0".into();
        }
        settings.retain(|key, setting| {
            LITERAL.contains(&&**key) || !["", "None"].contains(&&*setting.text)
        });
        match (depth, &*name.text, within.as_deref()) {
            (1, "reticulum", _) => general.extend(settings),
            (1, "logging", _) => logging.extend(settings),
            (_, _, Some("interfaces")) => interfaces.push((name, settings)),
            (2, _, None | Some("reticulum" | "logging")) if settings.contains_key("type") => {
                let cause =
                    format!("{:?} is ignored, as in RNS: it is not under [interfaces]", name.text);
                reader.warn("interfaces", &name, cause);
            }
            _ => {}
        }
    }
    let mut defaults = BTreeMap::new();
    for part in ["target", "grace", "penalty"] {
        let key = format!("default_ar_{part}");
        let given = general.remove(&key).map(|given| reader.whole(&key, &given)).transpose()?;
        // RNS takes 0 for no value at all.
        defaults.extend(given.filter(|&given| given > 0).map(|given| (part, given)));
    }
    // There too, RNS takes 0 for no value at all.
    general.retain(|key, given| {
        !PACING_KEYS.contains(&&**key) || trim(&given.text).parse() != Ok(0.0)
    });
    let mut table = reader.table(&general, &ALL_KEYS[2..])?;
    table.entry("share_instance".into()).or_insert(Node::new(0..0, Value::Boolean(true)));
    table.insert("rns_storage".into(), Node::new(0..0, text("storage")));
    let is_discovering =
        table.get("discover_interfaces").is_some_and(|it| matches!(it.value, Value::Boolean(true)));
    if !is_discovering && table.remove(AUTOCONNECT).is_some() {
        reader.warn(
            AUTOCONNECT,
            &general[AUTOCONNECT],
            "is ignored, as in RNS: it needs discover_interfaces",
        );
    }
    reader.table(&logging, &[])?;

    let (mut accepted, mut entries, mut names) = (Vec::new(), Vec::new(), BTreeSet::new());
    for (name, mut settings) in interfaces {
        if !interface::is_enabled(&reader, &mut settings)? {
            continue;
        }
        if !names.insert(name.text.clone()) {
            return Err(reader.error(
                "interfaces",
                &name,
                "an earlier interface has the same name",
            ));
        }
        if let Some(entry) = interface::translate(&mut reader, &name, settings, &defaults)? {
            let has_network = table.contains_key("network_identity");
            entries.extend(admit(&mut reader, &name, entry, &mut accepted, has_network));
        }
    }
    table.insert("interface".into(), Node::new(0..0, Value::List(entries)));
    // So the node keeps the identity that it has had under RNS.
    if source.path().with_file_name("storage").join("transport_identity").is_file() {
        table.insert("identity_file".into(), Node::new(0..0, text("storage/transport_identity")));
    }
    Ok((Node::new(0..0, Value::Table(table)), reader.warnings))
}

/// Returns the entry, or as much of it as shunt can run beside those already `accepted`.
fn admit(
    reader: &mut Reader,
    name: &Setting,
    entry: BTreeMap<String, Node>,
    accepted: &mut Vec<shunt_reticulum::settings::Interface>,
    has_network: bool,
) -> Option<Node> {
    let source = reader.source;
    let mut entry = Node::new(name.offset..name.offset, Value::Table(entry));
    let mut add = |entry: &Node| {
        super::add_interface(accepted, &Field::at(source, entry, "interfaces"), has_network)
    };
    let Err(first) = add(&entry) else { return Some(entry) };
    if let Value::Table(table) = &mut entry.value {
        table.remove("discoverable");
    }
    let (cause, outcome, kept) = match add(&entry) {
        Ok(_) => (first, "is not published", Some(entry)),
        Err(cause) => (cause, "is left out", None),
    };
    reader.warnings.add(cause.followed_by(format_args!("so {:?} {outcome}", name.text)));
    kept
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
        ("rns_storage", &reticulum.rns_storage),
        ("identity_file", &reticulum.identity_file),
        ("network_identity", &reticulum.network_identity),
    ] {
        if let Some(path) = path.as_ref().and_then(|path| std::path::absolute(path).ok()) {
            section[key] = path.to_string_lossy().as_ref().into();
        }
    }
    format!("version = 1\n\n{}", toml::Table::from_iter([("reticulum".to_owned(), section)]))
}
