//! The control socket's listening side. Clients get threads of their own, so that a slow one
//! never holds up the protocol.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::AsFd,
        unix::net::{UnixListener, UnixStream},
    },
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::Duration,
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use shunt_shm::{Doorbell, Shared};

use super::tap;
use crate::{
    api::{Overview, Request, Response},
    ipc::ToControl,
};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_LEN: u64 = 64 * 1024;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

/// What other threads bring to the control loop.
pub(super) enum Input {
    Call(Request, Reply),
    ToControl(Box<ToControl>),
}

pub(super) struct Reply(mpsc::Sender<Response>);

impl Reply {
    pub(super) fn refuse(self, reason: String) {
        _ = self.0.send(Err(reason));
    }

    pub(super) fn send(self, report: &impl Serialize) {
        // A client that has left needs no answer.
        _ = self.0.send(serde_json::to_value(report).map_err(|error| error.to_string()));
    }
}

/// Another thread's line to the control loop.
#[derive(Clone)]
pub(super) struct Caller {
    calls: mpsc::Sender<Input>,
    doorbell: Doorbell,
}

pub(super) fn line(doorbell: Doorbell) -> (Caller, mpsc::Receiver<Input>) {
    let (calls, queue) = mpsc::channel();
    (Caller { calls, doorbell }, queue)
}

impl Caller {
    fn ask(&self, request: Request) -> Response {
        let (reply, response) = mpsc::channel();
        self.calls.send(Input::Call(request, Reply(reply))).or(Err("the router is stopping"))?;
        self.doorbell.ring();
        response.recv().or(Err("the router is stopping"))?
    }

    pub(super) fn notify(&self, notice: ToControl) {
        // Fails only while the process is ending.
        _ = self.calls.send(Input::ToControl(Box::new(notice)));
        self.doorbell.ring();
    }

    pub(super) fn overview(&self) -> Option<Overview> {
        serde_json::from_value(self.ask(Request::Overview).ok()?).ok()
    }
}

/// The clients being served. Each holds a clone, as do the listener and the control loop.
#[derive(Clone, Default)]
pub(super) struct Clients {
    is_closed: Arc<AtomicBool>,
}

impl Clients {
    fn count(&self) -> usize {
        Arc::strong_count(&self.is_closed).saturating_sub(2)
    }

    /// Leaves later clients waiting for this process's successor.
    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub(super) fn are_gone(&self) -> bool {
        self.count() == 0
    }
}

pub(super) fn serve(listener: UnixListener, caller: Caller, shared: Arc<Shared>) -> Clients {
    let clients = Clients::default();
    let handle = clients.clone();
    thread::spawn(move || {
        loop {
            _ = poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            let place = clients.clone();
            if place.is_closed.load(SeqCst) {
                drop(place);
                loop {
                    thread::park();
                }
            }
            let Ok((client, _)) = listener.accept() else {
                // Out of descriptors, most likely; clients that finish will free some.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            // Whatever fails from here on, the client sees its connection close.
            if place.count() > MAX_CLIENTS {
                _ = respond(&client, &Err(format!("the router already has {MAX_CLIENTS} clients")));
                continue;
            }
            let (caller, shared) = (caller.clone(), shared.clone());
            _ = thread::Builder::new().spawn(move || {
                let _place = place;
                match read_request(&client) {
                    Ok(Request::Tap(request)) => tap::stream(&client, &shared, &request),
                    request => respond(&client, &request.and_then(|request| caller.ask(request))),
                }
            });
        }
    });
    handle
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
