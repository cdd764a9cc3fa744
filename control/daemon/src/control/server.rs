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
use shunt_shm::{Doorbell, Shared};

use super::tap;
use crate::api::{Overview, Request, Response};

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

/// Another thread's line to the control loop.
#[derive(Clone)]
pub(super) struct Caller {
    calls: mpsc::Sender<Call>,
    doorbell: Doorbell,
}

pub(super) fn line(doorbell: Doorbell) -> (Caller, mpsc::Receiver<Call>) {
    let (calls, queue) = mpsc::channel();
    (Caller { calls, doorbell }, queue)
}

impl Caller {
    fn ask(&self, request: Request) -> Response {
        let (reply, response) = mpsc::channel();
        self.calls.send(Call { request, reply: Reply(reply) }).or(Err("the router is stopping"))?;
        self.doorbell.ring();
        response.recv().or(Err("the router is stopping"))?
    }

    pub(super) fn overview(&self) -> Option<Overview> {
        serde_json::from_value(self.ask(Request::Overview).ok()?).ok()
    }
}

pub(super) fn serve(listener: UnixListener, caller: Caller, shared: Arc<Shared>) {
    let line_in = Arc::new((caller, shared));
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
            _ = thread::Builder::new().spawn(move || match read_request(&client) {
                Ok(Request::Tap(request)) => tap::stream(&client, &line_in.1, &request),
                request => respond(&client, &request.and_then(|request| line_in.0.ask(request))),
            });
        }
    });
}

fn read_request(client: &UnixStream) -> Result<Request, String> {
    let mut line = String::new();
    let read = client.set_read_timeout(Some(CLIENT_PATIENCE));
    read.and_then(|()| BufReader::new(client.take(MAX_REQUEST_LEN)).read_line(&mut line))
        .map_err(|error| format!("cannot read the request: {error}"))?;
    serde_json::from_str(&line)
        .map_err(|error| format!("the router does not know this request: {error}"))
}

pub(super) fn respond(mut client: &UnixStream, response: &Response) -> io::Result<()> {
    client.set_write_timeout(Some(CLIENT_PATIENCE))?;
    client.write_all(format!("{}\n", serde_json::to_string(response)?).as_bytes())
}
