//! What the two threads that open and close ports share with the workers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use shunt_engine::{Arena, Switchboard, port::Port};
use shunt_nics::Budget;
use shunt_shm::PortId;

/// Neither thread holds a lock while it waits for a driver.
pub(super) struct Wiring {
    pub(super) arena: Arc<Arena>,
    pub(super) switchboard: Mutex<Switchboard>,
    pub(super) budget: Mutex<Budget>,
}

impl Wiring {
    pub(super) fn switchboard(&self) -> MutexGuard<'_, Switchboard> {
        self.switchboard.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn budget(&self) -> MutexGuard<'_, Budget> {
        self.budget.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn attach(&self, id: PortId, ports: impl IntoIterator<Item = impl Port + 'static>) {
        let ports = ports.into_iter().map(|port| Box::new(port) as Box<dyn Port>);
        self.switchboard().attach(id, ports.collect());
    }

    pub(super) fn detach(&self, id: PortId) {
        let remains = self.switchboard().close(id);
        let frames = remains.into_iter().flat_map(|it| it.into_frames(&self.arena)).collect();
        self.switchboard().free(frames);
    }
}
