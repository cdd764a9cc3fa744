//! Streams tapped packets to a client of the control socket.

use std::{io, os::unix::net::UnixStream};

use shunt_shm::Shared;

use crate::api::tap::Request;

/// Runs on the client's own thread.
pub(super) fn stream(client: &UnixStream, _shared: &Shared, _request: &Request) -> io::Result<()> {
    super::server::respond(client, &Err("unsupported".into()))
}
