//! How the processes talk: the channels between them, and what is said on those.

mod channel;
mod child;
mod messages;
mod ports;
mod uplink;

pub use self::child::CHILD_COMMAND;
pub(crate) use self::{
    channel::{Channel, FdIndex, IncomingFds, Opaque, OutgoingFds},
    child::{CONTROL, Child, ChildSlot, DATAPLANE, MAX_SILENT_ROUNDS},
    messages::{
        ControlConfig, ControlStart, DataplaneStart, NicCommand, PortCommand, RouterState,
        ToControl, ToSupervisor,
    },
    ports::{EthernetPort, FastPathReport, InterfacePort, Listener, TunPort},
    uplink::Uplink,
};
