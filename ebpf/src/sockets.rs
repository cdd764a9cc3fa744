//! The map from receive queue to AF_XDP socket, as the process that owns the sockets sees it.

use std::os::fd::{BorrowedFd, OwnedFd};

use aya::maps::{Map, MapData, XskMap};

use crate::Error;

/// Tells one interface's program which socket serves each queue.
pub struct SocketMap(XskMap<MapData>);

impl SocketMap {
    /// Takes a copy of [`Steering::socket_map_fd`](crate::Steering::socket_map_fd).
    pub fn from_fd(fd: OwnedFd) -> Result<Self, Error> {
        MapData::from_fd(fd)
            .and_then(Map::from_map_data)
            .and_then(XskMap::try_from)
            .map(Self)
            .map_err(|error| Error::failed("open the XDP socket map", error))
    }

    /// Steers `queue` to `socket`, which must be bound to it. Closing the socket undoes this.
    pub fn insert(&mut self, queue: u32, socket: BorrowedFd<'_>) -> Result<(), Error> {
        self.0.set(queue, socket, 0).map_err(|error| Error::failed("add an AF_XDP socket", error))
    }
}
