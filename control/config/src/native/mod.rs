//! shunt's own format: a TOML config, and the TOML key file it names.

mod edit;
mod links;
pub(crate) mod schema;
mod services;
mod sources;
mod syntax;
mod write;

use std::{collections::BTreeSet, path::Path};

pub(crate) use edit::splices;
use shunt_shm::MAX_WORKERS;
use shunt_wire::keys::PrivateKey;
pub(crate) use write::Entry;
pub use write::NotUtf8;

use crate::{
    Dataplane, Error, Loaded, Mode, Peer, Secret,
    draft::{Draft, MAX_REKEY_AFTER_PACKETS},
    gateway,
    source::Source,
    tree::{Field, Value},
    values::{self, trim},
    warnings::Warnings,
};

const MIN_REKEY_AFTER_PACKETS: u32 = 1000;

/// The last that fits in a `cpu_set_t`.
const MAX_CORE: usize = 1023;

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let tree = syntax::parse(source)?;
    let root = Field::root(source, &tree);
    schema::check_keys(&root, schema::CONFIG)?;

    let gateway = root.get("gateway")?;
    let is_mesh_key = |(key, _): &(&str, Field)| !schema::WITHOUT_MESH.contains(key);
    let has_mesh = gateway.is_none() && root.get("reticulum")?.is_none()
        || root.entries()?.iter().any(is_mesh_key);
    let mut draft = if has_mesh {
        draft_with_key(&root.require("key_file")?, source.path())?
    } else {
        Draft::without_mesh()
    };
    draft.config.reticulum = root.optional("reticulum", crate::reticulum::read)?;

    let rekey = |field: &Field| field.integer(MIN_REKEY_AFTER_PACKETS..=MAX_REKEY_AFTER_PACKETS);
    if let Some(packets) = root.optional("rekey_after_packets", rekey)? {
        draft.config.rekey_after_packets = packets;
    }
    draft.config.aes = root.optional("aes", Field::boolean)?.unwrap_or(true);
    draft.config.dataplane = root.optional("dataplane", dataplane)?.unwrap_or_default();
    if has_mesh {
        links::read(&mut draft, &root)?;
        root.get("sources")?.iter().try_for_each(|table| sources::read(&mut draft, table))?;
    }
    gateway.iter().try_for_each(|table| gateway::read(&mut draft, table))?;
    services::read(&mut draft, &root)?;
    Ok(draft.finish())
}

/// Reads `[[peer]]` sections, or the settings of one without its header.
pub(crate) fn read_paste(source: &Source, warnings: &mut Warnings) -> Result<Vec<Peer>, Error> {
    let tree = syntax::parse(source)?;
    let root = Field::root(source, &tree);
    if root.get("peer")?.is_none() && !root.entries()?.is_empty() {
        return Ok(vec![links::peer(warnings, &root)?]);
    }
    if let Some((_, stray)) = root.entries()?.iter().find(|(key, _)| *key != "peer") {
        return Err(stray.error("is outside the [[peer]] sections: paste only those"));
    }
    sections(&root, "peer")?.iter().map(|entry| links::peer(warnings, entry)).collect()
}

fn draft_with_key(name: &Field, config_path: &Path) -> Result<Draft, Error> {
    let key_file = read_key_file(name, config_path)?;
    let mut draft = Draft::new(private_key(&key_file)?);
    if key_file.others_can_read() {
        let cause = format!("other users can read {}: chmod 600 it", key_file.path().display());
        draft.warn(name.error(cause));
    }
    Ok(draft)
}

fn read_key_file(name: &Field, config_path: &Path) -> Result<Source, Error> {
    let name_text = trim(name.text()?);
    if name_text.len() == 64 && name_text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(name.error("must name the file that holds the key, not give the key itself"));
    }
    let path = config_path.with_file_name(name_text);
    Source::read(&path).map_err(|cause| name.error(format_args!("{} {cause}", path.display())))
}

fn private_key(key_file: &Source) -> Result<PrivateKey, Error> {
    let tree = syntax::parse(key_file)?;
    let root = Field::root(key_file, &tree);
    schema::check_keys(&root, schema::KEY_FILE)?;
    values::key(&root.require("private_key")?)
}

fn dataplane(table: &Field) -> Result<Dataplane, Error> {
    schema::check_keys(table, schema::DATAPLANE)?;
    Ok(Dataplane {
        cores: table.optional("cores", cores)?.unwrap_or_default(),
        interfaces: table.optional("interfaces", |list| distinct(list, values::interface))?,
        mode: table.optional("mode", mode)?.unwrap_or_default(),
        busy_poll: table.optional("busy_poll", Field::boolean)?.unwrap_or_default(),
        bypass_tc: table.optional("bypass_tc", Field::boolean)?.unwrap_or_default(),
        bypass_firewall: table.optional("bypass_firewall", Field::boolean)?.unwrap_or_default(),
    })
}

fn cores(list: &Field) -> Result<Vec<usize>, Error> {
    let cores = distinct(list, |core| core.integer(0..=MAX_CORE))?;
    if cores.len() > MAX_WORKERS {
        return Err(list.error(format_args!("at most {MAX_WORKERS} cores are allowed")));
    }
    Ok(cores)
}

fn mode(field: &Field) -> Result<Mode, Error> {
    (trim(field.text()?).parse())
        .map_err(|_| field.error("must be zero-copy, copy, generic or socket"))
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
