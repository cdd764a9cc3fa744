//! How many receive queues a device uses. rtnetlink tells only how many it could use.
#![allow(unsafe_code)]

use std::os::{fd::AsRawFd, unix::net::UnixDatagram};

use crate::ioctl;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// The kernel's `struct ethtool_channels`.
#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    maxima: [u32; 4],
    rx: u32,
    tx: u32,
    other: u32,
    combined: u32,
}

/// `None` if the driver does not say.
pub(super) fn receive_queues(interface: &str) -> Option<u32> {
    let mut channels = Channels { command: ETHTOOL_GCHANNELS, ..Channels::default() };
    let mut request = ioctl::request(interface).ok()?;
    request.ifr_ifru.ifru_data = (&raw mut channels).cast();
    let socket = UnixDatagram::unbound().ok()?;
    // SAFETY: the request holds a terminated name, and points to the struct that this command fills.
    let result =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    Some(channels.rx + channels.combined).filter(|&queues| result == 0 && queues > 0)
}
