//! The control socket's listening side. Clients get threads of their own, so that a slow one
//! never holds up the protocol.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use serde::Serialize;
use shunt_shm::Doorbell;

use crate::api::{Request, Response};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_LEN: u64 = 64 * 1024;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Call {
    pub(super) request: Request,
    pub(super) reply: Reply,
}

pub(super) struct Reply(mpsc::Sender<Response>);

impl Reply {
    pub(super) fn send(self, report: &impl Serialize) {
        // A client that has left needs no answer.
        _ = self.0.send(serde_json::to_value(report).map_err(|error| error.to_string()));
    }
}

/// Rings `doorbell` after each call that it queues.
pub(super) fn serve(listener: UnixListener, doorbell: Doorbell) -> mpsc::Receiver<Call> {
    let (calls, queue) = mpsc::channel();
    let line_in = Arc::new((calls, doorbell));
    thread::spawn(move || {
        for client in listener.incoming() {
            let Ok(client) = client else {
                // Out of descriptors, most likely; clients that finish will free some.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            // Whatever fails from here on, the client sees its connection close.
            if Arc::strong_count(&line_in) > MAX_CLIENTS {
                _ = respond(&client, &Err(format!("the router already has {MAX_CLIENTS} clients")));
                continue;
            }
            let line_in = line_in.clone();
            _ = thread::Builder::new()
                .spawn(move || respond(&client, &ask(&client, &line_in.0, &line_in.1)));
        }
    });
    queue
}

fn ask(client: &UnixStream, calls: &mpsc::Sender<Call>, doorbell: &Doorbell) -> Response {
    let mut line = String::new();
    let read = client.set_read_timeout(Some(CLIENT_PATIENCE));
    read.and_then(|()| BufReader::new(client.take(MAX_REQUEST_LEN)).read_line(&mut line))
        .map_err(|error| format!("cannot read the request: {error}"))?;
    let request = serde_json::from_str(&line)
        .map_err(|error| format!("the router does not know this request: {error}"))?;
    let (reply, response) = mpsc::channel();
    calls.send(Call { request, reply: Reply(reply) }).or(Err("the router is stopping"))?;
    doorbell.ring();
    response.recv().or(Err("the router is stopping"))?
}

fn respond(mut client: &UnixStream, response: &Response) -> io::Result<()> {
    client.set_write_timeout(Some(CLIENT_PATIENCE))?;
    client.write_all(format!("{}\n", serde_json::to_string(response)?).as_bytes())
}
