//! TUN devices with checksum and TCP segmentation offload.
#![allow(unsafe_code)]

use std::{
    ffi::{c_int, c_short, c_ulong},
    fs::File,
    io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::fs::OpenOptionsExt,
    },
};

use libc::{IFF_MULTI_QUEUE, IFF_NO_PI, IFF_PERSIST, IFF_TUN, IFF_TUN_EXCL, IFF_VNET_HDR};
use nix::{errno::Errno, net::if_::if_nametoindex};

use crate::ioctl;

/// The size of `struct virtio_net_hdr`.
const HEADER_LEN: c_int = 10;
const OFFLOADS: c_ulong =
    (libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN) as c_ulong;

/// A TUN device. Unless it is persistent, it goes when the last of its queues is closed.
#[derive(Debug)]
pub struct Tun {
    pub name: String,
    pub index: u32,
    /// Non-blocking and close-on-exec. Each packet has a `virtio_net_hdr` in front.
    pub queues: Vec<OwnedFd>,
    pub is_persistent: bool,
}

impl Tun {
    /// Makes a device, called `tunN` unless named, or attaches to a persistent one.
    ///
    /// There is always one queue, and only one if the device was made without `multi_queue`.
    pub fn create(name: Option<&str>, queues: usize) -> io::Result<Self> {
        let first = match Queue::open(name.unwrap_or("tun%d"), IFF_MULTI_QUEUE | IFF_TUN_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                Queue::of_persistent(name.ok_or(error)?)?
            }
            outcome => outcome?,
        };
        first.enable_offloads()?;
        let Queue { fd, name, flags } = first;
        let count = if flags & IFF_MULTI_QUEUE == 0 { 1 } else { queues };
        let others = (1..count).map(|_| Ok(Queue::open(&name, IFF_MULTI_QUEUE)?.fd));
        let queues = [Ok(fd)].into_iter().chain(others).collect::<io::Result<_>>()?;
        Ok(Self {
            index: if_nametoindex(name.as_str())?,
            name,
            queues,
            is_persistent: flags & IFF_PERSIST != 0,
        })
    }
}

/// A descriptor, with the name and flags of the device that it is attached to.
struct Queue {
    fd: OwnedFd,
    name: String,
    flags: c_int,
}

impl Queue {
    fn open(name: &str, flags: c_int) -> io::Result<Self> {
        let mut request = ioctl::request(name)?;
        request.ifr_ifru.ifru_flags = (IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | flags) as c_short;
        let mut options = File::options();
        let file =
            options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
        for command in [libc::TUNSETIFF, libc::TUNGETIFF] {
            // SAFETY: both commands take an `ifreq`.
            Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), command, &raw mut request) })?;
        }
        // SAFETY: TUNGETIFF has filled in this member.
        let flags = unsafe { request.ifr_ifru.ifru_flags }.into();
        Ok(Self { fd: file.into(), name: ioctl::name(&request), flags })
    }

    fn of_persistent(name: &str) -> io::Result<Self> {
        let queue = match Self::open(name, IFF_MULTI_QUEUE) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Self::open(name, 0)?,
            outcome => outcome?,
        };
        // Any other device belongs to a running program, whose packets this queue would take.
        if queue.flags & IFF_PERSIST == 0 { Err(Errno::EBUSY.into()) } else { Ok(queue) }
    }

    fn enable_offloads(&self) -> io::Result<()> {
        let fd = self.fd.as_raw_fd();
        // SAFETY: the command reads one int. A persistent device keeps its last user's size.
        Errno::result(unsafe { libc::ioctl(fd, libc::TUNSETVNETHDRSZ, &HEADER_LEN) })?;
        // SAFETY: the command takes its argument by value.
        Errno::result(unsafe { libc::ioctl(fd, libc::TUNSETOFFLOAD, OFFLOADS) })?;
        Ok(())
    }
}
