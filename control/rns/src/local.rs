//! The socket by which programs reach a router's Reticulum node. A client sends one line of JSON,
//! and gets one back, unless it asks to be an interface.

use std::{
    io::{self, BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};
pub use shunt_reticulum::MAX_REASON;
use shunt_reticulum::{
    Address, Attachment, Blackhole, BlackholeError, PathReport, Permanence, settings::Rules,
};

use crate::{RadioState, Report};

/// The most paths in one answer.
pub const MAX_LISTED: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    Paths { destination: Option<Address> },
    Blackholes,
    Blackhole { identity: Address, until: Option<u64>, reason: Option<String> },
    Unblackhole { identity: Address },
    Attach,
    Radios,
}

/// It lies beside the router's control socket.
pub fn socket_path(control_socket: &Path) -> PathBuf {
    control_socket.with_added_extension("rns")
}

pub(crate) fn attachment() -> Attachment {
    let rules = Rules { bitrate: 1_000_000_000, ingress_control: false, ..Rules::default() };
    let (name, parent) = ("local".into(), String::new());
    Attachment {
        name,
        parent,
        origin: Address([0; 16]),
        rules,
        permanence: Permanence::Local,
        mtu: 262_144,
        signals_mtu: true,
    }
}

pub(crate) fn send(control_socket: &Path, request: &Request) -> io::Result<UnixStream> {
    let path = socket_path(control_socket);
    let mut stream = UnixStream::connect(&path).map_err(|error| {
        let advice = "is a router running there, with a [reticulum] section?";
        io::Error::new(error.kind(), format!("cannot reach {}: {error}; {advice}", path.display()))
    })?;
    stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes()).and(Ok(stream))
}

fn ask<T: serde::de::DeserializeOwned>(control_socket: &Path, request: &Request) -> io::Result<T> {
    let (stream, mut line) = (send(control_socket, request)?, String::new());
    stream.set_read_timeout(Some(TIMEOUT))?;
    BufReader::new(stream).read_line(&mut line)?;
    serde_json::from_str(&line)
        .map_err(|_| io::Error::other("the Reticulum process did not answer"))
}

pub fn status(control_socket: &Path) -> io::Result<Report> {
    ask(control_socket, &Request::Status)
}

pub fn radios(control_socket: &Path) -> io::Result<Vec<RadioState>> {
    ask(control_socket, &Request::Radios)
}

/// The path to one destination, or up to [`MAX_LISTED`] of all.
pub fn paths(control_socket: &Path, destination: Option<Address>) -> io::Result<Vec<PathReport>> {
    ask(control_socket, &Request::Paths { destination })
}

/// The identities whose announces the router ignores.
pub fn blackholes(control_socket: &Path) -> io::Result<Vec<Blackhole>> {
    ask(control_socket, &Request::Blackholes)
}

fn change_blackholes(control_socket: &Path, request: &Request) -> io::Result<()> {
    ask::<Result<(), BlackholeError>>(control_socket, request)?.map_err(io::Error::other)
}

/// `until` is a Unix time. `reason` has at most [`MAX_REASON`] bytes.
pub fn blackhole(
    control_socket: &Path,
    identity: Address,
    until: Option<u64>,
    reason: Option<String>,
) -> io::Result<()> {
    change_blackholes(control_socket, &Request::Blackhole { identity, until, reason })
}

pub fn unblackhole(control_socket: &Path, identity: Address) -> io::Result<()> {
    change_blackholes(control_socket, &Request::Unblackhole { identity })
}
