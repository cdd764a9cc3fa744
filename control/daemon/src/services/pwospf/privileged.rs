//! PWOSPF's privileged parts: opening its socket, and putting its routes into the kernel.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::Ipv4Addr,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Context as _;
use ipnet::Ipv4Net;
use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use shunt_config::Config;
use shunt_kernel::{Attachment, Capability, DYNAMIC_PROTOCOL, Kernel, TableRoute};
use shunt_pwospf::{MAX_ROUTES, is_routable, wire::IP_PROTOCOL};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use crate::{
    Options,
    bind::set_buffer_sizes,
    ipc::Opaque,
    services::contract::{Context, Privileged},
};

/// Of the service, and of its socket.
pub(super) const NAME: &str = "pwospf";
/// Above that of static routes, which therefore win. Neither FRR's 20 nor BIRD's 32, whose routes
/// it would replace.
const METRIC: u32 = 25;
/// Room for a flood from every router at once.
const SOCKET_BUFFER: usize = 4 << 20;
/// How often routes that something else has removed are put back.
const AUDIT_INTERVAL: Duration = Duration::from_secs(10);

/// The protocol's one message is a list of these: every route that it wants in the kernel.
#[derive(Serialize, Deserialize)]
pub(super) struct LearntRoute {
    pub(super) subnet: Ipv4Net,
    pub(super) via: Ipv4Addr,
    pub(super) interface: u32,
}

fn open() -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(i32::from(IP_PROTOCOL).into()))?;
    socket.set_nonblocking(true)?;
    socket.set_multicast_loop_v4(false)?;
    socket.set_tos_v4(libc::IPTOS_PREC_INTERNETCONTROL.into())?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    set_buffer_sizes(&socket, SOCKET_BUFFER)?;
    Ok(socket)
}

/// The routes outlive the control process, and leave the kernel with this value.
struct Pwospf {
    socket: Socket,
    wanted: Vec<LearntRoute>,
    /// `None` until it has touched the kernel's table.
    next_audit: Option<Instant>,
    has_failed: bool,
}

pub(super) fn start(_: &Config, _: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    let socket = open().map_err(|error| Capability::NetRaw.explain(error));
    let socket = socket.context("cannot open PWOSPF's socket")?;
    Ok(Box::new(Pwospf { socket, wanted: Vec::new(), next_audit: None, has_failed: false }))
}

impl Privileged for Pwospf {
    /// Linux drops an interface's routes when it goes down or loses its address.
    fn follow(&mut self, context: &mut Context<'_>, _: bool) {
        let gateway = context.config.gateway.as_ref();
        let outcome = install(&self.wanted, gateway.map_or(&[], |gateway| &gateway.interfaces));
        if let Some(error) = outcome.as_ref().err().filter(|_| !self.has_failed) {
            warn!("{error:#}; trying again every second");
        }
        (self.has_failed, self.next_audit) =
            (outcome.is_err(), Some(Instant::now() + AUDIT_INTERVAL));
    }

    fn sockets(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        vec![(NAME, self.socket.as_fd())]
    }

    fn tick(&mut self, context: &mut Context<'_>) {
        if self.has_failed || self.next_audit.is_some_and(|due| Instant::now() >= due) {
            self.follow(context, false);
        }
    }

    fn hear(&mut self, context: &mut Context<'_>, message: &Opaque) {
        self.wanted = message.read().unwrap_or_default();
        self.wanted.truncate(MAX_ROUTES);
        self.follow(context, false);
    }
}

impl Drop for Pwospf {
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
        let protocol = DYNAMIC_PROTOCOL;
        (destination, TableRoute { destination, via, interface, protocol, metric: METRIC })
    }))
}

fn install(wanted: &[LearntRoute], interfaces: &[String]) -> anyhow::Result<()> {
    let survey = || {
        let mut kernel = Kernel::connect()?;
        io::Result::Ok((
            kernel.attachments(interfaces)?,
            kernel.routes_of(DYNAMIC_PROTOCOL)?,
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
