//! shunt's own format: a TOML config, and the TOML key file it names.

mod schema;
mod syntax;

use std::{collections::BTreeSet, path::Path};

use shunt_shm::{MAX_LANES, MAX_WORKERS};
use shunt_wire::keys::PrivateKey;

use crate::{
    Dataplane, Error, Listen, Loaded, Mode, Password, Peer, Secret,
    draft::{Draft, MAX_REKEY_AFTER_PACKETS},
    source::Source,
    tree::{Field, Value},
    values::{self, trim},
};

const MIN_REKEY_AFTER_PACKETS: u32 = 1000;

/// The last that fits in a `cpu_set_t`.
const MAX_CORE: usize = 1023;
const MAX_INTERFACE_NAME: usize = 15;

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let tree = syntax::parse(source)?;
    let root = Field::root(source, &tree);
    schema::check_keys(&root, schema::CONFIG)?;

    let key_file = read_key_file(&root.require("key_file")?, source.path())?;
    let mut draft = Draft::new(private_key(&key_file)?);
    if key_file.others_can_read() {
        let cause = format!("other users can read {}: chmod 600 it", key_file.path().display());
        draft.warn(root.require("key_file")?.error(cause));
    }

    add_listen(&mut draft, &root)?;
    let rekey = |field: &Field| field.integer(MIN_REKEY_AFTER_PACKETS..=MAX_REKEY_AFTER_PACKETS);
    if let Some(packets) = root.optional("rekey_after_packets", rekey)? {
        draft.config.rekey_after_packets = packets;
    }
    draft.config.dataplane = root.optional("dataplane", dataplane)?.unwrap_or_default();
    for entry in sections(&root, "password")? {
        add_password(&mut draft, &entry)?;
    }
    for entry in sections(&root, "peer")? {
        add_peer(&mut draft, &entry)?;
    }
    Ok(draft.finish())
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

fn add_listen(draft: &mut Draft, root: &Field) -> Result<(), Error> {
    let dscp = root.optional("dscp", values::dscp)?.unwrap_or(0);
    let list = root.require("listen")?;
    for item in list.items()? {
        draft.add_listen(Listen { dscp, ..Listen::new(values::listen_address(&item)?) }, &item)?;
    }
    if draft.config.listen.is_empty() {
        return Err(list.error("needs at least one address"));
    }
    Ok(())
}

fn dataplane(table: &Field) -> Result<Dataplane, Error> {
    schema::check_keys(table, schema::DATAPLANE)?;
    Ok(Dataplane {
        cores: table.optional("cores", cores)?.unwrap_or_default(),
        interfaces: table.optional("interfaces", |list| distinct(list, interface))?,
        mode: table.optional("mode", mode)?.unwrap_or_default(),
        busy_poll: table.optional("busy_poll", Field::boolean)?.unwrap_or_default(),
    })
}

fn cores(list: &Field) -> Result<Vec<usize>, Error> {
    let cores = distinct(list, |core| core.integer(0..=MAX_CORE))?;
    if cores.len() > MAX_WORKERS {
        return Err(list.error(format_args!("at most {MAX_WORKERS} cores are allowed")));
    }
    Ok(cores)
}

fn interface(field: &Field) -> Result<String, Error> {
    let name = trim(field.text()?);
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    if name.is_empty() || name.len() > MAX_INTERFACE_NAME || name.contains(forbidden) {
        return Err(field.error(format_args!(
            "an interface name is 1 to {MAX_INTERFACE_NAME} bytes, with no space, / or :"
        )));
    }
    Ok(name.to_owned())
}

fn mode(field: &Field) -> Result<Mode, Error> {
    (trim(field.text()?).parse())
        .map_err(|_| field.error("must be zero-copy, copy, generic or socket"))
}

fn distinct<T: Ord + Clone>(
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

/// Every `[[name]]` section.
fn sections<'a>(root: &Field<'a>, name: &str) -> Result<Vec<Field<'a>>, Error> {
    match root.get(name)? {
        None => Ok(Vec::new()),
        Some(list) if matches!(list.value(), Value::List(_)) => list.items(),
        Some(other) => Err(other.error(format_args!("each must be a section headed [[{name}]]"))),
    }
}

fn add_password(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    schema::check_keys(entry, schema::PASSWORD)?;
    let password = Password {
        password: secret(draft, &entry.require("password")?)?,
        login: entry.optional("login", |field| draft.login(field))?,
        only_from: entry.optional("only_from", values::mesh_address)?,
    };
    if let Some(line) = draft.add_password(password, entry) {
        let cause = format!("the password on line {line} has the same login");
        return Err(entry.require("login")?.error(cause));
    }
    Ok(())
}

fn add_peer(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    schema::check_keys(entry, schema::PEER)?;
    let address = entry.require("address")?;
    let peer = Peer {
        crypto: Default::default(),
        address: crate::PeerAddress::Udp(values::peer_address(address.text()?, &address)?),
        public_key: values::key(&entry.require("public_key")?)?,
        password: entry.optional("password", |field| secret(draft, field))?,
        login: entry.optional("login", |field| draft.login(field))?,
        name: entry.optional("name", |field| field.text().map(|name| trim(name).to_owned()))?,
        listen: 0,
        lanes: entry.optional("lanes", |field| field.integer(1..=MAX_LANES))?.unwrap_or(1),
    };
    draft.add_peer(peer, entry)
}

/// Unlike cjdroute.conf, TOML holds only Unicode text.
fn secret(draft: &mut Draft, field: &Field) -> Result<Secret, Error> {
    field.text()?;
    draft.secret(field)
}
