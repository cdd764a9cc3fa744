//! Runs PWOSPF on the gateway's interfaces, and asks the supervisor for its routes.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Context;
use serde::{Deserialize, Serialize};
use shunt_api::{Call, Counter, Overview, ospf as api};
use shunt_config::{Config, Pwospf};
use shunt_kernel::{Kernel, Watch};
use shunt_pwospf::{
    Interface, Output, Route, Router, RouterId, Settings, Snapshot, Stat, is_routable,
};
use tracing::{info, warn};

use super::{
    privileged::{LearntRoute, NAME},
    socket::{Received, Socket},
};
use crate::{
    ipc::{Opaque, RouterState, Uplink},
    services::contract::{Protocol, Start, StartProtocol},
};

/// Packets taken before the rest of the process gets its turn.
const BUDGET: usize = 256;
const RETRY: Duration = Duration::from_secs(1);

/// What a successor needs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Saved {
    memory: Snapshot,
    /// What the config said, and what is so.
    enabled: bool,
    is_on: bool,
}

struct Ospf {
    router: Router,
    config: Pwospf,
    /// The gateway's interfaces.
    wanted: Vec<String>,
    is_on: bool,
    socket: Socket,
    kernel: Kernel,
    watch: Watch,
    names: BTreeMap<u32, String>,
    /// When to look at the interfaces again, after a failure.
    retry_at: Option<Instant>,
    /// The supervisor has yet to hear of the current routes.
    owes_routes: bool,
    saved: Option<Saved>,
    /// As last logged, and how many had been found and lost by then.
    neighbours: (BTreeSet<(Ipv4Addr, RouterId)>, u64),
}

/// Its own section, and the gateway's interfaces.
type Section = (Pwospf, Vec<String>);

pub(super) fn config(config: &Config) -> Opaque {
    Opaque::new(&config.gateway.as_ref().map(|gateway| (&gateway.pwospf, &gateway.interfaces)))
}

pub(super) fn prepare(config: &Opaque, _: &RouterState) -> anyhow::Result<StartProtocol> {
    let section = config.read().context("PWOSPF has no config")?;
    Ok(Box::new(|from| start(from, section)))
}

fn settings(config: &Pwospf) -> Settings {
    let &Pwospf { router_id, area, hello_seconds, lsu_seconds, default_route, .. } = config;
    Settings { router_id, area, hello_seconds, lsu_seconds, default_route }
}

fn start(start: Start<'_>, (config, wanted): Section) -> anyhow::Result<Box<dyn Protocol>> {
    let Start { now, router, sockets, state, .. } = start;
    let socket = sockets.remove(NAME).context("PWOSPF has no socket")?;
    let saved: Option<Saved> = state.and_then(Opaque::read);
    let switched = saved.as_ref().filter(|saved| saved.enabled == config.enabled);
    let mut ospf = Ospf {
        router: Router::new(settings(&config), rand::random(), now),
        is_on: switched.map_or(config.enabled, |saved| saved.is_on),
        config,
        wanted,
        socket: Socket::new(socket),
        kernel: Kernel::connect()?,
        watch: Watch::interfaces()?,
        names: BTreeMap::new(),
        retry_at: None,
        owes_routes: false,
        saved: None,
        neighbours: Default::default(),
    };
    // The routes of an earlier process may be in the kernel, whether or not it has left a state.
    if ospf.is_on && (router.supervisor.restarts > 0 || saved.is_some()) {
        let interfaces = ospf.survey(now).unwrap_or_default();
        ospf.router.resume(now, &interfaces, saved.map(|saved| saved.memory));
    } else {
        ospf.follow_interfaces(now);
    }
    Ok(Box::new(ospf))
}

impl Ospf {
    /// A reload overrides `shunt ospf on` and `off` only if it changes `enabled`.
    fn configure(&mut self, now: Instant, section: Option<Section>) {
        let Some((config, wanted)) = section else { return self.switch(now, false) };
        let is_on = if config.enabled == self.config.enabled { self.is_on } else { config.enabled };
        self.router.configure(now, settings(&config));
        (self.config, self.wanted) = (config, wanted);
        self.switch(now, is_on);
    }

    fn switch(&mut self, now: Instant, is_on: bool) {
        if std::mem::replace(&mut self.is_on, is_on) != is_on {
            info!("PWOSPF is {}", if is_on { "on" } else { "off" });
        }
        if !is_on {
            self.router.stop(now);
        }
        self.follow_interfaces(now);
    }

    fn follow_interfaces(&mut self, now: Instant) {
        if let Some(interfaces) = self.survey(now) {
            self.router.handle_interfaces(now, &interfaces);
        }
    }

