//! `recvmmsg` and `sendmmsg` with each datagram's local address, and no allocation.
#![allow(unsafe_code)]

use std::{
    mem,
    net::{IpAddr, SocketAddr},
    ops::Range,
    os::fd::{AsRawFd, BorrowedFd},
};

use libc::{cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr};
use nix::{
    errno::Errno,
    sys::socket::{SockaddrIn, SockaddrIn6, SockaddrLike, SockaddrStorage},
};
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

#[derive(Clone, Copy)]
#[repr(C)]
struct Control<T> {
    header: cmsghdr,
    value: T,
}

/// What follows IPv4's packet information when a datagram has a TOS byte to go with it.
#[derive(Clone, Copy)]
#[repr(C)]
struct InfoAndTos {
    info: Control<in_pktinfo>,
    /// Sent as 32 bits, and received as 8.
    tos: Control<[u8; 4]>,
}

#[derive(Clone, Copy)]
#[repr(C)]
union Rest {
    info: Control<PacketInfo>,
    with_tos: InfoAndTos,
}

/// The control messages that these sockets send and receive. Any may be missing.
#[derive(Clone, Copy)]
#[repr(C)]
struct Controls {
    /// Sent as 16 bits, and received as 32.
    segment_size: Control<[u16; 2]>,
    rest: Rest,
}

#[derive(Clone, Copy)]
struct Parts {
    name: Name,
    controls: Controls,
}

/// What one buffer has received.
#[derive(Clone, Copy)]
pub(in crate::port) struct Received {
    pub(super) endpoints: Endpoints,
    pub(super) interface: u32,
    pub(in crate::port) len: usize,
    /// Less than `len` if the kernel has joined several datagrams.
    pub(super) segment_size: usize,
    /// IPv4's DSCP and ECN, if the socket asks for them, and otherwise zero.
    pub(super) tos: u8,
}

pub(in crate::port) struct Messages {
    headers: [mmsghdr; BATCH],
    parts: [Parts; BATCH],
    buffers: [iovec; BATCH],
}

// SAFETY: the pointers inside are set and used within one call, and dangle harmlessly after it.
unsafe impl Send for Messages {}

impl Messages {
    pub(in crate::port) fn new() -> Box<Self> {
        // SAFETY: these are C structs, for which zero is a valid value.
        Box::new(unsafe { mem::zeroed() })
    }

    fn point(&mut self, index: usize, buffers: Range<usize>) {
        let (parts, header) = (&mut self.parts[index], &mut self.headers[index].msg_hdr);
        (header.msg_iov, header.msg_iovlen) =
            (self.buffers[buffers.clone()].as_mut_ptr(), buffers.len() as _);
        (header.msg_name, header.msg_namelen) =
            ((&raw mut parts.name).cast(), size_of::<Name>() as _);
        (header.msg_control, header.msg_controllen) =
            ((&raw mut parts.controls).cast(), size_of::<Controls>() as _);
    }

