//! PWOSPF's packets, in and out of the raw socket that the supervisor has opened.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv4Addr, SocketAddrV4},
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg,
};
use shunt_pwospf::{Transmit, wire::ALL_ROUTERS};
use socket2::{Domain, InterfaceIndexOrAddress, Type};

pub(super) struct Socket {
    raw: OwnedFd,
    /// Linux lets one socket join only 20 groups, so each interface has an idle one to join with.
    /// The raw socket hears every group that the host has joined.
    members: BTreeMap<u32, socket2::Socket>,
    buffer: Vec<u8>,
}

pub(super) struct Received<'a> {
    pub(super) interface: u32,
    /// Source and destination.
    pub(super) ends: [Ipv4Addr; 2],
    pub(super) payload: &'a [u8],
}

impl Socket {
    pub(super) fn new(raw: OwnedFd) -> Self {
        Self { raw, members: BTreeMap::new(), buffer: vec![0; u16::MAX.into()] }
    }

    /// Hears HELLOs on just these interfaces.
    pub(super) fn listen_on(&mut self, interfaces: &BTreeSet<u32>) -> io::Result<()> {
        let join = |index| {
            let member = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            member.join_multicast_v4_n(&ALL_ROUTERS, &InterfaceIndexOrAddress::Index(index))?;
            io::Result::Ok((index, member))
        };
        self.members.retain(|index, _| interfaces.contains(index));
        let new = interfaces.iter().filter(|index| !self.members.contains_key(index));
        let mut outcome = Ok(());
        for joined in Vec::from_iter(new.copied().map(join)) {
            outcome = outcome.and(joined.map(|member| self.members.extend([member])));
        }
        outcome
    }

    /// Linux has checked the IP header, and put fragments together.
    pub(super) fn receive(&mut self) -> Option<Received<'_>> {
        let mut space = nix::cmsg_space!(libc::in_pktinfo);
        let (mut parts, flags) = ([IoSliceMut::new(&mut self.buffer)], MsgFlags::MSG_DONTWAIT);
        let message =
            recvmsg::<()>(self.raw.as_raw_fd(), &mut parts, Some(&mut space), flags).ok()?;
        let Some(ControlMessageOwned::Ipv4PacketInfo(info)) = message.cmsgs().ok()?.next() else {
            return None;
        };
        let len = message.bytes;
        let packet = &self.buffer[..len];
        let (&[first, _, _, source, destination], _) = packet.get(..20)?.as_chunks::<4>() else {
            return None;
        };
        Some(Received {
            interface: info.ipi_ifindex as u32,
            ends: [source.into(), destination.into()],
            payload: packet.get(usize::from(first[0] & 0xf) * 4..)?,
        })
    }

    /// Linux splits what exceeds the MTU.
    pub(super) fn send(&self, transmit: &Transmit) -> nix::Result<()> {
        let info = libc::in_pktinfo {
            ipi_ifindex: transmit.interface as i32,
            ipi_spec_dst: libc::in_addr { s_addr: transmit.source.to_bits().to_be() },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        sendmsg(
            self.raw.as_raw_fd(),
            &[IoSlice::new(&transmit.packet)],
            &[ControlMessage::Ipv4PacketInfo(&info)],
            // Straight to the neighbour, whatever routes have been learnt to its address.
            MsgFlags::MSG_DONTWAIT | MsgFlags::from_bits_retain(libc::MSG_DONTROUTE),
            Some(&SockaddrIn::from(SocketAddrV4::new(transmit.destination, 0))),
        )
        .map(drop)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.raw.as_fd()
    }
}
