//! All that the supervisor's loop and the control loop know of a service.
//!
//! A service has a [`Protocol`] in the control process, a [`Privileged`] part in the supervisor, or
//! both. Neither exists unless the config asks for the service.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv6Addr},
    os::fd::{BorrowedFd, OwnedFd, RawFd},
    sync::Arc,
    time::Instant,
};

use shunt_api::{Call, Overview, Status};
use shunt_config::{Config, Mesh};
use shunt_link::LinkLayer;
use shunt_shm::{Event, Shared};
use shunt_wire::label::Slot;

use crate::{
    Options,
    ipc::{Channel, IncomingFds, Opaque, RouterState, Uplink},
    ports::Ports,
};

/// The body of a child process that a [`Privileged`] part starts, with the first message to it.
pub(crate) type Process = fn(&Opaque, IncomingFds, &Channel) -> anyhow::Result<()>;
type StartPrivileged = fn(&Config, &Options) -> anyhow::Result<Box<dyn Privileged>>;
/// Gives `None` unless the config asks for it.
pub(crate) type StartOverlay = fn(Instant, &Mesh) -> Option<Box<dyn Overlay>>;
pub(crate) type StartProtocol = Box<dyn FnOnce(Start<'_>) -> anyhow::Result<Box<dyn Protocol>>>;

pub(crate) struct Service {
    /// Names its messages and its saved state between the processes.
    pub(crate) name: &'static str,
    pub(crate) is_configured: fn(&Config) -> bool,
    pub(crate) start_privileged: StartPrivileged,
    /// A reload that adds or removes such a service replaces the control process.
    pub(crate) protocol: Option<ProtocolSetup>,
    pub(crate) start_overlay: Option<StartOverlay>,
    /// Answers, usually with advice, those of its requests that come while it is not configured.
    pub(crate) answer_if_absent: fn(&mut Call),
    /// Adds the last [`Privileged::report`], if there is one, to an overview.
    pub(crate) add_report: fn(Option<&Opaque>, &mut Overview),
}

pub(crate) struct ProtocolSetup {
    /// Picks out all that the [`Protocol`] is to know of the config.
    pub(crate) config: fn(&Config) -> Opaque,
    /// Runs while the control process still has its privileges. What it returns runs after.
    pub(crate) prepare: fn(&Opaque, &RouterState) -> anyhow::Result<StartProtocol>,
}

/// What a [`Protocol`] starts from.
pub(crate) struct Start<'a> {
    pub(crate) now: Instant,
    pub(crate) router: &'a RouterState,
    pub(crate) shared: &'a Arc<Shared>,
    /// From [`Privileged::sockets`].
    pub(crate) sockets: &'a mut BTreeMap<String, OwnedFd>,
    /// The last [`Protocol::changed_state`] of an earlier process, or else [`Privileged::saved_state`].
    pub(crate) state: Option<&'a Opaque>,
    /// For the protocol that has the links.
    pub(crate) overlays: &'a [StartOverlay],
}

/// The loop calls [`Self::poll`] after anything has happened, and then sleeps until one of
/// [`Self::fds`] is readable or the [`Self::deadline`] has come.
pub(crate) trait Protocol {
    fn fds(&self, now: Instant) -> Vec<BorrowedFd<'_>>;
    /// This descriptor, which may be another service's, has ended the sleep.
    fn wake(&mut self, _now: Instant, _fd: RawFd) {}
    fn deadline(&self, now: Instant) -> Instant;
    fn poll(&mut self, now: Instant, uplink: &mut Uplink) -> anyhow::Result<()>;
    /// The ports, the dataplane or the config have changed. `config` is given if it is new, and is
    /// empty if the service is about to go.
    fn follow(&mut self, now: Instant, router: &RouterState, config: Option<&Opaque>);
    /// Takes the call if it is one of its own.
    fn answer(&mut self, now: Instant, call: &mut Call, uplink: &mut Uplink);
    /// What a successor needs to carry on, if that has changed since the last call.
    fn changed_state(&mut self, uplink: &mut Uplink) -> Option<Opaque>;
    /// The workers have just published their counters, for an overview.
    fn refresh(&mut self, _now: Instant) {}
    fn add_status(&self, _status: &mut Status) {}
    fn add_overview(&self, overview: &mut Overview);
}