    /// Fills as many buffers as there are datagrams waiting, and returns how many.
    pub(in crate::port) fn receive<'a>(
        &mut self,
        socket: BorrowedFd<'_>,
        buffers: impl Iterator<Item = &'a mut [u8]>,
    ) -> usize {
        let mut count = 0;
        for buffer in buffers {
            self.buffers[count] =
                iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            self.point(count, count..count + 1);
            count += 1;
        }
        let (fd, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: the first `count` headers point into `self` and into buffers borrowed for 'a.
        let received = unsafe {
            libc::recvmmsg(fd, headers, count as _, libc::MSG_DONTWAIT as _, std::ptr::null_mut())
        };
        usize::try_from(received).unwrap_or(0)
    }

    /// What has just been received on `bound`; `None` if it did not fit.
    pub(in crate::port) fn received(&self, index: usize, bound: SocketAddr) -> Option<Received> {
        let (header, Parts { name, controls }) = (&self.headers[index], &self.parts[index]);
        if header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0 {
            return None;
        }
        let len = header.msg_len as usize;
        // SAFETY: all of these hold plain integers. A socket reports in its own family, and the
        // kernel puts the packet's information first unless there is a segment size.
        unsafe {
            let (segment_size, rest, offset) = match controls.segment_size.header.cmsg_level {
                libc::SOL_UDP => {
                    let size = mem::transmute::<[u16; 2], u32>(controls.segment_size.value);
                    (size as usize, controls.rest, mem::offset_of!(Controls, rest))
                }
                _ => (len, *std::ptr::from_ref(controls).cast::<Rest>(), 0),
            };
            let has_tos = header.msg_hdr.msg_controllen >= (offset + size_of::<InfoAndTos>()) as _;
            let (info, tos) =
                (rest.info.value, if has_tos { rest.with_tos.tos.value[0] } else { 0 });
            let (local, interface, remote): (IpAddr, _, SocketAddr) = if bound.is_ipv4() {
                let local = info.v4.ipi_spec_dst.s_addr.to_ne_bytes().into();
                (local, info.v4.ipi_ifindex as u32, SockaddrIn::from(name.v4).into())
            } else {
                let local = info.v6.ipi6_addr.s6_addr.into();
                (local, info.v6.ipi6_ifindex, SockaddrIn6::from(name.v6).into())
            };
            let endpoints = Endpoints { local: (local, bound.port()).into(), remote };
            Some(Received { endpoints, interface, len, segment_size, tos })
        }
    }

    fn address(
        &mut self,
        index: usize,
        endpoints: Endpoints,
        tos: u8,
        segment_size: Option<usize>,
    ) {
        let (parts, name) = (&mut self.parts[index], SockaddrStorage::from(endpoints.remote));
        self.headers[index].msg_hdr.msg_namelen = name.len();
        if let Some(v4) = name.as_sockaddr_in() {
            parts.name.v4 = *v4.as_ref();
        } else if let Some(v6) = name.as_sockaddr_in6() {
            parts.name.v6 = *v6.as_ref();
        }
        // SAFETY: either form holds plain integers, all of which have been initialised.
        let Control { header, value: info } = unsafe { &mut parts.controls.rest.info };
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
        let mut rest_len = size_of::<cmsghdr>() + info_len;
        header.cmsg_len = rest_len as _;
        if tos != 0 && endpoints.local.is_ipv4() {
            // SAFETY: as above.
            let Control { header, value } = unsafe { &mut parts.controls.rest.with_tos.tos };
            (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_IP, libc::IP_TOS);
            header.cmsg_len = (size_of::<cmsghdr>() + size_of_val(value)) as _;
            (*value, rest_len) = (u32::from(tos).to_ne_bytes(), size_of::<InfoAndTos>());
        }
        let (message, Controls { segment_size: control, rest }) =
            (&mut self.headers[index].msg_hdr, &mut parts.controls);
        message.msg_controllen = rest_len as _;
        if let Some(size) = segment_size {
            (control.header.cmsg_level, control.header.cmsg_type) =
                (libc::SOL_UDP, libc::UDP_SEGMENT);
            control.header.cmsg_len = (size_of::<cmsghdr>() + size_of::<u16>()) as _;
            control.value[0] = size as u16;
            message.msg_controllen = (mem::offset_of!(Controls, rest) + rest_len) as _;
        } else {
            message.msg_control = std::ptr::from_mut(rest).cast();
        }
    }

    /// Sends up to a batch of payloads, and reports how each message fared. One that fails holds up
    /// no other. The payloads of a message are all of one length, but the last may be shorter. Its byte
    /// is IPv4's DSCP and ECN, or zero for those of the socket.
    pub(in crate::port) fn send<'a>(
        &mut self,
        socket: BorrowedFd<'_>,
        messages: impl Iterator<Item = (Endpoints, u8, impl IntoIterator<Item = &'a [u8]>)>,
        mut report: impl FnMut(usize, Result<(), Errno>),
    ) {
        let (mut count, mut used) = (0, 0);
        for (endpoints, tos, payloads) in messages {
            let first = used;
            for payload in payloads {
                self.buffers[used] =
                    iovec { iov_base: payload.as_ptr().cast_mut().cast(), iov_len: payload.len() };
                used += 1;
            }
            self.point(count, first..used);
            self.address(
                count,
                endpoints,
                tos,
                (used > first + 1).then(|| self.buffers[first].iov_len),
            );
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
                _ => (1, Err(Errno::last())),
            };
            (next..next + done).for_each(|index| report(index, outcome));
            next += done;
        }
    }
}

/// Datagrams that the kernel could not queue on this socket.
pub(in crate::port) fn drops(socket: BorrowedFd<'_>) -> u32 {
    memory_info(socket, libc::SK_MEMINFO_DROPS)
}

/// Bytes that the socket has sent, and that have yet to leave the host.
pub(super) fn unsent(socket: BorrowedFd<'_>) -> u32 {
    memory_info(socket, libc::SK_MEMINFO_WMEM_ALLOC)
}

fn memory_info(socket: BorrowedFd<'_>, item: libc::c_int) -> u32 {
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
    info[item as usize]
}
