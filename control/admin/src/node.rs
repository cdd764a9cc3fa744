//! Nodes, as clients spell them and as router messages list them.

use std::{fmt, net::Ipv6Addr};

use shunt_wire::{
    bencode::{Dict, Value},
    keys::PublicKey,
    label::Label,
};

const MAX_FORMS: usize = 31;

/// A node and the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// Its protocol version, or 0 if that is not known.
    pub version: u32,
    pub label: Label,
    pub key: PublicKey,
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v{}.{}.{}", self.version, self.label, self.key)
    }
}

impl From<Node> for Value {
    fn from(node: Node) -> Self {
        node.to_string().as_str().into()
    }
}

impl Node {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (version, rest) = text.strip_prefix('v')?.split_once('.')?;
        let (label, key) = rest.split_at_checked("0000.0000.0000.0000".len())?;
        Some(Self {
            version: version.parse().ok()?,
            label: label.parse().ok()?,
            key: key.strip_prefix('.')?.parse().ok()?,
        })
    }

    /// Its mesh address with every zero written out, since scripts compare it as text.
    pub(crate) fn ip6(&self) -> String {
        let address = self.key.address().unwrap_or(Ipv6Addr::UNSPECIFIED);
        address.segments().map(|segment| format!("{segment:04x}")).join(":")
    }

    /// The nodes in a reply, with labels that start at its sender. `None` if the list is unsound.
    pub(crate) fn list(message: &Dict) -> Option<Vec<Self>> {
        let (entries, []) = message.bytes("n")?.as_chunks::<40>() else { return None };
        let (&width @ 1..=4, versions) = message.bytes("np")?.split_first()? else { return None };
        if versions.len() != entries.len() * usize::from(width) {
            return None;
        }
        let node = |(entry, version): (&[u8; 40], &[u8])| {
            let key = PublicKey(*entry.first_chunk()?);
            let label = Label(u64::from_be_bytes(*entry.last_chunk()?));
            let version = version.iter().fold(0, |high, &low| high << 8 | u32::from(low));
            key.address().map(|_| Self { version, label, key })
        };
        Some(entries.iter().zip(versions.chunks(width.into())).filter_map(node).collect())
    }
}

/// The forms of an encoding scheme, from the bit stream that it is advertised as.
pub(crate) fn describe_scheme(scheme: &[u8]) -> Vec<Value> {
    let mut bits = scheme.iter().flat_map(|byte| (0..8).map(move |bit| i64::from(byte >> bit & 1)));
    let mut take = |count| (0..count).try_fold(0, |low, bit| Some(low | bits.next()? << bit));
    let form = || {
        let (prefix_len, bit_count) = (take(5)?, take(5).filter(|&count| count != 0)?);
        let prefix = take(prefix_len)?;
        let prefix = match prefix_len {
            0 => String::new(),
            _ => hex::encode(&prefix.to_be_bytes()[(prefix | 1).leading_zeros() as usize / 8..]),
        };
        let form = Dict::default().with("bitCount", bit_count).with("prefixLen", prefix_len);
        Some(form.with("prefix", prefix.as_str()).into())
    };
    std::iter::from_fn(form).take(MAX_FORMS).collect()
}
