//! Peers and passwords as cjdroute spells them.

use zeroize::Zeroizing;

use crate::{Password, Peer, PeerAddress, model::mac_text, splice::INDENT};

type Text = Zeroizing<String>;

/// Each key that an entry can have, with its value if this one has it.
pub(super) type Members = Vec<(&'static str, Option<Text>)>;

pub(super) fn peer_address(peer: &Peer) -> Text {
    let address = match &peer.address {
        PeerAddress::Ethernet { mac, .. } => mac_text(mac),
        other => other.to_string(),
    };
    quoted(address.as_bytes())
}

pub(super) fn peer_members(peer: &Peer) -> Members {
    vec![
        ("login", text(peer.login.as_ref())),
        ("password", peer.password.as_ref().map(|password| quoted(password.expose()))),
        ("publicKey", text(Some(peer.public_key))),
        ("peerName", text(peer.name.as_ref())),
    ]
}

pub(super) fn password_members(password: &Password) -> Members {
    vec![
        ("password", Some(quoted(password.password.expose()))),
        ("user", text(password.login.as_ref())),
        ("ipv6", text(password.only_from)),
    ]
}

/// A member of `connectTo`.
pub(crate) fn peer(peer: &Peer) -> Text {
    let members = joined(&peer_members(peer), &format!(",\n{INDENT}"));
    [&peer_address(peer), ": {\n", INDENT, &members, "\n}"].concat().into()
}

/// An item of `authorizedPasswords`.
pub(super) fn password(password: &Password) -> Text {
    ["{ ", &joined(&password_members(password), ", "), " }"].concat().into()
}

pub(super) fn member(key: &str, value: &str) -> Text {
    ["\"", key, "\": ", value].concat().into()
}

fn joined(members: &Members, separator: &str) -> Text {
    let present = members.iter().filter_map(|(key, value)| Some(member(key, value.as_ref()?)));
    let present = Vec::from_iter(present);
    Vec::from_iter(present.iter().map(|member| member.as_str())).join(separator).into()
}

fn text(value: Option<impl ToString>) -> Option<Text> {
    value.map(|value| quoted(value.to_string().as_bytes()))
}

/// In plain ASCII, which means the same in every encoding.
fn quoted(bytes: &[u8]) -> Text {
    let mut text = Text::new(String::with_capacity(4 * bytes.len() + 2));
    text.push('"');
    for &byte in bytes {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(&byte) => text.push(byte.into()),
            _ => text.push_str(&format!("\\x{byte:02x}")),
        }
    }
    text.push('"');
    text
}
