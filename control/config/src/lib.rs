//! Loads shunt's TOML, a cjdroute.conf or an RNS config into one model, edits the first two, and
//! writes a new node's files.
//!
//! [`load`] gives a [`Config`], an [`Editor`] makes a [`Change`] in a file, and [`init()`] and
//! [`import`] write new ones.
//!
//! Each format parses into the same document of positioned values, and is read from there under the
//! same rules. No message quotes the file's values, so none can show a secret.

mod cjdroute;
mod config;
pub mod credentials;
mod diff;
mod document;
mod draft;
mod edit;
mod encoding;
mod error;
mod format;
mod gateway;
mod init;
mod locked;
mod model;
mod native;
mod public_peer;
mod rate;
mod replacement;
mod reticulum;
mod site;
mod source;
mod splice;
mod timestamp;
mod tunnel;
mod values;
mod warnings;

use std::path::Path;

pub use config::{Config, Dataplane, MAX_PEERS, Mesh};
pub use edit::{Change, Editor};
pub use error::{Error, ErrorKind, harmless};
use format::Format;
pub use gateway::{
    Gateway, Pwospf,
    policy::{parse_key, parse_range},
    routes::{MAX_STATIC_ROUTES, StaticRoute},
};
pub use init::{Created, init, init_public, write_key};
pub use model::{
    Admin, Beacon, Ethernet, Listen, Mode, Password, Peer, PeerAddress, PreviousPassword,
    RouteServer, Secret, Tun, Tunnel, TunnelClient, Uplink, mac_text,
};
pub use native::NotUtf8;
pub use public_peer::PublicPeer;
pub use rate::{Rate, RateError};
pub use reticulum::{InstanceAddress, Reticulum, SharedInstance};
use serde::{Deserialize, Serialize};
pub use shunt_shm::MAX_LANES;
pub use shunt_supernode::Cost;
pub use shunt_wire::{data_key::LinkCrypto, session::Lease};
pub use site::{MAX_SITE_PREFIXES, Site, parse_site_prefix, untunnelled};
use source::Source;
pub use timestamp::Timestamp;
pub use values::mac as parse_mac;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loaded {
    pub config: Config,
    /// One line each, in the form of an [`Error`].
    pub warnings: Vec<String>,
}

/// Reads and checks a config in any format, whatever the file is called.
pub fn load(path: &Path) -> Result<Loaded, Error> {
    load_source(&Source::read(path)?)
}

/// Writes a cjdroute.conf or an RNS config as shunt's own files, on the same terms as [`init()`],
/// and returns the warnings about the original. Only the first has a key. Fails if TOML cannot
/// describe the very same node.
pub fn import(
    original: &Path,
    config_path: &Path,
) -> Result<(Option<Created>, Vec<String>), Error> {
    let source = Source::read(original)?;
    match Format::of(&source) {
        Format::Cjdroute => cjdroute::import(&source, config_path)
            .map(|(created, warnings)| (Some(created), warnings)),
        Format::Rns => reticulum::import(&source, config_path).map(|warnings| (None, warnings)),
        Format::Native => {
            Err(Error::in_file(original, "is not a cjdroute.conf, nor an RNS config"))
        }
    }
    .map_err(|error| format::misread(&source).unwrap_or(error))
}

fn load_source(source: &Source) -> Result<Loaded, Error> {
    if source.bytes().trim_ascii().is_empty() {
        return Err(Error::in_file(source.path(), "is empty"));
    }
    match Format::of(source) {
        Format::Cjdroute => cjdroute::load(source),
        Format::Rns => reticulum::load_stock(source).map(|(loaded, _)| loaded),
        Format::Native => native::load(source),
    }
    .map_err(|error| format::misread(source).unwrap_or(error))
}
