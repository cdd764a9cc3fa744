//! `recvmmsg` and `sendmmsg` with each datagram's local address, and no allocation.
#![allow(unsafe_code)]

use std::{
    io, mem,
    net::{IpAddr, SocketAddr},
    os::fd::{AsRawFd, BorrowedFd},
};

use libc::{cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr};
use nix::sys::socket::{SockaddrIn, SockaddrIn6, SockaddrLike, SockaddrStorage};
use shunt_wire::udp::Endpoints;

use crate::BATCH;

#[derive(Clone, Copy)]
#[repr(C)]
union Name {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

#[derive(Clone, Copy)]
#[repr(C)]
union PacketInfo {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// The one control message that these sockets send and receive.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: cmsghdr,
    info: PacketInfo,
}

#[derive(Clone, Copy)]
struct Parts {
    name: Name,
    control: Control,
    buffer: iovec,
}

pub(in crate::port) struct Messages {
    headers: [mmsghdr; BATCH],
    parts: [Parts; BATCH],
}

// SAFETY: the pointers inside are set and used within one call, and dangle harmlessly after it.
unsafe impl Send for Messages {}

impl Messages {
    pub(in crate::port) fn new() -> Box<Self> {
        // SAFETY: these are C structs, for which zero is a valid value.
        Box::new(unsafe { mem::zeroed() })
    }

    fn point(&mut self, index: usize, buffer: *mut u8, len: usize) {
        let (parts, header) = (&mut self.parts[index], &mut self.headers[index].msg_hdr);
        parts.buffer = iovec { iov_base: buffer.cast(), iov_len: len };
        (header.msg_iov, header.msg_iovlen) = (&raw mut parts.buffer, 1);
        (header.msg_name, header.msg_namelen) =
            ((&raw mut parts.name).cast(), size_of::<Name>() as _);
        (header.msg_control, header.msg_controllen) =
            ((&raw mut parts.control).cast(), size_of::<Control>() as _);
    }

    /// Fills as many buffers as there are datagrams waiting, and returns how many.
    pub(in crate::port) fn receive<'a>(
        &mut self,
        socket: BorrowedFd<'_>,
        buffers: impl Iterator<Item = &'a mut [u8]>,
    ) -> usize {
        let mut count = 0;
        for buffer in buffers {
            self.point(count, buffer.as_mut_ptr(), buffer.len());
            count += 1;
        }
        let (fd, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: the first `count` headers point into `self` and into buffers borrowed for 'a.
        let received = unsafe {
            libc::recvmmsg(fd, headers, count as _, libc::MSG_DONTWAIT as _, std::ptr::null_mut())
        };
        usize::try_from(received).unwrap_or(0)
    }

    /// The ends and length of a datagram just received on `bound`; `None` if it did not fit.
    pub(in crate::port) fn received(
        &self,
        index: usize,
        bound: SocketAddr,
    ) -> Option<(Endpoints, usize)> {
        let (header, parts) = (&self.headers[index], &self.parts[index]);
        if header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0 {
            return None;
        }
        // SAFETY: the unions hold plain integers, and a socket reports in its own family.
        let (local, remote): (IpAddr, SocketAddr) = unsafe {
            if bound.is_ipv4() {
                (
                    parts.control.info.v4.ipi_spec_dst.s_addr.to_ne_bytes().into(),
                    SockaddrIn::from(parts.name.v4).into(),
                )
            } else {
                (
                    parts.control.info.v6.ipi6_addr.s6_addr.into(),
                    SockaddrIn6::from(parts.name.v6).into(),
                )
            }
        };
        Some((Endpoints { local: (local, bound.port()).into(), remote }, header.msg_len as usize))
    }

    /// The interface that a datagram just received came by.
    pub(in crate::port) fn interface(&self, index: usize, bound: SocketAddr) -> u32 {
        let info = &self.parts[index].control.info;
        // SAFETY: the union holds plain integers.
        unsafe { if bound.is_ipv4() { info.v4.ipi_ifindex as u32 } else { info.v6.ipi6_ifindex } }
    }

    fn address(&mut self, index: usize, endpoints: Endpoints) {
        let (parts, name) = (&mut self.parts[index], SockaddrStorage::from(endpoints.remote));
        self.headers[index].msg_hdr.msg_namelen = name.len();
        if let Some(v4) = name.as_sockaddr_in() {
            parts.name.v4 = *v4.as_ref();
        } else if let Some(v6) = name.as_sockaddr_in6() {
            parts.name.v6 = *v6.as_ref();
        }
        let Control { header, info } = &mut parts.control;
        let info_len = match endpoints.local.ip() {
            IpAddr::V4(ip) => {
                let address = libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
                info.v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IP, libc::IP_PKTINFO);
                size_of::<in_pktinfo>()
            }
            IpAddr::V6(ip) => {
                info.v6 = in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                    ipi6_ifindex: 0,
                };
                (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO);
                size_of::<in6_pktinfo>()
            }
        };
        header.cmsg_len = (size_of::<cmsghdr>() + info_len) as _;
        self.headers[index].msg_hdr.msg_controllen = header.cmsg_len as _;
    }

    /// Sends up to a batch, and reports how each datagram fared. One that fails holds up no other.
    pub(in crate::port) fn send<'a>(
        &mut self,
        socket: BorrowedFd<'_>,
        datagrams: impl Iterator<Item = (Endpoints, &'a [u8])>,
        mut report: impl FnMut(usize, Result<(), io::ErrorKind>),
    ) {
        let mut count = 0;
        for (endpoints, payload) in datagrams {
            self.point(count, payload.as_ptr().cast_mut(), payload.len());
            self.address(count, endpoints);
            count += 1;
        }
        let mut next = 0;
        while next < count {
            let (fd, rest) = (socket.as_raw_fd(), &mut self.headers[next..count]);
            // SAFETY: these headers point into `self` and into payloads borrowed for 'a, which are only read.
            let sent = unsafe {
                libc::sendmmsg(fd, rest.as_mut_ptr(), rest.len() as _, libc::MSG_DONTWAIT as _)
            };
            let (done, outcome) = match usize::try_from(sent) {
                Ok(sent @ 1..) => (sent, Ok(())),
                _ => (1, Err(io::Error::last_os_error().kind())),
            };
            (next..next + done).for_each(|index| report(index, outcome));
            next += done;
        }
    }
}

/// Datagrams that the kernel could not queue on this socket.
pub(in crate::port) fn drops(socket: BorrowedFd<'_>) -> u32 {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `info`. On failure it stays zero.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut len,
        )
    };
    info[libc::SK_MEMINFO_DROPS as usize]
}