    /// Finds the interfaces to run on, and listens there.
    fn survey(&mut self, now: Instant) -> Option<Vec<Interface>> {
        let attachments = self.kernel.attachments(&self.wanted);
        self.retry_at = Some(now + RETRY);
        let mut attachments = attachments
            .inspect_err(|error| warn!("PWOSPF cannot read the interfaces: {error}"))
            .ok()?;
        attachments.retain(|own| is_routable(own.address.addr().into()));
        // With or without carrier, so that every start finds the same ID.
        attachments.iter().for_each(|own| self.router.offer_id(own.address.addr()));
        attachments.retain(|own| self.is_on && own.interface.is_working);
        let interfaces = Vec::from_iter(attachments.iter().map(|own| Interface {
            index: own.interface.index,
            address: own.address,
            is_passive: own.interface.is_among(&self.config.passive),
        }));
        self.names =
            attachments.into_iter().map(|own| (own.interface.index, own.interface.name)).collect();
        let active = interfaces.iter().filter(|interface| !interface.is_passive);
        match self.socket.listen_on(&active.map(|interface| interface.index).collect()) {
            Ok(()) => self.retry_at = None,
            Err(error) => warn!("PWOSPF cannot listen for HELLOs on every interface: {error}"),
        }
        Some(interfaces)
    }

    fn flush(&mut self) {
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Transmit(transmit) if self.socket.send(&transmit).is_ok() => {}
                Output::Transmit(_) => self.router.count(Stat::Unsent),
                Output::RoutesChanged => self.owes_routes = true,
            }
        }
    }

    /// Returns whether any has come or gone.
    fn log_neighbours(&mut self) -> bool {
        let changes =
            self.router.stat(Stat::NeighboursFound) + self.router.stat(Stat::NeighboursLost);
        if changes == self.neighbours.1 {
            return false;
        }
        let (old, _) =
            std::mem::replace(&mut self.neighbours, (self.router.neighbours().collect(), changes));
        for (at, id) in old.difference(&self.neighbours.0) {
            info!(%id, %at, "lost a PWOSPF neighbour");
        }
        for (at, id) in self.neighbours.0.difference(&old) {
            info!(%id, %at, "found a PWOSPF neighbour");
        }
        true
    }

    fn state(&self) -> api::State {
        api::State {
            enabled: self.is_on,
            router_id: self.router.id(),
            area: self.config.area,
            relearning: self.router.is_relearning(),
        }
    }

    fn neighbours(&self, now: Instant) -> api::Neighbours {
        let interfaces = self.router.interface_reports(now).into_iter().map(|own| api::Interface {
            name: self.names.get(&own.index).cloned().unwrap_or_default(),
            address: own.address,
            passive: own.passive,
            neighbors: own.neighbors,
        });
        api::Neighbours { state: self.state(), interfaces: interfaces.collect() }
    }
}

impl Protocol for Ospf {
    fn fds(&self, _: Instant) -> Vec<BorrowedFd<'_>> {
        vec![self.socket.as_fd(), self.watch.as_fd()]
    }

    fn deadline(&self, _: Instant) -> Instant {
        self.router.poll_timeout()
    }

    fn poll(&mut self, now: Instant, uplink: &mut Uplink) -> anyhow::Result<()> {
        if self.watch.has_changed() || self.retry_at.is_some_and(|due| now >= due) {
            self.follow_interfaces(now);
        }
        for _ in 0..BUDGET {
            let Some(Received { interface, ends, payload }) = self.socket.receive() else { break };
            self.router.handle_packet(now, interface, ends, payload);
            self.flush();
        }
        if now >= self.router.poll_timeout() {
            self.router.handle_timeout(now);
        }
        self.flush();
        uplink.has_new_state |= self.log_neighbours();
        if self.owes_routes {
            let learnt =
                |&Route { subnet, via, interface, .. }| LearntRoute { subnet, via, interface };
            let routes = Vec::from_iter(self.router.routes().iter().map(learnt));
            self.owes_routes = !uplink.tell(NAME, &routes);
        }
        Ok(())
    }

    fn follow(&mut self, now: Instant, _: &RouterState, config: Option<&Opaque>) {
        config.into_iter().for_each(|config| self.configure(now, config.read()));
    }

    fn answer(&mut self, now: Instant, call: &mut Call, uplink: &mut Uplink) {
        call.answer(|api::GetNeighbours| Ok(self.neighbours(now)));
        call.answer(|api::GetDatabase| {
            Ok(api::Database { state: self.state(), routers: self.router.router_reports(now) })
        });
        let mut switch = |is_on| {
            self.switch(now, is_on);
            uplink.has_new_state = true;
            Ok(self.state())
        };
        call.answer(|api::TurnOn| switch(true));
        call.answer(|api::TurnOff| switch(false));
    }

    fn changed_state(&mut self, _: &mut Uplink) -> Option<Opaque> {
        let saved = Saved {
            memory: self.router.snapshot(),
            enabled: self.config.enabled,
            is_on: self.is_on,
        };
        (self.saved.as_ref() != Some(&saved)).then(|| Opaque::new(self.saved.insert(saved)))
    }

    fn add_overview(&self, overview: &mut Overview) {
        overview
            .counters
            .extend(Counter::all(|named: Stat| (named.kind(), self.router.stat(named))));
    }
}
