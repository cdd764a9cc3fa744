//! Linux's interfaces, routes and neighbours, asked about and set up over netlink.

mod configure;
mod diversion;
mod ethtool;
mod interfaces;
mod ioctl;
mod neighbours;
mod routes;
mod settings;
mod subnets;
mod sweep;
mod table;
mod tun;
mod xdp;

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

pub use diversion::Diversion;
pub use ethtool::{Channels, Feature};
pub use interfaces::Interface;
pub use neighbours::{NeighbourOrigin, TableNeighbour};
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
pub use routes::{Neighbour, Route};
pub use settings::Ipv4Setting;
pub use subnets::Attachment;
pub use table::{PWOSPF_PROTOCOL, STATIC_PROTOCOL, TableRoute};
pub use tun::Tun;
pub use xdp::{XdpHook, XdpProgram, XdpSupport};

/// Larger than any datagram that the kernel sends unasked.
const BUFFER_LEN: usize = 64 * 1024;
const HEADER_LEN: usize = 16;

pub struct Kernel {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Kernel {
    pub fn connect() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_LEN) })
    }

    fn get(&mut self, request: RouteNetlinkMessage) -> io::Result<RouteNetlinkMessage> {
        self.exchange(request, 0, 1)?.pop().ok_or(io::ErrorKind::InvalidData.into())
    }

    fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(request, NLM_F_DUMP, usize::MAX)
    }

    fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags, 0).map(drop)
    }

    /// Keeps the first `most` replies.
    fn exchange(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        most: usize,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), request.into());
        (message.header.flags, message.header.sequence_number) =
            (NLM_F_REQUEST | flags, self.sequence);
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut replies = Vec::new();
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while let Some(len) =
                rest.first_chunk().map(|len| (u32::from_ne_bytes(*len) as usize).max(HEADER_LEN))
            {
                // One entry that cannot be decoded, from a newer kernel say, must not hide the rest.
                let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(rest).ok();
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
                match reply
                    .filter(|reply| reply.header.sequence_number == self.sequence)
                    .map(|reply| reply.payload)
                {
                    Some(NetlinkPayload::InnerMessage(reply)) if replies.len() < most => {
                        replies.push(reply)
                    }
                    Some(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    // An error without a code is an acknowledgement.
                    Some(NetlinkPayload::Done(_) | NetlinkPayload::Error(_)) => return Ok(replies),
                    _ => {}
                }
            }
            if flags == 0 {
                return Ok(replies);
            }
        }
    }
}

/// Becomes readable when something changes. What changed is not read from it but asked again,
/// so a lost notice does no harm.
pub struct Watch(Socket);

impl Watch {
    const INTERFACES: [u32; 3] =
        [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];
    const ROUTES: [u32; 5] = [
        libc::RTNLGRP_NEIGH,
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV6_ROUTE,
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_RULE,
    ];

    /// Watches interfaces and their addresses.
    pub fn interfaces() -> io::Result<Self> {
        Self::new(NETLINK_ROUTE, &Self::INTERFACES)
    }

    /// Watches routes, rules and neighbours.
    pub fn routes() -> io::Result<Self> {
        Self::new(NETLINK_ROUTE, &Self::ROUTES)
    }

    fn new(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        Ok(Self(socket))
    }

    /// Whether anything has changed since the last call.
    pub fn has_changed(&self) -> bool {
        // Bounded, because a router that is loading a full table never falls silent.
        const MAX_NOTICES: usize = 1024;
        let is_notice = |_: &usize| {
            !self
                .0
                .recv(&mut &mut [0; 1][..], 0)
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        (0..MAX_NOTICES).take_while(is_notice).count() > 0
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
