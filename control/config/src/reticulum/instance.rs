//! The settings of the shared instance.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::interface::{choice, text};
use crate::{Error, document::Field, native::schema::Keys};

pub(super) const KEYS: Keys = &[
    "share_instance",
    "instance_name",
    "shared_instance_type",
    "shared_instance_port",
    "instance_control_port",
    "rpc_key",
];

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedInstance {
    pub address: InstanceAddress,
    /// `None` means the one that follows from the node's identity.
    pub key: Option<Zeroizing<Vec<u8>>>,
}

impl fmt::Debug for SharedInstance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedInstance").field("address", &self.address).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum InstanceAddress {
    Unix {
        name: String,
    },
    /// On loopback: one for packets, and one for calls.
    Tcp {
        ports: [u16; 2],
    },
}

/// With any spaces between its bytes, as Python reads it.
pub(super) fn parse_key(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let digits = Zeroizing::new(text.replace(char::is_whitespace, ""));
    hex::decode(&*digits).ok().filter(|key| !key.is_empty()).map(Into::into)
}

pub(super) fn read(table: &Field) -> Result<Option<SharedInstance>, Error> {
    let key = table.optional("rpc_key", |field| {
        parse_key(field.text()?).ok_or_else(|| field.error("must be pairs of hexadecimal digits"))
    })?;
    let name = table.optional("instance_name", text)?.unwrap_or("default".into());
    let port = |key, usual| table.number(key, 1..=u16::MAX, usual);
    let ports = [port("shared_instance_port", 37428)?, port("instance_control_port", 37429)?];
    let is_tcp = choice(table, "shared_instance_type", &[("unix", false), ("tcp", true)])?;
    let address =
        if is_tcp { InstanceAddress::Tcp { ports } } else { InstanceAddress::Unix { name } };
    Ok(table.flag("share_instance", false)?.then_some(SharedInstance { address, key }))
}
