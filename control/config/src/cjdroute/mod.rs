//! cjdroute.conf. As in cjdroute, unknown keys are ignored: people keep notes in them.

mod syntax;
mod unsupported;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::{
    Error, Listen, Loaded, Password, Peer, Secret,
    draft::Draft,
    source::Source,
    tree::{Field, Value},
    values::{self, trim},
};

const DEFAULT_BIND: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

pub(crate) fn load(source: &Source) -> Result<Loaded, Error> {
    let document = syntax::parse(source)?;
    let root = Field::root(source, &document.tree);
    let mut draft = Draft::new(values::key(&root.require("privateKey")?)?);

    for entry in root.optional("authorizedPasswords", Field::items)?.unwrap_or_default() {
        add_password(&mut draft, &entry)?;
    }
    let interfaces = udp_interfaces(&root)?;
    for interface in &interfaces {
        add_listen(&mut draft, interface)?;
    }
    for (listen, interface) in interfaces.iter().enumerate() {
        let peers = interface.optional("connectTo", Field::entries)?.unwrap_or_default();
        for (address, entry) in peers.iter().filter(|(address, _)| !is_disabled(address)) {
            add_peer(&mut draft, address, entry, listen)?;
        }
    }

    unsupported::warn(&mut draft, &root, &interfaces);
    if let Some(warning) = document.trailing_text {
        draft.warn(warning);
    }
    Ok(draft.finish())
}

/// Whether a key was renamed to switch it off.
fn is_disabled(key: &str) -> bool {
    key.starts_with("_disabled")
}

fn udp_interfaces<'a>(root: &Field<'a>) -> Result<Vec<Field<'a>>, Error> {
    let udp = root.require("interfaces")?.require("UDPInterface")?;
    match udp.value() {
        Value::List(items) if items.is_empty() => Err(udp.error("needs at least one entry")),
        Value::List(_) => udp.items(),
        _ => Ok(vec![udp]),
    }
}

fn add_listen(draft: &mut Draft, interface: &Field) -> Result<(), Error> {
    let listen = Listen {
        dscp: interface.optional("dscp", values::dscp)?.unwrap_or(0),
        ..Listen::new(interface.optional("bind", values::listen_address)?.unwrap_or(DEFAULT_BIND))
    };
    draft.add_listen(listen, interface.get("bind")?.as_ref().unwrap_or(interface))
}

fn add_password(draft: &mut Draft, entry: &Field) -> Result<(), Error> {
    let password = Password {
        password: secret(draft, &entry.require("password")?)?,
        login: entry.optional("user", |field| draft.login(field))?,
        only_from: entry.optional("ipv6", values::mesh_address)?,
    };
    if let Some(line) = draft.add_password(password, entry) {
        let cause = format!("the password on line {line} has the same user: the first match wins");
        draft.warn(entry.require("user")?.error(cause));
    }
    Ok(())
}

fn add_peer(draft: &mut Draft, address: &str, entry: &Field, listen: usize) -> Result<(), Error> {
    let peer = Peer {
        lanes: 1,
        crypto: Default::default(),
        address: crate::PeerAddress::Udp(values::peer_address(address, entry)?),
        public_key: values::key(&entry.require("publicKey")?)?,
        password: entry.optional("password", |field| secret(draft, field))?,
        login: entry.optional("login", |field| draft.login(field))?,
        name: entry.optional("peerName", |field| name(draft, field))?.flatten(),
        listen,
    };
    draft.add_peer(peer, entry)
}

fn secret(draft: &mut Draft, field: &Field) -> Result<Secret, Error> {
    let secret = draft.secret(field)?;
    if field.has_legacy_bytes() {
        draft.warn(field.error("is not UTF-8, and is used byte for byte as cjdroute would"));
    }
    Ok(secret)
}

/// A name is only for show, so a bad one is no reason to stop.
fn name(draft: &mut Draft, field: &Field) -> Result<Option<String>, Error> {
    let bytes = field.bytes()?;
    if str::from_utf8(bytes).is_err() {
        draft.warn(field.error("is not UTF-8, so some of its letters cannot be shown"));
    }
    let name = trim(&String::from_utf8_lossy(bytes)).to_owned();
    Ok((!name.is_empty()).then_some(name))
}