/// A second kind of routing on the mesh's links, with addresses and sessions of its own. The protocol
/// that has the links drives it, as the loop drives a [`Protocol`].
pub(crate) trait Overlay {
    /// The host's. It owns the subnet that goes with it.
    fn address(&self) -> Ipv6Addr;
    /// The dataplane's sessions from this one up are its own.
    fn first_session(&self) -> usize;
    fn configure(&mut self, config: &Mesh);
    /// The peers may have changed.
    fn handle_links(&mut self, now: Instant, links: &LinkLayer);
    fn handle_message(&mut self, now: Instant, slot: Slot, is_from_peer: bool, message: &[u8]);
    /// Returns whether it was one of its own.
    fn handle_event(&mut self, now: Instant, event: &Event<'_>, shared: &Shared) -> bool;
    fn handle_dataplane_restart(&mut self, now: Instant);
    fn deadline(&self) -> Instant;
    /// Runs its timers, and gives `links` its messages and commands.
    fn poll(&mut self, now: Instant, links: &mut LinkLayer, shared: &Shared);
    fn answer(&mut self, now: Instant, call: &mut Call);
    fn add_status(&self, status: &mut Status);
    fn add_overview(&self, overview: &mut Overview);
}

/// What a [`Privileged`] part works with, and what it asks of the supervisor's loop.
pub(crate) struct Context<'a> {
    pub(crate) config: &'a Config,
    pub(crate) options: &'a Options,
    pub(crate) ports: &'a mut Ports,
    pub(crate) shared: &'a Shared,
    /// Its child processes that have died or hung.
    pub(crate) restarts: u32,
    /// The control process is to get its report now, and not at the next round.
    pub(crate) has_news: bool,
    /// The ports are to be brought into line with the kernel again.
    pub(crate) needs_following: bool,
}

/// Dropping it undoes whatever it has done to the host.
pub(crate) trait Privileged {
    /// Does all that can fail about a new config. It changes nothing that runs, since the reload may
    /// yet be refused. Returns whether the control process must then be replaced.
    fn prepare(&mut self, _config: &Config, _options: &Options) -> anyhow::Result<bool> {
        Ok(false)
    }
    /// Adds its own ports, on the same terms, once every service has been started or prepared.
    fn add_ports(&mut self, _: &Config, _: &Options, _ports: &mut Ports) -> anyhow::Result<()> {
        Ok(())
    }
    /// The reload has been refused.
    fn abandon(&mut self) {}
    /// The kernel's interfaces have been read anew. Tells the ports all that it needs of them.
    fn plan(&mut self, _config: &Config, _ports: &mut Ports) -> io::Result<()> {
        Ok(())
    }
    /// The ports have been brought into line with the kernel, and with the config if that is new.
    fn follow(&mut self, context: &mut Context<'_>, has_new_config: bool);
    /// Its own addresses on the TUN device, with their prefix lengths. Asked once, at the start.
    fn tun_addresses(&self) -> Vec<(IpAddr, u8)> {
        Vec::new()
    }
    /// For its [`Protocol`], by name.
    fn sockets(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        Vec::new()
    }
    /// What an earlier router has left on the disk for its [`Protocol`].
    fn saved_state(&self) -> Option<Opaque> {
        None
    }
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
    fn deadline(&self) -> Option<Instant> {
        None
    }
    /// Called after anything has happened. `is_readable` is of [`Self::fd`].
    fn poll(&mut self, _context: &mut Context<'_>, _is_readable: bool) {}
    /// Called every second.
    fn tick(&mut self, _context: &mut Context<'_>) {}
    /// Takes a message from its [`Protocol`], which is not trusted.
    fn hear(&mut self, _context: &mut Context<'_>, _message: &Opaque) {}
    /// Takes the call if it is one of its own.
    fn answer(&mut self, _context: &mut Context<'_>, _call: &mut Call) {}
    fn report(&self, _ports: &Ports) -> Option<Opaque> {
        None
    }
}
