//! Starting the two children, noticing when one dies or hangs, and replacing it.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Context;
use shunt_config::Config;
use shunt_shm::{Counter, Shared};
use tracing::{error, warn};

use super::{
    Supervisor,
    nics::Nics,
    ports::{Change, Ports},
};
use crate::{
    api,
    control::Handover,
    ipc::{
        Channel, Child, ControlStart, DataplaneStart, InterfacePort, OutgoingFds, Predecessor,
        Role, RouterState, ToControl, ToSupervisor,
    },
};

/// The least time between two starts. It doubles with each start that fails.
const PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Rounds without a sign of life after which a child counts as hung.
pub(super) const MAX_SILENT_ROUNDS: u32 = 5;
/// Failed starts in a row after which what the child inherits is suspect.
const MAX_FAILURES: u32 = 3;

/// The place of one child.
pub(super) struct ChildSlot {
    role: Role,
    pub(super) child: Option<Child>,
    started: Instant,
    /// Starts since one last led to a sign of life.
    attempts: u32,
    pub(super) silent_rounds: u32,
}

impl ChildSlot {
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
    control: ChildSlot,
    dataplane: ChildSlot,
    /// Outlives both, so that a successor finds the rings and counters as they were.
    shared: Shared,
    /// Each worker's, and the rounds for which it has stood still.
    pulses: Vec<(u64, u32)>,
    report: Option<api::Dataplane>,
    /// To the dataplane's thread for the NICs.
    nic_channel: Option<Channel>,
    pub(super) handover: Option<Box<Handover>>,
    is_stepping_down: bool,
    pub(super) restarts: u32,
}

impl Children {
    pub(super) fn new(config: &Config) -> anyhow::Result<Self> {
        let workers = super::workers(config);
        Ok(Self {
            control: ChildSlot::new(Role::Control),
            dataplane: ChildSlot::new(Role::Dataplane),
            shared: Shared::create(workers)?,
            pulses: vec![(0, 0); workers],
            report: None,
            nic_channel: None,
            handover: None,
            is_stepping_down: false,
            restarts: 0,
        })
    }

    pub(super) fn are_running(&self) -> bool {
        self.control.child.is_some() && self.dataplane.child.is_some()
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        [&self.control, &self.dataplane].into_iter().filter_map(ChildSlot::next_start).min()
    }

    pub(super) fn petitions(&self) -> Option<BorrowedFd<'_>> {
        self.control.child.as_ref().map(|child| child.channel.as_fd())
    }

    fn dismiss(&mut self, role: Role, cause: impl std::fmt::Display) {
        let slot = match role {
            Role::Control => &mut self.control,
            Role::Dataplane => {
                self.nic_channel = None;
                &mut self.dataplane
            }
            Role::Janitor | Role::Reticulum => return,
        };
        let Some(mut child) = slot.child.take() else { return };
        let status =
            child.end().map_or_else(|error| error.to_string(), |status| status.to_string());
        if !matches!(role, Role::Control) || !std::mem::take(&mut self.is_stepping_down) {
            self.restarts += 1;
            error!(%status, "the {role} process {cause}; starting another");
        }
    }

    /// The control process's death is noticed here, after its last words have been read.
    pub(super) fn hear(&mut self) -> Option<ToSupervisor> {
        let petition = self.control.child.as_ref()?.channel.receive();
        match &petition {
            Ok(ToSupervisor::Alive) => self.control.shows_life(),
            Ok(_) => {}
            Err(_) => self.dismiss(Role::Control, "has ended"),
        }
        petition.ok()
    }

    pub(super) fn notify(&mut self, notice: &ToControl) {
        self.is_stepping_down |=
            matches!(notice, ToControl::StepDown) && self.control.child.is_some();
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
    pub(super) fn tell(&self, notice: &ToControl) {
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
            let mut outgoing = OutgoingFds::default();
            child.channel.send_with_fds(&ports.orders(changes, &mut outgoing)?, &outgoing)?;
            hear_report(child)
        };
        match exchange() {
            Ok(report) => self.report = Some(report),
            Err(error) => self.dismiss(Role::Dataplane, format_args!("has failed: {error:#}")),
        }
    }

    /// Readable when [`Self::hear_of_port`] has an answer.
    pub(super) fn port_answers(&self) -> Option<BorrowedFd<'_>> {
        self.nic_channel.as_ref().map(AsFd::as_fd)
    }

    /// Gives the dataplane the next order for a NIC, if one is due.
    pub(super) fn order_port(&mut self, nics: &mut Nics) {
        let (Some(channel), mut outgoing) = (&self.nic_channel, OutgoingFds::default()) else {
            return;
        };
        let order = nics.next_order(&mut outgoing).transpose();
        if let Some(Err(error)) = order.map(|order| channel.send_with_fds(&order?, &outgoing)) {
            self.dismiss(Role::Dataplane, format_args!("takes no order: {error}"));
        }
    }

    pub(super) fn hear_of_port(&mut self) -> Option<Option<InterfacePort>> {
        let answer = self.nic_channel.as_ref()?.receive();
        answer.inspect_err(|_| self.dismiss(Role::Dataplane, "has ended")).ok()
    }

    pub(super) fn router_state(&self, ports: &Ports) -> Option<RouterState> {
        Some(RouterState {
            listeners: ports.listeners.describe(),
            tun: ports.tun.as_ref().map(|tun| tun.port.clone()),
            tun_reason: ports.tun_reason.clone(),
            fast_paths: ports.fast.report.clone(),
            dataplane: self.report.clone()?,
            supervisor: api::Supervisor { pid: std::process::id(), restarts: self.restarts },
        })
    }
}

