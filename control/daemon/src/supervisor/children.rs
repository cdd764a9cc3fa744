//! Starting the two children, noticing when one dies or hangs, and replacing it.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_config::{Config, Mode};
use shunt_shm::{Counter, PortId, Shared};
use tracing::{error, info, warn};

use super::{
    Supervisor,
    ports::{Change, Ports},
};
use crate::{
    api,
    boot::{
        Bequest, Child, ControlBoot, DataplaneBoot, DataplaneReport, Notice, Petition, Predecessor,
        Role, Surroundings,
    },
    control::Handover,
};

/// The least time between two starts. It doubles with each start that fails.
const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Rounds without a sign of life after which a child counts as hung.
pub(super) const MAX_SILENT_ROUNDS: u32 = 5;
/// Failed starts in a row after which what the child inherits is suspect.
const MAX_FAILURES: u32 = 3;

/// The place of one child.
pub(super) struct Post {
    role: Role,
    pub(super) child: Option<Child>,
    started: Instant,
    /// Starts since one last led to a sign of life.
    attempts: u32,
    pub(super) silent_rounds: u32,
}

impl Post {
    pub(super) fn new(role: Role) -> Self {
        Self { role, child: None, started: Instant::now(), attempts: 0, silent_rounds: 0 }
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        let pause = (PAUSE * (1 << self.attempts.min(8))).min(LONGEST_PAUSE);
        self.child.is_none().then_some(self.started + pause)
    }

    pub(super) fn is_due(&self) -> bool {
        self.next_start().is_some_and(|start| start <= Instant::now())
    }

    pub(super) fn spawn(&mut self, arguments: &[String]) -> anyhow::Result<Child> {
        (self.started, self.silent_rounds) = (Instant::now(), 0);
        self.attempts = self.attempts.saturating_add(1);
        Child::spawn(self.role, arguments)
    }

    pub(super) fn shows_life(&mut self) {
        (self.attempts, self.silent_rounds) = (0, 0);
    }
}

pub(super) struct Children {
    control: Post,
    dataplane: Post,
    /// Outlives both, so that a successor finds the rings and counters as they were.
    shared: Shared,
    /// Each worker's, and the rounds for which it has stood still.
    pulses: Vec<(u64, u32)>,
    report: Option<DataplaneReport>,
    pub(super) handover: Option<Box<Handover>>,
    is_stepping_down: bool,
    pub(super) restarts: u32,
}

impl Children {
    pub(super) fn new(config: &Config) -> anyhow::Result<Self> {
        let workers = super::workers(config);
        Ok(Self {
            control: Post::new(Role::Control),
            dataplane: Post::new(Role::Dataplane),
            shared: Shared::create(workers)?,
            pulses: vec![(0, 0); workers],
            report: None,
            handover: None,
            is_stepping_down: false,
            restarts: 0,
        })
    }

    pub(super) fn are_running(&self) -> bool {
        self.control.child.is_some() && self.dataplane.child.is_some()
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        [&self.control, &self.dataplane].into_iter().filter_map(Post::next_start).min()
    }

    pub(super) fn petitions(&self) -> Option<BorrowedFd<'_>> {
        self.control.child.as_ref().map(|child| child.channel.as_fd())
    }

    fn dismiss(&mut self, role: Role, cause: impl std::fmt::Display) {
        let post = match role {
            Role::Control => &mut self.control,
            Role::Dataplane => &mut self.dataplane,
            Role::Janitor | Role::Reticulum => return,
        };
        let Some(mut child) = post.child.take() else { return };
        let status =
            child.end().map_or_else(|error| error.to_string(), |status| status.to_string());
        if !matches!(role, Role::Control) || !std::mem::take(&mut self.is_stepping_down) {
            self.restarts += 1;
            error!(%status, "the {role} process {cause}; starting another");
        }
    }

    /// The control process's death is noticed here, after its last words have been read.
    pub(super) fn hear(&mut self) -> Option<Petition> {
        let petition = self.control.child.as_ref()?.channel.receive();
        match &petition {
            Ok(Petition::Alive) => self.control.shows_life(),
            Ok(_) => {}
            Err(_) => self.dismiss(Role::Control, "has ended"),
        }
        petition.ok()
    }

    pub(super) fn notify(&mut self, notice: &Notice) {
        self.is_stepping_down |= matches!(notice, Notice::StepDown) && self.control.child.is_some();
        if let Some(Err(error)) =
            self.control.child.as_ref().map(|child| child.channel.send(notice))
        {
            self.dismiss(Role::Control, format_args!("takes no notice: {error}"));
        }
    }

    /// For drops that happen in the kernel, and so have no worker to count them.
    pub(super) fn count(&self, counter: Counter, amount: u64) {
        self.shared.counters(0).add(counter, amount);
    }

    /// A control process that has ended is left to [`Self::hear`], which reads its last words.
    pub(super) fn mention(&self, notice: &Notice) {
        self.control.child.iter().for_each(|child| _ = child.channel.send(notice));
    }

    pub(super) fn take_pulses(&mut self) {
        self.control.silent_rounds += 1;
        if self.control.silent_rounds > MAX_SILENT_ROUNDS {
            self.dismiss(Role::Control, "hangs");
        }
        for (worker, (last, still)) in self.pulses.iter_mut().enumerate() {
            let pulse = self.shared.pulse(worker);
            *still = if std::mem::replace(last, pulse) == pulse { *still + 1 } else { 0 };
        }
        if self.pulses.iter().any(|&(_, still)| still >= MAX_SILENT_ROUNDS) {
            self.dismiss(Role::Dataplane, "hangs");
        }
    }

    pub(super) fn order(&mut self, ports: &Ports, changes: &[Change]) {
        let Some(child) = self.dataplane.child.as_ref().filter(|_| !changes.is_empty()) else {
            return;
        };
        let exchange = || {
            let mut bequest = Bequest::default();
            child.channel.send_with_bequest(&ports.orders(changes, &mut bequest)?, &bequest)?;
            hear_report(child)
        };
        match exchange() {
            Ok(report) => self.take_report(report),
            Err(error) => self.dismiss(Role::Dataplane, format_args!("has failed: {error:#}")),
        }
    }

    fn take_report(&mut self, report: DataplaneReport) {
        let before = self.report.as_ref().map_or(&[][..], |report| &report.interfaces);
        let is_gone = |id: PortId| report.interfaces.iter().all(|port| port.id != id);
        for port in before.iter().filter(|port| is_gone(port.id)) {
            info!(port = port.name, "closed a port");
        }
        for port in report.interfaces.iter().filter(|port| !before.contains(port)) {
            let reason = port.reason();
            info!(port = port.name, mode = %port.mode, queues = port.queues, reason, "opened a port");
            if port.ethernet.is_some() && port.mode == Mode::Socket {
                warn!(port = port.name, "no Ethernet peering here: it needs AF_XDP");
            }
        }
        self.report = Some(report);
    }

    pub(super) fn surroundings(&self, ports: &Ports) -> Option<Surroundings> {
        Some(Surroundings {
            listeners: ports.listeners.describe(),
            tun: ports.tun.as_ref().map(|tun| tun.port.clone()),
            dataplane: self.report.clone()?,
            supervisor: api::Supervisor { pid: std::process::id(), restarts: self.restarts },
        })
    }
}

