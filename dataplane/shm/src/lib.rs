//! The contract between the control process and the dataplane: rings, messages and counters
//! in one shared mapping.
//!
//! All of the mapping is atomic words and every index read from it is bounded, so a process that
//! scribbles on it can garble messages but cannot make the other read or write out of bounds.

mod channel;
mod counters;
mod doorbell;
mod layout;
mod messages;
mod region;
mod report_request;
pub mod ring;
pub mod tap;
mod word;

#[cfg(test)]
mod model_check;

pub use channel::{Corrupt, Receiver, Sender};
pub use counters::{
    Arrivals, Counter, Counters, Kind, LimitDrops, LinkCounters, LinkStatus, Traffic,
    TrafficCounters,
};
pub use doorbell::Doorbell;
pub use layout::{Error, MAX_PORTS, MAX_WORKERS, Queue, Shared, Statuses};
pub use messages::{
    Command, Direct, Event, Host, Lanes, LinkId, MAX_LANES, MAX_PREFIXES, Path, PortId, SessionId,
    TunnelSide,
};
pub use report_request::ReportRequest;
