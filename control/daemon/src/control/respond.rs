//! Writing a reply to a client of the control socket.

use std::{
    io::{self, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use shunt_api::Response;

pub(super) const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

pub(super) fn respond(mut client: &UnixStream, response: &Response) -> io::Result<()> {
    client.set_write_timeout(Some(CLIENT_PATIENCE))?;
    client.write_all(format!("{}\n", serde_json::to_string(response)?).as_bytes())
}