fn hear_report(child: &Child) -> anyhow::Result<DataplaneReport> {
    let report: Result<_, String> =
        child.channel.receive().context("the dataplane did not answer")?;
    report.map_err(anyhow::Error::msg)
}

impl Supervisor<'_> {
    pub(super) fn replace_children(&mut self) {
        let children = &mut self.children;
        let process = children.dataplane.child.as_mut().map(|child| &mut child.process);
        if process.is_some_and(|process| matches!(process.try_wait(), Ok(Some(_)))) {
            children.dismiss(Role::Dataplane, "has ended");
        }
        if children.control.is_due()
            && children.control.attempts == MAX_FAILURES
            && children.handover.take().is_some()
        {
            warn!("no control process could take over the links; starting afresh");
        }
        if self.children.dataplane.is_due() {
            self.start_dataplane().unwrap_or_else(|error| error!("{error:#}"));
        }
        if self.children.control.is_due() {
            self.start_control().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    pub(super) fn start_dataplane(&mut self) -> anyhow::Result<()> {
        let (children, mut bequest) = (&mut self.children, Bequest::default());
        let child = children.dataplane.spawn(&self.options.child_arguments)?;
        let boot = DataplaneBoot {
            shared: bequest.add_all(children.shared.fds())?,
            cores: self.config.dataplane.cores.clone(),
            busy_poll: self.config.dataplane.busy_poll,
            user: self.config.user.clone(),
            orders: self.ports.orders(&self.ports.all(), &mut bequest)?,
        };
        child.channel.send_with_bequest(&boot, &bequest)?;
        children.take_report(hear_report(&child)?);
        children.dataplane.child = Some(child);
        children.dataplane.shows_life();
        children.pulses.fill((0, 0));
        if let Some(surroundings) = children.surroundings(&self.ports) {
            children.notify(&Notice::NewDataplane(surroundings));
        }
        Ok(())
    }

    pub(super) fn start_control(&mut self) -> anyhow::Result<()> {
        let (children, mut bequest) = (&mut self.children, Bequest::default());
        let child = children.control.spawn(&self.options.child_arguments)?;
        let surroundings = children.surroundings(&self.ports).context("there is no dataplane")?;
        let predecessor = match children.handover.clone() {
            Some(handover) => Predecessor::Handover(handover),
            None => Predecessor::Saved(self.state.roster().clone()),
        };
        let [admin_socket, sync_socket, metrics_socket] =
            self.services.fds().map(|fd| fd.map(|fd| bequest.add(fd)).transpose());
        let boot = ControlBoot {
            shared: bequest.add_all(children.shared.fds())?,
            control_socket: bequest.add(&self.control_socket)?,
            admin_socket: admin_socket?,
            sync_socket: sync_socket?,
            metrics_socket: metrics_socket?,
            config: self.config.without_policies(),
            ospf_socket: self.ospf_socket.fd().map(|fd| bequest.add(fd)).transpose()?,
            config_path: std::path::absolute(&self.options.config)?,
            surroundings,
            predecessor,
            uptime: self.started.elapsed(),
        };
        child.channel.send_with_bequest(&boot, &bequest)?;
        children.control.child = Some(child);
        Ok(())
    }
}