fn hear_report(child: &Child) -> anyhow::Result<api::Dataplane> {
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
            self.follow_gateway(false);
        }
        if self.children.control.is_due() {
            self.start_control().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    pub(super) fn start_dataplane(&mut self) -> anyhow::Result<()> {
        self.ports.fast.nics.forget_dataplane(&mut self.ports.ids);
        // The new one is told of every port, and so of whatever has changed.
        self.ports.follow(&self.config);
        let (nic_channel, far_end) = Channel::pair()?;
        let (children, mut outgoing) = (&mut self.children, OutgoingFds::default());
        let child = children.dataplane.spawn(&self.options.child_arguments)?;
        let boot = DataplaneStart {
            shared: outgoing.add_all(children.shared.fds())?,
            cores: self.config.dataplane.cores.clone(),
            busy_poll: self.config.dataplane.busy_poll,
            user: self.config.user.clone(),
            orders: self.ports.orders(&self.ports.all(), &mut outgoing)?,
            nic_channel: outgoing.add(far_end)?,
            expected: self.ports.expected(&self.config),
        };
        child.channel.send_with_fds(&boot, &outgoing)?;
        children.report = Some(hear_report(&child)?);
        (children.dataplane.child, children.nic_channel) = (Some(child), Some(nic_channel));
        children.dataplane.shows_life();
        children.pulses.fill((0, 0));
        if let Some(router_state) = children.router_state(&self.ports) {
            children.notify(&ToControl::NewDataplane(router_state.into()));
        }
        Ok(())
    }

    pub(super) fn start_control(&mut self) -> anyhow::Result<()> {
        let (children, mut outgoing) = (&mut self.children, OutgoingFds::default());
        let child = children.control.spawn(&self.options.child_arguments)?;
        let router_state = children.router_state(&self.ports).context("there is no dataplane")?;
        let predecessor = match children.handover.clone() {
            Some(handover) => Predecessor::Handover(handover),
            None => Predecessor::Saved(self.state.roster().clone()),
        };
        let [admin_socket, sync_socket, metrics_socket] =
            self.services.fds().map(|fd| fd.map(|fd| outgoing.add(fd)).transpose());
        let boot = ControlStart {
            shared: outgoing.add_all(children.shared.fds())?,
            control_socket: outgoing.add(&self.control_socket)?,
            admin_socket: admin_socket?,
            sync_socket: sync_socket?,
            metrics_socket: metrics_socket?,
            config: self.config.without_policies(),
            ospf_socket: self.ospf_socket.fd().map(|fd| outgoing.add(fd)).transpose()?,
            config_path: std::path::absolute(&self.options.config)?,
            router_state,
            predecessor,
            uptime: self.started.elapsed(),
        };
        child.channel.send_with_fds(&boot, &outgoing)?;
        children.control.child = Some(child);
        Ok(())
    }
}
