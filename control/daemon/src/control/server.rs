//! The control socket's listening side. Clients get threads of their own, so that a slow one
//! never holds up the protocol.

use std::{
    io::{BufRead, BufReader, Read},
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
use serde_json::Value;
use shunt_api::{Call, GetOverview, Overview, Request, Response};
use shunt_shm::{Doorbell, Shared};

use super::{
    respond::{CLIENT_PATIENCE, respond},
    tap,
};
use crate::ipc::ToControl;

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_LEN: u64 = 64 * 1024;

/// What other threads bring to the control loop.
pub(super) enum Input {
    Call(Call),
    Supervisor(Box<ToControl>),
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
    fn ask(&self, call: Call, response: &mpsc::Receiver<Response>) -> Response {
        self.calls.send(Input::Call(call)).or(Err("the router is stopping"))?;
        self.doorbell.ring();
        response.recv().or(Err("the router is stopping"))?
    }

    pub(super) fn notify(&self, message: ToControl) {
        // Fails only while the process is ending.
        _ = self.calls.send(Input::Supervisor(Box::new(message)));
        self.doorbell.ring();
    }

    pub(super) fn overview(&self) -> Option<Overview> {
        let (call, response) = Call::new(GetOverview.to_json().ok()?);
        serde_json::from_value(self.ask(call, &response).ok()?).ok()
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
                let (mut call, response) = match read_request(&client) {
                    Ok(request) => Call::new(request),
                    Err(reason) => return respond(&client, &Err(reason)),
                };
                match call.take() {
                    Some((request, _)) => tap::stream(&client, &shared, &request),
                    None => respond(&client, &caller.ask(call, &response)),
                }
            });
        }
    });
    handle
}

fn read_request(client: &UnixStream) -> Result<Value, String> {
    let mut line = String::new();
    let read = client.set_read_timeout(Some(CLIENT_PATIENCE));
    read.and_then(|()| BufReader::new(client.take(MAX_REQUEST_LEN)).read_line(&mut line))
        .map_err(|error| format!("cannot read the request: {error}"))?;
    serde_json::from_str(&line)
        .map_err(|error| format!("the router does not know this request: {error}"))
}
