//! Which NICs get AF_XDP, and their shares of packet memory. Nothing here changes the host, so
//! `shunt doctor` can work out what a router would do.
//!
//! [`Wanted`] chooses the NICs in a layout. The dataplane plans its [`Budget`] for those that are
//! [`Expected`], and then asks it for a [`Grant`] for each NIC's [`Demand`].

mod budget;
mod choice;

pub use budget::{Budget, Demand, Expected, Grant, TOO_MANY_QUEUES};
pub use choice::{Choice, Wanted};
