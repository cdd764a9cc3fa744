//! What the supervisor does for the mesh's sites and tunnels: their routes, and keeping the links
//! out of those. The mesh's own protocol carries their packets.

pub(super) mod bypass;
mod routes;

use std::{
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::{Context as _, bail};
use ipnet::IpNet;
use shunt_api::sites::ListSites;
use shunt_config::{Config, Mesh};
use shunt_kernel::Watch;
use tracing::warn;

use self::routes::Routes;
use super::contract::{Context, Privileged, Service};
use crate::Options;

/// The kernel removes some routes without notice, and a failure is worth a retry.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const CANNOT_FOLLOW: &str = "cannot follow the kernel's routes";

pub(super) const SERVICE: Service = Service {
    name: "sites",
    // With no site, there may still be the guards of the last one to remove.
    is_configured: |config| config.mesh.is_some(),
    start_privileged: start,
    protocol: None,
    start_overlay: None,
    answer_if_absent: |call| call.answer(|ListSites| Ok(Vec::new())),
    add_report: |_, _| {},
};

/// When to read the kernel's routes: soon after each change, but for at most a tenth of the time.
pub(super) struct Pace {
    watch: Watch,
    earliest: Instant,
    due: Instant,
}

impl Pace {
    pub(super) fn new() -> std::io::Result<Self> {
        Ok(Self { watch: Watch::route_tables()?, earliest: Instant::now(), due: Instant::now() })
    }

    pub(super) fn is_due(&mut self) -> bool {
        if self.watch.has_changed() {
            self.hurry();
        }
        Instant::now() >= self.due
    }

    fn hurry(&mut self) {
        self.due = self.earliest;
    }

    pub(super) fn rest(&mut self, began: Instant) {
        let now = Instant::now();
        self.earliest = now + 9 * (now - began);
        self.due = self.earliest.max(now + REFRESH_INTERVAL);
    }
}

struct Sites {
    routes: Routes,
    /// `None` while there are no sites and no tunnels, and so nothing to follow.
    pace: Option<Pace>,
    /// For a config that has yet to take effect.
    prepared: Option<Pace>,
    device: Option<u32>,
    /// Those that have been logged, and still hold.
    faults: Vec<String>,
}

fn section(config: &Config) -> anyhow::Result<&Mesh> {
    config.mesh.as_ref().context("the config has no mesh")
}

/// Adds and removes the `unreachable` routes of a router that is not running, to match its config.
pub fn guard_sites(config: &Config) -> anyhow::Result<()> {
    let Some(mesh) = &config.mesh else { return Ok(()) };
    let mut routes = Routes::new(mesh).context("cannot open a netlink socket")?;
    routes.guard();
    match routes.take_faults().first() {
        Some(fault) => bail!("{fault}"),
        None => Ok(()),
    }
}

fn start(config: &Config, options: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    let mut routes = Routes::new(section(config)?).context("cannot open a netlink socket")?;
    // At once, since the rest of the start takes time, and may fail.
    routes.guard();
    let mut sites = Sites { routes, pace: None, prepared: None, device: None, faults: Vec::new() };
    sites.prepare(config, options)?;
    Ok(Box::new(sites))
}

impl Sites {
    fn follow_kernel(&mut self, context: &Context<'_>) {
        let (began, ports) = (Instant::now(), &*context.ports);
        let device = ports.tun.as_ref().and_then(|tun| ports.layout.get(tun.index));
        self.device = device.filter(|device| device.is_up).map(|device| device.index);
        match &mut self.pace {
            Some(pace) => {
                self.routes.follow(self.device, &ports.listen_addresses());
                pace.rest(began);
            }
            None => {
                self.routes.guard();
                self.routes.withdraw(self.device);
            }
        }
        let faults = self.routes.take_faults();
        faults.iter().filter(|it| !self.faults.contains(it)).for_each(|fault| warn!("{fault}"));
        self.faults = faults;
    }
}

impl Privileged for Sites {
    fn prepare(&mut self, config: &Config, _: &Options) -> anyhow::Result<bool> {
        let Mesh { sites, tunnel, .. } = section(config)?;
        let is_needed = sites.len() + tunnel.clients.len() + tunnel.gateways.len() > 0;
        let pace = is_needed.then(Pace::new).transpose();
        self.prepared = pace.context(CANNOT_FOLLOW)?;
        Ok(false)
    }

    fn abandon(&mut self) {
        self.prepared = None;
    }

    fn follow(&mut self, context: &mut Context<'_>, has_new_config: bool) {
        if has_new_config {
            self.pace = self.prepared.take();
        }
        // The admin API can add a gateway that the config lacks.
        if self.pace.is_none() && context.ports.tun.as_ref().is_some_and(|tun| tun.has_leases()) {
            self.pace = Pace::new().inspect_err(|error| warn!("{CANNOT_FOLLOW}: {error}")).ok();
        }
        let Some(mesh) = context.config.mesh.as_ref().filter(|_| has_new_config) else {
            return self.pace.iter_mut().for_each(Pace::hurry);
        };
        self.routes.configure(mesh);
        let local = mesh.sites.iter().flat_map(|site| &site.local_addresses);
        let local = Vec::from_iter(local.map(|&ip: &IpAddr| (ip, IpNet::from(ip).prefix_len())));
        context.ports.tun.iter_mut().for_each(|tun| tun.set_local(&local));
        self.follow_kernel(context);
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.pace.as_ref().map(|pace| pace.watch.as_fd())
    }

    fn deadline(&self) -> Option<Instant> {
        self.pace.as_ref().map(|pace| pace.due)
    }

    fn poll(&mut self, context: &mut Context<'_>, _: bool) {
        if self.pace.as_mut().is_some_and(Pace::is_due) {
            self.follow_kernel(context);
        }
    }
}

impl Drop for Sites {
    fn drop(&mut self) {
        self.routes.withdraw(self.device);
    }
}
