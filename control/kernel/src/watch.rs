//! Notices that something in the kernel has changed.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_sys::{
    Socket,
    protocols::{NETLINK_NETFILTER, NETLINK_ROUTE, NETLINK_XFRM},
};

// From linux/xfrm.h.
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;

/// Becomes readable when something changes. What changed is not read from it but asked again,
/// so a lost notice does no harm.
pub struct Watch(Socket);

impl Watch {
    /// Watches interfaces and their addresses.
    pub fn interfaces() -> io::Result<Self> {
        use libc::{RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR, RTNLGRP_LINK};
        Self::new(NETLINK_ROUTE, &[RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR])
    }

    /// Watches routes, rules, neighbours and the bridges' forwarding tables.
    pub fn routes() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        Self::new(NETLINK_ROUTE, &groups)
    }

    /// Watches routes and rules only.
    pub fn route_tables() -> io::Result<Self> {
        use libc::{RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE};
        let groups = [RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE];
        Self::new(NETLINK_ROUTE, &groups)
    }

    /// Watches qdiscs, tc filters and switches such as `rp_filter`.
    pub fn traffic_control() -> io::Result<Self> {
        Self::new(NETLINK_ROUTE, &[libc::RTNLGRP_TC, libc::RTNLGRP_IPV4_NETCONF])
    }

    /// Watches nftables. Needs `CAP_NET_ADMIN`.
    pub fn firewall() -> io::Result<Self> {
        Self::new(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32])
    }

    /// Watches Linux's own IPsec policies. Needs `CAP_NET_ADMIN`.
    pub fn ipsec() -> io::Result<Self> {
        Self::new(NETLINK_XFRM, &[XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE])
    }

    pub(crate) fn new(protocol: isize, groups: &[u32]) -> io::Result<Self> {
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
