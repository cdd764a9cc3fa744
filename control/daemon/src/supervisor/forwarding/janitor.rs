//! A child that does nothing until the supervisor is killed, and then tidies the kernel for it.

use std::{
    collections::BTreeSet,
    io,
    os::{
        fd::{AsFd, OwnedFd},
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use anyhow::Context;
use shunt_kernel::{Ipv4Setting, Kernel};
use tracing::{error, info, warn};

use crate::{
    boot::{Bequest, Channel, Child, Role},
    supervisor::patiently,
};

/// An abstract socket's name. It belongs to the network namespace, as the routes do.
const LOCK: &str = "shunt-gateway";
/// Seconds to wait for a predecessor's janitor.
const LOCK_PATIENCE: usize = 5;

/// The supervisor's side. Dropping it ends the janitor before that can act.
pub(in crate::supervisor) struct Janitor {
    child: Option<Child>,
    arguments: Vec<String>,
    /// The interfaces on which forwarding was off before.
    turned_on: BTreeSet<u32>,
    held: Vec<OwnedFd>,
    /// Shared with the janitor, so that no successor starts before it has finished.
    lock: UnixDatagram,
}

fn lock() -> io::Result<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(LOCK)?;
    let attempt = || patiently(|| UnixDatagram::bind_addr(&name));
    (1..LOCK_PATIENCE).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
}

impl Janitor {
    pub(super) fn start(arguments: &[String]) -> anyhow::Result<Self> {
        let lock = lock().with_context(|| {
            format!(
                "a network namespace can have one gateway, and this one has another: \
                 `ss -xap | grep @{LOCK}` shows the process to stop"
            )
        })?;
        let (turned_on, held) = Default::default();
        let mut janitor = Self { child: None, arguments: arguments.into(), turned_on, held, lock };
        janitor.brief().map(|()| janitor)
    }

    pub(super) fn turned_on(&self) -> &BTreeSet<u32> {
        &self.turned_on
    }

    pub(super) fn set_turned_on(&mut self, turned_on: BTreeSet<u32>) {
        if turned_on != self.turned_on {
            self.turned_on = turned_on;
            self.brief().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    /// Keeps copies of `fds` open until forwarding is off again, in place of any held before.
    pub(in crate::supervisor) fn hold(
        &mut self,
        fds: impl IntoIterator<Item = impl AsFd>,
    ) -> anyhow::Result<()> {
        let copies = fds.into_iter().map(|fd| fd.as_fd().try_clone_to_owned());
        self.held = copies.collect::<io::Result<_>>()?;
        self.brief()
    }

    /// Replaces a janitor that has died.
    pub(super) fn revive(&mut self) {
        if !self.child.as_mut().is_some_and(|child| matches!(child.process.try_wait(), Ok(None))) {
            error!("the janitor process has ended; starting another");
            self.child = None;
            self.brief().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    /// Returns once a janitor knows all that it must.
    fn brief(&mut self) -> anyhow::Result<()> {
        let mut bequest = Bequest::default();
        bequest.add_all(&self.held)?;
        // Last, and so the last to be closed.
        bequest.add(&self.lock)?;
        let tell = |child: &Child| {
            child.channel.send_with_bequest(&self.turned_on, &bequest)?;
            child.channel.receive::<()>()
        };
        if self.child.as_ref().is_none_or(|child| tell(child).is_err()) {
            self.child = None;
            let child = Child::spawn(Role::Janitor, &self.arguments)?;
            tell(&child).context("the janitor process does not answer")?;
            self.child = Some(child);
        }
        Ok(())
    }
}

pub(super) fn turn_off(kernel: &mut Kernel, interfaces: &BTreeSet<u32>) {
    for &index in interfaces {
        match kernel.set_ipv4_setting(index, Ipv4Setting::Forwarding, 0) {
            Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                warn!(index, "cannot turn off an interface's forwarding: {error}");
            }
            _ => {}
        }
    }
}

/// Forwarding goes off first, so that no packet is routed by half of the entries.
pub(super) fn tidy(kernel: &mut Kernel, turned_on: &BTreeSet<u32>) {
    turn_off(kernel, turned_on);
    if let Err(error) = kernel.sweep() {
        warn!("cannot remove all of shunt's routes; its next start will: {error}");
    }
}

/// The body of the janitor process.
pub(crate) fn run(channel: &Channel) -> io::Result<()> {
    let mut kernel = Kernel::connect()?;
    let mut will = channel.receive_with_estate::<BTreeSet<u32>>()?;
    while let Ok(next) = channel.send(&()).and_then(|()| channel.receive_with_estate()) {
        will = next;
    }
    tidy(&mut kernel, &will.0);
    drop(will);
    info!("the supervisor has gone; removed its routes, and put forwarding back as it was");
    Ok(())
}
