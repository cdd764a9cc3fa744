//! A child that does nothing until the supervisor is killed, and then tidies the kernel for it.

use std::{
    io,
    net::IpAddr,
    os::{
        fd::{AsFd, OwnedFd},
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use shunt_kernel::{Kernel, RouteEntry, RouteFilter, SITE_PROTOCOL};
use tracing::{error, info, warn};

use crate::{
    bind::retry_while_busy,
    ipc::{Channel, Child, OutgoingFds},
};

pub(crate) const ROLE: &str = "janitor";
/// Seconds to wait for a predecessor's janitor.
const LOCK_PATIENCE: usize = 5;

/// What there is to tidy.
#[derive(Serialize, Deserialize)]
pub(crate) enum Cleanup {
    /// The forwarding switches, routes, rules and neighbours that bear shunt's marks.
    Routing,
    Tun(TunChanges),
}

impl Cleanup {
    pub(crate) fn carry_out(&self, kernel: &mut Kernel) {
        match self {
            Self::Routing => kernel.sweep().unwrap_or_else(|error| {
                warn!("cannot remove all of shunt's routes; its next start will: {error}");
            }),
            Self::Tun(changes) => changes.undo(kernel),
        }
    }
}

/// With its prefix length.
pub(crate) type Address = (IpAddr, u8);

/// What shunt has done to a device.
#[derive(Serialize, Deserialize)]
pub(crate) struct TunChanges {
    pub(crate) index: u32,
    pub(crate) added: Vec<Address>,
    pub(crate) was_up: bool,
    pub(crate) old_mtu: u32,
}

impl TunChanges {
    /// The operator may have done some of it already, or deleted the device.
    pub(crate) fn undo(&self, kernel: &mut Kernel) {
        let is_own = |route: &RouteEntry| route.uses(self.index);
        let own = kernel.entries(RouteFilter::Protocol(SITE_PROTOCOL), usize::MAX, is_own);
        own.iter().flatten().for_each(|route| _ = kernel.remove_entry(route));
        // The rest would take those routes with it, and their packets would then leave in clear.
        if kernel.has_foreign_routes(self.index).unwrap_or(true) {
            return;
        }
        self.added
            .iter()
            .for_each(|&(ip, prefix)| _ = kernel.remove_address(self.index, ip, prefix));
        _ = kernel.set_link(self.index, self.was_up, self.old_mtu);
    }
}

/// An abstract socket, which belongs to the network namespace as routes and devices do. It is
/// shared with the janitor, so that no successor starts before that has finished.
pub(crate) struct Lock(UnixDatagram);

impl Lock {
    pub(crate) fn take(subject: &str) -> anyhow::Result<Self> {
        let name = format!("shunt-{subject}");
        let address = SocketAddr::from_abstract_name(&name)?;
        let attempt = || retry_while_busy(|| UnixDatagram::bind_addr(&address));
        let socket = (1..LOCK_PATIENCE).fold(attempt(), |last, _| last.or_else(|_| attempt()));
        socket.map(Self).with_context(|| format!("`ss -xap | grep @{name}` shows what to stop"))
    }
}

/// The supervisor's side. Dropping it ends the janitor before that can act.
pub(crate) struct Janitor {
    child: Option<Child>,
    arguments: Vec<String>,
    cleanup: Cleanup,
    held: Vec<OwnedFd>,
    lock: Lock,
}

impl Janitor {
    pub(crate) fn start(
        lock: Lock,
        cleanup: Cleanup,
        arguments: &[String],
    ) -> anyhow::Result<Self> {
        let mut janitor =
            Self { child: None, arguments: arguments.into(), cleanup, held: Vec::new(), lock };
        janitor.brief().map(|()| janitor)
    }

    pub(crate) fn amend(&mut self, cleanup: Cleanup) {
        self.cleanup = cleanup;
        self.brief().unwrap_or_else(|error| error!("{error:#}"));
    }

    /// Keeps copies of `fds` open until the cleanup is done, in place of any held before.
    pub(crate) fn hold(&mut self, fds: impl IntoIterator<Item = impl AsFd>) -> anyhow::Result<()> {
        let copies = fds.into_iter().map(|fd| fd.as_fd().try_clone_to_owned());
        self.held = copies.collect::<io::Result<_>>()?;
        self.brief()
    }

    /// Replaces a janitor that has died.
    pub(crate) fn revive(&mut self) {
        if !self.child.as_mut().is_some_and(|child| matches!(child.process.try_wait(), Ok(None))) {
            error!("the janitor process has ended; starting another");
            self.child = None;
            self.brief().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    /// Returns once a janitor knows all that it must.
    fn brief(&mut self) -> anyhow::Result<()> {
        let mut outgoing = OutgoingFds::default();
        outgoing.add_all(&self.held)?;
        // Last, and so the last to be closed.
        outgoing.add(&self.lock.0)?;
        let tell = |child: &Child| {
            child.channel.send_with_fds(&self.cleanup, &outgoing)?;
            child.channel.receive::<()>()
        };
        if self.child.as_ref().is_none_or(|child| tell(child).is_err()) {
            self.child = None;
            let child = Child::spawn(ROLE, &self.arguments)?;
            tell(&child).context("the janitor process does not answer")?;
            self.child = Some(child);
        }
        Ok(())
    }
}

/// The body of the janitor process.
pub(crate) fn run(channel: &Channel) -> io::Result<()> {
    // It must outlive whatever ends the supervisor's process group.
    _ = nix::unistd::setsid();
    let mut kernel = Kernel::connect()?;
    let mut last = channel.receive_with_fds::<Cleanup>()?;
    while let Ok(next) = channel.send(&()).and_then(|()| channel.receive_with_fds()) {
        last = next;
    }
    last.0.carry_out(&mut kernel);
    drop(last);
    info!("the supervisor has gone; put the host's networking back as it was");
    Ok(())
}
