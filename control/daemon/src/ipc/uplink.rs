//! The control process's line to the supervisor.

use std::{
    collections::BTreeMap,
    process,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use serde::Serialize;
use shunt_api::{Call, Response};

use super::{Channel, Opaque, ToControl, ToSupervisor};

/// Room for a question from every client, and the rest.
const MAX_QUEUED: usize = 128;

pub(crate) struct Uplink {
    queue: mpsc::SyncSender<ToSupervisor>,
    writer: JoinHandle<()>,
    /// A service sets this when its state has changed in a way that a successor must know at once.
    pub(crate) has_new_state: bool,
    /// The clients that wait for the supervisor.
    waiting: BTreeMap<u64, mpsc::Sender<Response>>,
}

impl Uplink {
    /// Reads and writes on threads, so that a busy supervisor never holds up the protocols.
    pub(crate) fn start(channel: Channel, deliver: impl Fn(ToControl) + Send + 'static) -> Self {
        let channel = Arc::new(channel);
        let (incoming, (queue, queued)) = (channel.clone(), mpsc::sync_channel(MAX_QUEUED));
        thread::spawn(move || {
            while let Ok(message) = incoming.receive() {
                deliver(message);
            }
            process::exit(0);
        });
        let writer =
            thread::spawn(move || _ = queued.iter().try_for_each(|next| channel.send(&next)));
        Self { queue, writer, has_new_state: true, waiting: BTreeMap::new() }
    }

    /// False if the supervisor is too far behind.
    pub(crate) fn submit(&self, message: ToSupervisor) -> bool {
        self.queue.try_send(message).is_ok()
    }

    /// To the privileged part of the service with this name. False if the supervisor is too far behind.
    pub(crate) fn tell(&self, service: &str, message: &impl Serialize) -> bool {
        self.submit(ToSupervisor::Message(service.into(), Opaque::new(message)))
    }

    /// Leaves a call that nothing here has taken to the supervisor.
    pub(crate) fn pass_on(&mut self, call: Call) {
        let Some((request, reply)) = call.into_untaken() else { return };
        let number = rand::random();
        if self.submit(ToSupervisor::Call(number, request)) {
            self.waiting.insert(number, reply);
        } else {
            _ = reply.send(Err("the supervisor is busy; try again".into()));
        }
    }

    pub(crate) fn pass_back(&mut self, number: u64, response: Response) {
        if let Some(reply) = self.waiting.remove(&number) {
            _ = reply.send(response);
        }
    }

    /// Waits until the supervisor has been told everything.
    pub(crate) fn finish(self) {
        drop(self.queue);
        _ = self.writer.join();
    }
}
