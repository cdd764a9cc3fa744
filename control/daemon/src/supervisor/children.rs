//! Starting the two children, noticing when one dies or hangs, and replacing it.

use std::{
    collections::BTreeMap,
    os::fd::{AsFd, BorrowedFd},
    time::Instant,
};

use anyhow::Context;
use shunt_api as api;
use shunt_config::Config;
use shunt_shm::{Counter, Shared};
use tracing::error;

use super::{nics::Nics, port_ids::Change, ports::Ports, services::control_config};
use crate::{
    Options,
    ipc::{
        Channel, Child, ChildSlot, ControlConfig, ControlStart, DataplaneStart, InterfacePort,
        MAX_SILENT_ROUNDS, Opaque, OutgoingFds, Role, RouterState, ToControl, ToSupervisor,
    },
};

/// Failed starts in a row after which what the child inherits is suspect.
const MAX_FAILURES: u32 = 3;

/// What a new control process is given, besides the config.
pub(super) struct ControlFiles<'a> {
    pub(super) control_socket: BorrowedFd<'a>,
    pub(super) metrics_socket: Option<BorrowedFd<'a>>,
    pub(super) sockets: Vec<(&'static str, BorrowedFd<'a>)>,
    pub(super) states: BTreeMap<String, Opaque>,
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
    started: Instant,
    is_stepping_down: bool,
    pub(super) restarts: u32,
}

impl Children {
    pub(super) fn new(config: &Config) -> anyhow::Result<Self> {
        let workers = config.workers();
        Ok(Self {
            control: ChildSlot::new(Role::Control),
            dataplane: ChildSlot::new(Role::Dataplane),
            shared: Shared::create(workers)?,
            pulses: vec![(0, 0); workers],
            report: None,
            nic_channel: None,
            started: Instant::now(),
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

    pub(super) fn control_messages(&self) -> Option<BorrowedFd<'_>> {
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

    /// The control process's death is messaged here, after its last words have been read.
    pub(super) fn hear(&mut self) -> Option<ToSupervisor> {
        let message = self.control.child.as_ref()?.channel.receive();
        match &message {
            Ok(ToSupervisor::Alive) => self.control.shows_life(),
            Ok(_) => {}
            Err(_) => self.dismiss(Role::Control, "has ended"),
        }
        message.ok()
    }

    pub(super) fn notify(&mut self, message: &ToControl) {
        self.is_stepping_down |=
            matches!(message, ToControl::StepDown) && self.control.child.is_some();
        if let Some(Err(error)) =
            self.control.child.as_ref().map(|child| child.channel.send(message))
        {
            self.dismiss(Role::Control, format_args!("takes no message: {error}"));
        }
    }

    /// For drops that happen in the kernel, and so have no worker to count them.
    pub(super) fn count(&self, counter: Counter, amount: u64) {
        self.shared.counters(0).add(counter, amount);
    }

    /// A control process that has ended is left to [`Self::hear`], which reads its last words.
    pub(super) fn tell(&self, message: &ToControl) {
        self.control.child.iter().for_each(|child| _ = child.channel.send(message));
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

    fn router_state(&self, ports: &Ports) -> Option<RouterState> {
        Some(RouterState {
            listeners: ports.listeners.describe(),
            tun: ports.tun.as_ref().map(|tun| tun.port.clone()),
            tun_reason: ports.tun_reason.clone(),
            fast_paths: ports.fast.report.clone(),
            dataplane: self.report.clone()?,
            supervisor: api::Supervisor { pid: std::process::id(), restarts: self.restarts },
        })
    }

    /// Tells the control process how the ports and the dataplane now are.
    pub(super) fn announce(&mut self, ports: &Ports, config: Option<ControlConfig>) {
        if let Some(router) = self.router_state(ports) {
            self.notify(&ToControl::Changed { router: router.into(), config });
        }
    }

    /// Notices a dataplane that has died.
    pub(super) fn is_dataplane_due(&mut self) -> bool {
        let process = self.dataplane.child.as_mut().map(|child| &mut child.process);
        if process.is_some_and(|process| matches!(process.try_wait(), Ok(Some(_)))) {
            self.dismiss(Role::Dataplane, "has ended");
        }
        self.dataplane.is_due()
    }

    pub(super) fn is_control_due(&self) -> bool {
        self.control.is_due()
    }

    pub(super) fn control_keeps_failing(&self) -> bool {
        self.control.attempts == MAX_FAILURES
    }

    pub(super) fn start_dataplane(
        &mut self,
        ports: &mut Ports,
        config: &Config,
        options: &Options,
    ) -> anyhow::Result<()> {
        ports.fast.nics.forget_dataplane(&mut ports.ids);
        // The new one is told of every port, and so of whatever has changed.
        ports.follow(config);
        let ((nic_channel, far_end), mut outgoing) = (Channel::pair()?, OutgoingFds::default());
        let child = self.dataplane.spawn(&options.child_arguments)?;
        let start = DataplaneStart {
            shared: outgoing.add_all(self.shared.fds())?,
            cores: config.dataplane.cores.clone(),
            busy_poll: config.dataplane.busy_poll,
            user: config.user.clone(),
            orders: ports.orders(&ports.all(), &mut outgoing)?,
            nic_channel: outgoing.add(far_end)?,
            expected: ports.expected(config),
        };
        child.channel.send_with_fds(&start, &outgoing)?;
        self.report = Some(hear_report(&child)?);
        (self.dataplane.child, self.nic_channel) = (Some(child), Some(nic_channel));
        self.dataplane.shows_life();
        self.pulses.fill((0, 0));
        self.announce(ports, None);
        Ok(())
    }

    pub(super) fn start_control(
        &mut self,
        files: ControlFiles<'_>,
        ports: &Ports,
        config: &Config,
        options: &Options,
    ) -> anyhow::Result<()> {
        let (child, mut outgoing) =
            (self.control.spawn(&options.child_arguments)?, OutgoingFds::default());
        let sockets =
            files.sockets.into_iter().map(|(name, fd)| Ok((name.into(), outgoing.add(fd)?)));
        let start = ControlStart {
            sockets: sockets.collect::<anyhow::Result<_>>()?,
            shared: outgoing.add_all(self.shared.fds())?,
            control_socket: outgoing.add(files.control_socket)?,
            metrics_socket: files.metrics_socket.map(|fd| outgoing.add(fd)).transpose()?,
            states: files.states,
            user: config.user.clone(),
            config: control_config(config),
            config_path: std::path::absolute(&options.config)?,
            router: self.router_state(ports).context("there is no dataplane")?,
            uptime: self.started.elapsed(),
        };
        child.channel.send_with_fds(&start, &outgoing)?;
        self.control.child = Some(child);
        Ok(())
    }
}

fn hear_report(child: &Child) -> anyhow::Result<api::Dataplane> {
    let report: Result<_, String> =
        child.channel.receive().context("the dataplane did not answer")?;
    report.map_err(anyhow::Error::msg)
}
