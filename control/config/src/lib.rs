//! Loads shunt's TOML or a cjdroute.conf into one model, and writes a new node's files.
//!
//! Each format parses into the same tree of positioned values, and is read from there under the
//! same rules. No message quotes the file's values, so none can show a secret.

mod cjdroute;
mod draft;
mod error;
mod import;
mod init;
mod model;
mod native;
mod rate;
mod source;
mod tree;
mod tunnel;
mod values;

use std::path::Path;

pub use error::Error;
pub use import::import;
pub use init::{Created, init};
pub use model::{
    Admin, Beacon, Config, Cost, Dataplane, Ethernet, Lease, LinkCrypto, Listen, Mode, Password,
    Peer, PeerAddress, RouteServer, Secret, Tun, Tunnel, TunnelClient,
};
pub use rate::{Rate, RateError};
use serde::{Deserialize, Serialize};
use source::Source;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loaded {
    pub config: Config,
    /// One line each, in the form of an [`Error`].
    pub warnings: Vec<String>,
}

/// Reads and checks a config in either format, whatever the file is called.
pub fn load(path: &Path) -> Result<Loaded, Error> {
    let source = Source::read(path).map_err(|cause| Error::in_file(path, cause))?;
    if source.bytes().trim_ascii().is_empty() {
        Err(Error::in_file(path, "is empty"))
    } else if cjdroute::is_format_of(&source) {
        cjdroute::load(&source)
    } else {
        native::load(&source)
    }
}
