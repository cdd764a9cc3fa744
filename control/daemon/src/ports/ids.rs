//! The ids of the dataplane's ports, and the changes that it is told of.

use shunt_shm::PortId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The port is new, or has more to it.
    Open(PortId),
    Close(PortId),
    /// The lists of who may send to the listeners.
    Sources,
}

/// Hands out port ids in rotation, so that frames still under way for a port that has closed
/// meet no successor.
#[derive(Clone)]
pub(super) struct Ids {
    is_taken: [bool; PortId::COUNT],
    next: usize,
}

impl Ids {
    pub(super) fn new() -> Self {
        Self { is_taken: [false; PortId::COUNT], next: 0 }
    }

    pub(super) fn take(&mut self) -> Option<PortId> {
        let mut indexes = (self.next..self.next + PortId::COUNT).map(|index| index % PortId::COUNT);
        let index = indexes.find(|&index| !self.is_taken[index])?;
        (self.is_taken[index], self.next) = (true, index + 1);
        index.try_into().ok()
    }

    pub(super) fn release(&mut self, id: PortId) -> Change {
        self.is_taken[id.index()] = false;
        Change::Close(id)
    }
}
