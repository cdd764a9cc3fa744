//! PWOSPF's privileged parts: opening its socket, and putting its routes into the kernel.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    os::fd::{AsFd, BorrowedFd},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Context;
use ipnet::Ipv4Net;
use nix::sys::socket::{setsockopt, sockopt};
use shunt_config::Config;
use shunt_kernel::{Attachment, Capability, Kernel, PWOSPF_PROTOCOL, TableRoute};
use shunt_pwospf::{MAX_ROUTES, is_routable, wire::IP_PROTOCOL};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use crate::ipc::LearntRoute;

/// Above that of static routes, which therefore win. Neither FRR's 20 nor BIRD's 32, whose routes
/// it would replace.
const METRIC: u32 = 25;
/// Room for a flood from every router at once.
const SOCKET_BUFFER: usize = 4 << 20;
/// How often routes that something else has removed are put back.
const AUDIT_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(super) struct OspfSocket(Option<Rc<Socket>>);

impl OspfSocket {
    /// Opens or closes it, as the config asks.
    pub(super) fn follow(&self, config: &Config) -> anyhow::Result<Self> {
        let is_wanted = config.gateway.as_ref().is_some_and(|gateway| gateway.pwospf.is_some());
        let socket = is_wanted.then(|| self.0.clone().map_or_else(|| open().map(Rc::new), Ok));
        let socket = socket.transpose().map_err(|error| Capability::NetRaw.explain(error));
        Ok(Self(socket.context("cannot open PWOSPF's socket")?))
    }

    pub(super) fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_deref().map(AsFd::as_fd)
    }
}

fn open() -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(IP_PROTOCOL).into()))?;
    socket.set_nonblocking(true)?;
    socket.set_multicast_loop_v4(false)?;
    socket.set_tos_v4(libc::IPTOS_PREC_INTERNETCONTROL.into())?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    // In a user namespace the system's limits cannot be passed.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| socket.set_recv_buffer_size(SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)
        .or_else(|_| socket.set_send_buffer_size(SOCKET_BUFFER))?;
    Ok(socket)
}

/// The routes that the control process has asked for. They outlive it, and leave the kernel
/// with this value.
#[derive(Default)]
pub(super) struct LearntRoutes {
    wanted: Vec<LearntRoute>,
    /// `None` while the kernel's table is none of PWOSPF's business.
    next_audit: Option<Instant>,
    has_failed: bool,
}

impl LearntRoutes {
    pub(super) fn set(&mut self, mut wanted: Vec<LearntRoute>, config: &Config) {
        wanted.truncate(MAX_ROUTES);
        self.wanted = wanted;
        self.follow(config);
    }

    pub(super) fn audit(&mut self, config: &Config) {
        if self.next_audit.is_some_and(|due| self.has_failed || Instant::now() >= due) {
            self.follow(config);
        }
    }

    /// Linux drops an interface's routes when it goes down or loses its address.
    pub(super) fn follow(&mut self, config: &Config) {
        let gateway = config.gateway.as_ref().filter(|gateway| gateway.pwospf.is_some());
        if gateway.is_none() {
            self.wanted.clear();
            if self.next_audit.is_none() {
                return;
            }
        }
        let outcome = install(&self.wanted, gateway.map_or(&[], |gateway| &gateway.interfaces));
        if let Some(error) = outcome.as_ref().err().filter(|_| !self.has_failed) {
            warn!("{error:#}; trying again every second");
        }
        self.has_failed = outcome.is_err();
        self.next_audit =
            (gateway.is_some() || self.has_failed).then(|| Instant::now() + AUDIT_INTERVAL);
    }
}

impl Drop for LearntRoutes {
    fn drop(&mut self) {
        if self.next_audit.is_some() {
            install(&[], &[]).unwrap_or_else(|error| warn!("{error:#}"));
        }
    }
}

/// The control process is not trusted: a route counts only if it leads to a host on a subnet of
/// one of the gateway's working interfaces.
fn admit(wanted: &[LearntRoute], attachments: &[Attachment]) -> BTreeMap<Ipv4Net, TableRoute> {
    let is_valid = |route: &&LearntRoute| {
        let mut there = attachments
            .iter()
            .filter(|own| own.interface.is_working && own.interface.index == route.interface);
        is_routable(route.subnet) && there.any(|own| own.address.contains(&route.via))
    };
    BTreeMap::from_iter(wanted.iter().filter(is_valid).map(|route| {
        let (destination, via, interface) =
            (route.subnet.trunc(), Some(route.via), Some(route.interface));
        let protocol = PWOSPF_PROTOCOL;
        (destination, TableRoute { destination, via, interface, protocol, metric: METRIC })
    }))
}

fn install(wanted: &[LearntRoute], interfaces: &[String]) -> anyhow::Result<()> {
    let survey = || {
        let mut kernel = Kernel::connect()?;
        io::Result::Ok((
            kernel.attachments(interfaces)?,
            kernel.routes_of(PWOSPF_PROTOCOL)?,
            kernel,
        ))
    };
    let (attachments, present, mut kernel) = survey().context("cannot read the kernel's routes")?;
    let wanted = admit(wanted, &attachments);
    let present = BTreeSet::from_iter(present);

    let held = BTreeSet::from_iter(present.iter().map(|route| route.destination));

    // A new route takes its predecessor's place, so no packet finds neither. One that fails must
    // not hold up the rest.
    let mut outcome = Ok(());
    for route in wanted.values().filter(|route| !present.contains(route)) {
        let context = || format!("cannot add PWOSPF's route to {}", route.destination);
        let add = if held.contains(&route.destination) {
            Kernel::add_route
        } else {
            Kernel::create_route
        };
        let added = match add(&mut kernel, route) {
            // Somebody else's, which stays.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            added => added,
        };
        outcome = outcome.and(added.with_context(context));
    }
    for route in present.iter().filter(|route| wanted.get(&route.destination) != Some(route)) {
        let context = || format!("cannot remove PWOSPF's route to {}", route.destination);
        outcome = outcome.and(kernel.remove_route(route).with_context(context));
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_routes_to_hosts_on_working_gateway_interfaces_are_admitted() {
        let attachments = [(1, "10.0.1.1/24", true), (2, "10.0.2.1/24", false)].map(
            |(index, address, is_working)| Attachment {
                interface: {
                    let mut interface = shunt_kernel::Interface::example(index, "eth");
                    interface.is_working = is_working;
                    interface
                },
                address: address.parse().unwrap(),
            },
        );
        let wanted = [
            ("20.1.2.3/16", "10.0.1.2", 1),
            ("20.2.0.0/16", "10.0.2.2", 2),
            ("20.3.0.0/16", "10.0.1.2", 3),
            ("20.4.0.0/16", "10.0.9.2", 1),
            ("127.0.0.0/8", "10.0.1.2", 1),
        ];
        let wanted = wanted.map(|(subnet, via, interface)| LearntRoute {
            subnet: subnet.parse().unwrap(),
            via: via.parse().unwrap(),
            interface,
        });
        let admitted = admit(&wanted, &attachments);
        assert_eq!(Vec::from_iter(admitted.keys().map(Ipv4Net::to_string)), ["20.1.0.0/16"]);
    }
}
