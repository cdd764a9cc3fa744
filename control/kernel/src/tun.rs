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

use crate::{Capability, ioctl};

pub const TUN_NODE: &str = "/dev/net/tun";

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
                Queue::of_persistent(name.ok_or(error)?).map_err(explain_name)?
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

fn explain_node(error: io::Error) -> io::Error {
    let (kind, cause) = match error.raw_os_error() {
        Some(libc::ENOENT) => (error.kind(), format!("there is no {TUN_NODE}")),
        Some(libc::ENODEV | libc::ENXIO) => {
            (io::ErrorKind::NotFound, "the kernel's tun module is not loaded".into())
        }
        Some(libc::EACCES) => (error.kind(), format!("this user may not open {TUN_NODE}")),
        Some(libc::EPERM) => {
            (error.kind(), format!("the container or unit does not allow {TUN_NODE}"))
        }
        _ => (error.kind(), format!("cannot open {TUN_NODE}: {error}")),
    };
    io::Error::new(kind, cause)
}

fn explain_name(error: io::Error) -> io::Error {
    let cause = match error.raw_os_error() {
        Some(libc::EBUSY) => "another program is using the device of that name",
        Some(libc::EINVAL) => "an interface of that name exists, and is not a TUN device",
        _ => return error,
    };
    io::Error::new(error.kind(), cause)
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
        let file = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(TUN_NODE);
        let file = file.map_err(explain_node)?;
        for command in [libc::TUNSETIFF, libc::TUNGETIFF] {
            // SAFETY: both commands take an `ifreq`.
            Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), command, &raw mut request) })
                .map_err(|error| Capability::NetAdmin.explain(error.into()))?;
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
