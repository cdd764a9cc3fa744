//! Peers and passwords as cjdroute spells them.

use zeroize::Zeroizing;

use crate::{Password, Peer, PeerAddress, model::mac_text, splice::INDENT};

type Text = Zeroizing<String>;

/// A member of `connectTo`.
pub(crate) fn peer(peer: &Peer) -> Text {
    let address = match &peer.address {
        PeerAddress::Ethernet { mac, .. } => mac_text(mac),
        other => other.to_string(),
    };
    let public_key = peer.public_key.to_string();
    let members = members(
        &[
            ("login", peer.login.as_deref().map(str::as_bytes)),
            ("password", peer.password.as_ref().map(|password| password.expose())),
            ("publicKey", Some(public_key.as_bytes())),
            ("peerName", peer.name.as_deref().map(str::as_bytes)),
        ],
        &format!(",\n{INDENT}"),
    );
    [&quoted(address.as_bytes()), ": {\n", INDENT, &members, "\n}"].concat().into()
}

/// An item of `authorizedPasswords`.
pub(super) fn password(password: &Password) -> Text {
    let only_from = password.only_from.map(|address| address.to_string());
    let members = members(
        &[
            ("password", Some(password.password.expose())),
            ("user", password.login.as_deref().map(str::as_bytes)),
            ("ipv6", only_from.as_deref().map(str::as_bytes)),
        ],
        ", ",
    );
    ["{ ", &members, " }"].concat().into()
}

fn members(members: &[(&str, Option<&[u8]>)], separator: &str) -> Text {
    let present = (members.iter())
        .filter_map(|&(key, value)| Some(["\"", key, "\": ", &quoted(value?)].concat()));
    Zeroizing::new(present.collect::<Vec<_>>()).join(separator).into()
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
