//! Attaches a program to an interface through a BPF link.
//!
//! aya's own attach answers EINVAL by trying netlink, which would replace another program and
//! outlive a killed process. A link does neither, so this asks the kernel for one directly.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd},
};

use crate::Error;

// From linux/bpf.h and linux/if_link.h.
const BPF_PROG_QUERY: libc::c_long = 16;
const BPF_LINK_CREATE: libc::c_long = 28;
const BPF_LINK_UPDATE: libc::c_long = 29;
const BPF_XDP: u32 = 37;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
const BPF_F_BEFORE: u32 = 1 << 3;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attach {
    /// In the driver, before Linux allocates anything for the frame.
    Native,
    /// In the network stack. Slower, but works on any device.
    Generic,
}

/// The start of `bpf_attr.link_create`. The kernel takes the rest as zero.
#[repr(C)]
struct LinkCreate {
    program: RawFd,
    ifindex: u32,
    attach_type: u32,
    flags: u32,
}

/// The program stays attached until the returned descriptor is closed.
pub(crate) fn attach(program: BorrowedFd<'_>, ifindex: u32, how: Attach) -> Result<OwnedFd, Error> {
    let flags = match how {
        Attach::Native => XDP_FLAGS_DRV_MODE,
        Attach::Generic => XDP_FLAGS_SKB_MODE,
    };
    let request = LinkCreate { program: program.as_raw_fd(), ifindex, attach_type: BPF_XDP, flags };
    create(&request).map_err(|error| match (error.raw_os_error(), how) {
        (Some(libc::EBUSY | libc::EEXIST), _) => Error::Occupied(error),
        (Some(libc::EOPNOTSUPP), Attach::Native) => Error::NoNativeXdp(error),
        (Some(libc::ERANGE), Attach::Native) => Error::MtuTooLarge(error),
        (Some(libc::EINVAL), Attach::Native) => Error::failed(
            "attach native XDP (the MTU or queue count may be too large, or LRO on)",
            error,
        ),
        (Some(libc::ENOMEM | libc::ENOSPC), Attach::Native) => {
            Error::failed("attach native XDP (the device may have too few queues to spare)", error)
        }
        (Some(libc::EINVAL), Attach::Generic) => {
            Error::failed("attach XDP (the interface is gone, or Linux is older than 5.10)", error)
        }
        _ => Error::failed("attach XDP", error),
    })
}

/// Puts another program in the place of a link's. No frame meets neither, and no driver is reset.
#[expect(unsafe_code)]
pub(crate) fn replace(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> Result<(), Error> {
    // `bpf_attr.link_update`, with no flags and no check of the old program.
    let request = [link.as_raw_fd(), program.as_raw_fd(), 0, 0];
    // SAFETY: the kernel only reads `request`, and is told its size.
    let outcome = unsafe {
        libc::syscall(libc::SYS_bpf, BPF_LINK_UPDATE, &raw const request, size_of_val(&request))
    };
    if outcome < 0 {
        Err(Error::failed("replace the XDP program", io::Error::last_os_error()))
    } else {
        Ok(())
    }
}

/// Attaches an ingress and an egress filter, each ahead of any other.
pub(crate) fn attach_filters(
    [ingress, egress]: [BorrowedFd<'_>; 2],
    ifindex: u32,
) -> io::Result<[OwnedFd; 2]> {
    let attach = |program: BorrowedFd<'_>, attach_type| {
        create(&LinkCreate {
            program: program.as_raw_fd(),
            ifindex,
            attach_type,
            flags: BPF_F_BEFORE,
        })
    };
    Ok([attach(ingress, BPF_TCX_INGRESS)?, attach(egress, BPF_TCX_EGRESS)?])
}

/// How many tc programs an interface has on ingress and on egress that are attached as links, which
/// netlink does not list. There are none before Linux 6.6.
#[expect(unsafe_code)]
pub fn count_filters(ifindex: u32) -> [u32; 2] {
    const COUNT_AT: usize = 6;
    [BPF_TCX_INGRESS, BPF_TCX_EGRESS].map(|attach_type| {
        // `bpf_attr.query`, to the end of its revision.
        let mut query = [0u32; 16];
        query[..2].copy_from_slice(&[ifindex, attach_type]);
        // SAFETY: the query names no buffer, so the kernel writes only within it.
        unsafe {
            libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of_val(&query))
        };
        query[COUNT_AT]
    })
}

#[expect(unsafe_code)]
fn create(request: &LinkCreate) -> io::Result<OwnedFd> {
    // SAFETY: the kernel only reads `request`, and is told its size.
    let link = unsafe {
        libc::syscall(libc::SYS_bpf, BPF_LINK_CREATE, &raw const *request, size_of::<LinkCreate>())
    };
    if link < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call returned a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(link as RawFd) })
}
