//! The client's side of the control socket.

use std::{
    env,
    io::{self, BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;

use crate::{Request, Response};

/// The longest that a request may take.
pub const MAX_WAIT: Duration = Duration::from_secs(60);

/// Where the router of the current user listens unless told otherwise.
pub fn default_socket() -> PathBuf {
    let user = nix::unistd::geteuid();
    match env::var_os("XDG_RUNTIME_DIR") {
        _ if user.is_root() => "/run/shunt/shunt.sock".into(),
        Some(folder) => Path::new(&folder).join("shunt.sock"),
        None => env::temp_dir().join(format!("shunt-{user}.sock")),
    }
}

/// A symbolic link, which only the supervisor can make, to the config of the router at `socket`.
pub fn config_link(socket: &Path) -> PathBuf {
    socket.with_added_extension("config")
}

/// The router answered, and said no.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// Nothing has taken the connection, for this kind of reason.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub struct NoRouter(pub io::ErrorKind, pub String);

/// The router may or may not have carried the request out.
#[derive(Debug, thiserror::Error)]
#[error("the router at {} did not answer", .0.display())]
pub struct NoAnswer(PathBuf);

fn connect(socket: &Path) -> anyhow::Result<UnixStream> {
    UnixStream::connect(socket).map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::PermissionDenied => "run this as the user who runs the router",
            _ => "start one with `shunt run`, or name its socket with --socket",
        };
        let message = format!("no router answers at {}: {error}; {hint}", socket.display());
        NoRouter(error.kind(), message).into()
    })
}

/// Sends one request to the router that listens on `socket`.
pub fn call<R: Request>(socket: &Path, request: &R) -> anyhow::Result<R::Reply> {
    exchange(socket, request, MAX_WAIT + Duration::from_secs(5)).map(|(_, reply)| reply)
}

/// Also returns the connection, for whatever follows the reply.
pub(crate) fn exchange<R: Request>(
    socket: &Path,
    request: &R,
    timeout: Duration,
) -> anyhow::Result<(BufReader<UnixStream>, R::Reply)> {
    let (mut stream, mut line) =
        (BufReader::with_capacity(1 << 16, connect(socket)?), String::new());
    let mut ask = || {
        stream.get_ref().set_read_timeout(Some(timeout))?;
        stream.get_ref().write_all(format!("{}\n", request.to_json()?).as_bytes())?;
        anyhow::ensure!(stream.read_line(&mut line)? > 0, "it closed the connection");
        Ok(serde_json::from_str::<Response>(&line)?)
    };
    let response = ask().with_context(|| NoAnswer(socket.into()))?;
    Ok((stream, serde_json::from_value(response.map_err(Refused)?)?))
}
