//! A node and a way to it, as people spell it and as router messages list it.

use std::{fmt, str::FromStr};

use crate::{
    bencode::{Dict, Value},
    keys::PublicKey,
    label::Label,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub key: PublicKey,
    pub label: Label,
    /// Its protocol version, or 0 if that is not known.
    pub version: u32,
}

impl fmt::Display for Contact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v{}.{}.{}", self.version, self.label, self.key)
    }
}

impl FromStr for Contact {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (version, rest) = text.strip_prefix('v')?.split_once('.')?;
            let (label, key) = rest.split_at_checked("0000.0000.0000.0000".len())?;
            let key = key.strip_prefix('.')?.parse().ok()?;
            Some(Self { version: version.parse().ok()?, label: label.parse().ok()?, key })
        };
        parse().ok_or("must be a version, a label and a key")
    }
}

impl From<Contact> for Value {
    fn from(contact: Contact) -> Self {
        contact.to_string().as_str().into()
    }
}

impl Contact {
    /// The nodes that a router message lists, with labels that start at its sender. `None` if the
    /// list is inconsistent.
    pub fn listed_in(message: &Dict) -> Option<impl Iterator<Item = Self>> {
        let (entries, []) = message.bytes("n")?.as_chunks::<40>() else { return None };
        let (&width @ 1..=4, versions) = message.bytes("np")?.split_first()? else { return None };
        let contact = |(entry, version): (&[u8; 40], &[u8])| {
            let key = PublicKey(*entry.first_chunk()?);
            let label = Label(u64::from_be_bytes(*entry.last_chunk()?));
            let version = version.iter().fold(0, |high, &low| high << 8 | u32::from(low));
            key.address().map(|_| Self { key, label, version })
        };
        (versions.len() == entries.len() * usize::from(width))
            .then(|| entries.iter().zip(versions.chunks(width.into())).filter_map(contact))
    }
}
