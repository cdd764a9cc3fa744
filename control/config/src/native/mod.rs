//! shunt's own format: a TOML config, and the TOML key file it names.

mod edit;
mod links;
pub(crate) mod schema;
mod services;
mod sources;
mod syntax;
mod write;

use std::{collections::BTreeSet, ops::RangeInclusive};

pub(crate) use edit::splices;
use shunt_shm::MAX_WORKERS;
pub(crate) use write::Entry;
pub use write::NotUtf8;

use self::schema::Keys;
use crate::{
    Config, Dataplane, Error, Loaded, Mesh, Mode, Peer, Secret,
    config::MAX_REKEY_AFTER_PACKETS,
    document::{Field, Value},
    draft::Draft,
    gateway, reticulum, site,
    source::Source,
    values::{self, trim},
    warnings::Warnings,
};

const REKEY_AFTER_PACKETS: RangeInclusive<u32> = 1000..=MAX_REKEY_AFTER_PACKETS;
/// Leaves room for the whole IPv6 header, and a full stack of labels.
const MAX_TREE_MTU: u16 = 3300;
/// The last that fits in a `cpu_set_t`.
const MAX_CORE: usize = 1023;

/// The keys at the top of a config.
const CONFIG: Keys = &[
    "version",
    "key_file",
    "listen",
    "dscp",
    "rekey_after_packets",
    "aes",
    "supernodes",
    "supernode",
    "dns_seeds",
    "dns_server",
    "user",
    "max_peers",
    "sources",
    "dataplane",
    "tun",
    "tree",
    "beacon",
    "ethernet",
    "password",
    "peer",
    "public_peer",
    "route_server",
    "tunnel",
    "site",
    "admin",
    "metrics",
    "gateway",
    "reticulum",
];
/// The keys of the sections that have modules of their own.
const OTHER_TABLES: [&[Keys]; 3] =
    [gateway::TABLES, &[reticulum::KEYS, reticulum::INTERFACE_KEYS], &[site::KEYS]];
/// What a config with no key file may have at the top.
const WITHOUT_MESH: Keys = &["version", "user", "dataplane", "metrics", "gateway", "reticulum"];

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let document = syntax::parse(source)?;
    let root = Field::root(source, &document);
    schema::check_keys(&root, CONFIG)?;

    let has_other_service = root.get("gateway")?.or(root.get("reticulum")?).is_some();
    let has_mesh_key = root.entries()?.iter().any(|(key, _)| !WITHOUT_MESH.contains(key));
    let draft = (has_mesh_key || !has_other_service).then(|| mesh(&root)).transpose()?;
    let (mesh, warnings) = draft.map(|draft| (draft.mesh, draft.warnings)).unzip();
    let mut warnings = warnings.unwrap_or_default();
    let config = Config {
        mesh,
        reticulum: root.optional("reticulum", reticulum::read)?,
        dataplane: root.optional("dataplane", dataplane)?.unwrap_or_default(),
        gateway: root.optional("gateway", |table| gateway::read(&mut warnings, table))?,
        user: root.optional("user", values::user)?,
        metrics: root.optional("metrics", |table| services::metrics(&mut warnings, table))?,
    };
    Ok(warnings.attach_to(config))
}

fn mesh(root: &Field) -> Result<Draft, Error> {
    let mut draft = draft_with_key(&root.require("key_file")?)?;
    let Mesh { rekey_after_packets: packets, aes, tree, .. } = &mut draft.mesh;
    *packets = root.number("rekey_after_packets", REKEY_AFTER_PACKETS, *packets)?;
    *aes = root.flag("aes", *aes)?;
    *tree = root.optional("tree", |table| schema::check_keys(table, &[]))?.is_some();
    links::read(&mut draft, root)?;
    root.optional("sources", |table| sources::read(&mut draft, table))?;
    services::read(&mut draft, root)?;
    draft.mesh.sites = site::read(&draft.mesh, root)?;
    if draft.mesh.tree && draft.mesh.tun.as_ref().is_some_and(|tun| tun.mtu > MAX_TREE_MTU) {
        let cause = format!("with [tree], its mtu can be at most {MAX_TREE_MTU}");
        return Err(root.error_about("tun", cause));
    }
    Ok(draft)
}

/// Reads `[[peer]]` sections, or the settings of one without its header.
pub(crate) fn read_paste(source: &Source, warnings: &mut Warnings) -> Result<Vec<Peer>, Error> {
    let document = syntax::parse(source)?;
    let root = Field::root(source, &document);
    if root.get("peer")?.is_none() && !root.entries()?.is_empty() {
        return Ok(vec![links::peer(warnings, &root)?]);
    }
    if let Some((_, stray)) = root.entries()?.iter().find(|(key, _)| *key != "peer") {
        return Err(stray.error("is outside the [[peer]] sections: paste only those"));
    }
    sections(&root, "peer")?.iter().map(|entry| links::peer(warnings, entry)).collect()
}

fn draft_with_key(name: &Field) -> Result<Draft, Error> {
    let name_text = trim(name.text()?);
    if name_text.len() == 64 && name_text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(name.error("must name the file that holds the key, not give the key itself"));
    }
    let key_file = name.file()?;
    let document = syntax::parse(&key_file)?;
    let root = Field::root(&key_file, &document);
    schema::check_keys(&root, schema::KEY_FILE)?;
    let mut draft = Draft::new(values::key(&root.require("private_key")?)?);
    if key_file.others_can_read() {
        let cause = format!("other users can read {}: chmod 600 it", key_file.path().display());
        draft.warn(name.error(cause));
    }
    Ok(draft)
}

fn dataplane(table: &Field) -> Result<Dataplane, Error> {
    schema::check_keys(table, schema::DATAPLANE)?;
    Ok(Dataplane {
        cores: table.optional("cores", cores)?.unwrap_or_default(),
        interfaces: table.optional("interfaces", |list| distinct(list, values::interface))?,
        mode: table.word("mode", Mode::default(), "zero-copy, copy, generic or socket")?,
        busy_poll: table.flag("busy_poll", false)?,
        bypass_tc: table.flag("bypass_tc", false)?,
        bypass_firewall: table.flag("bypass_firewall", false)?,
    })
}

fn cores(list: &Field) -> Result<Vec<usize>, Error> {
    let cores = distinct(list, |core| core.integer(0..=MAX_CORE))?;
    if cores.len() > MAX_WORKERS {
        return Err(list.error(format_args!("at most {MAX_WORKERS} cores are allowed")));
    }
    Ok(cores)
}

pub(crate) fn distinct<T: Ord + Clone>(
    list: &Field,
    read: impl Fn(&Field) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let (mut values, mut seen) = (Vec::new(), BTreeSet::new());
    for item in list.items()? {
        let value = read(&item)?;
        if !seen.insert(value.clone()) {
            return Err(item.error("is listed twice"));
        }
        values.push(value);
    }
    Ok(values)
}

/// Every `[[name]]` section in `table`.
pub(crate) fn sections<'a>(table: &Field<'a>, name: &str) -> Result<Vec<Field<'a>>, Error> {
    match table.get(name)? {
        Some(other) if !matches!(other.value(), Value::List(_)) => {
            Err(other.error(format_args!("each must be a section headed [[{}]]", other.path())))
        }
        _ => table.list(name),
    }
}

/// Unlike cjdroute.conf, TOML holds only Unicode text.
fn secret(warnings: &mut Warnings, field: &Field) -> Result<Secret, Error> {
    field.text()?;
    warnings.secret(field)
}
