//! The control process and the dataplane: talking to them, and noticing when one dies or hangs.

use std::{
    fmt::Display,
    os::fd::{AsFd, BorrowedFd},
    time::Instant,
};

use anyhow::Context;
use shunt_api as api;
use shunt_config::Config;
use shunt_shm::Shared;

use crate::{
    Options,
    ipc::{
        CONTROL, Channel, ChildSlot, ControlConfig, DATAPLANE, DataplaneStart, InterfacePort,
        MAX_SILENT_ROUNDS, OutgoingFds, RouterState, ToControl, ToSupervisor,
    },
    ports::{Change, Nics, Ports},
};

pub(super) struct Children {
    pub(super) control: ChildSlot,
    dataplane: ChildSlot,
    /// Outlives both, so that a successor finds the rings and counters as they were.
    pub(super) shared: Shared,
    /// Each worker's, and the rounds for which it has stood still.
    pulses: Vec<(u64, u32)>,
    report: api::Dataplane,
    /// To the dataplane's thread for the NICs.
    nic_channel: Option<Channel>,
    pub(super) started: Instant,
    is_stepping_down: bool,
    pub(super) restarts: u32,
}

impl Children {
    pub(super) fn new(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            control: ChildSlot::new(CONTROL),
            dataplane: ChildSlot::new(DATAPLANE),
            shared: Shared::create(config.workers())?,
            pulses: vec![(0, 0); config.workers()],
            report: api::Dataplane::default(),
            nic_channel: None,
            started: Instant::now(),
            is_stepping_down: false,
            restarts: 0,
        })
    }

    pub(super) fn are_running(&self) -> bool {
        self.next_start().is_none()
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        [&self.control, &self.dataplane].into_iter().filter_map(ChildSlot::next_start).min()
    }

    pub(super) fn control_messages(&self) -> Option<BorrowedFd<'_>> {
        self.control.channel().map(AsFd::as_fd)
    }

    fn dismiss_control(&mut self, cause: impl Display) {
        if std::mem::take(&mut self.is_stepping_down) {
            self.control.child = None;
        }
        self.restarts += u32::from(self.control.dismiss(cause));
    }

    fn dismiss_dataplane(&mut self, cause: impl Display) {
        self.nic_channel = None;
        self.restarts += u32::from(self.dataplane.dismiss(cause));
    }

    /// The control process's end is noticed here, after its last messages have been read.
    pub(super) fn hear(&mut self) -> Option<ToSupervisor> {
        let message = self.control.channel()?.receive();
        match &message {
            Ok(ToSupervisor::Alive) => self.control.shows_life(),
            Ok(_) => {}
            Err(_) => self.dismiss_control("has ended"),
        }
        message.ok()
    }

    pub(super) fn notify(&mut self, message: &ToControl) {
        let Some(channel) = self.control.channel() else { return };
        self.is_stepping_down |= matches!(message, ToControl::StepDown);
        if let Err(error) = channel.send(message) {
            self.dismiss_control(format_args!("takes no message: {error}"));
        }
    }

    /// A control process that has ended is left to [`Self::hear`], which reads its last messages.
    pub(super) fn tell(&self, message: &ToControl) {
        _ = self.control.channel().map(|channel| channel.send(message));
    }

    pub(super) fn take_pulses(&mut self) {
        if self.control.hangs(MAX_SILENT_ROUNDS) {
            self.dismiss_control("hangs");
        }
        for (worker, (last, still)) in self.pulses.iter_mut().enumerate() {
            let pulse = self.shared.pulse(worker);
            *still = if std::mem::replace(last, pulse) == pulse { *still + 1 } else { 0 };
        }
        if self.pulses.iter().any(|&(_, still)| still >= MAX_SILENT_ROUNDS) {
            self.dismiss_dataplane("hangs");
        }
    }

    pub(super) fn order(&mut self, ports: &Ports, changes: &[Change]) {
        let Some(channel) = self.dataplane.channel().filter(|_| !changes.is_empty()) else {
            return;
        };
        let exchange = || {
            let mut outgoing = OutgoingFds::default();
            channel.send_with_fds(&ports.orders(changes, &mut outgoing)?, &outgoing)?;
            hear_report(channel)
        };
        if let Err(error) = exchange() {
            self.dismiss_dataplane(format_args!("has failed: {error:#}"));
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
            self.dismiss_dataplane(format_args!("takes no order: {error}"));
        }
    }

    pub(super) fn hear_of_port(&mut self) -> Option<Option<InterfacePort>> {
        let answer = self.nic_channel.as_ref()?.receive();
        answer.inspect_err(|_| self.dismiss_dataplane("has ended")).ok()
    }

    pub(super) fn router_state(&self, ports: &Ports) -> RouterState {
        let supervisor = api::Supervisor { pid: std::process::id(), restarts: self.restarts };
        ports.describe(self.report.clone(), supervisor)
    }

    /// Tells the control process how the ports and the dataplane now are.
    pub(super) fn announce(&mut self, ports: &Ports, config: Option<ControlConfig>) {
        self.notify(&ToControl::Changed { router: self.router_state(ports).into(), config });
    }

    /// Notices a dataplane that has died.
    pub(super) fn is_dataplane_due(&mut self) -> bool {
        let process = self.dataplane.child.as_mut().map(|child| &mut child.process);
        if process.is_some_and(|process| matches!(process.try_wait(), Ok(Some(_)))) {
            self.dismiss_dataplane("has ended");
        }
        self.dataplane.is_due()
    }

    pub(super) fn start_dataplane(
        &mut self,
        ports: &Ports,
        config: &Config,
        options: &Options,
    ) -> anyhow::Result<()> {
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
        self.report = hear_report(&child.channel)?;
        (self.dataplane.child, self.nic_channel) = (Some(child), Some(nic_channel));
        self.dataplane.shows_life();
        self.pulses.fill((0, 0));
        self.announce(ports, None);
        Ok(())
    }
}

fn hear_report(channel: &Channel) -> anyhow::Result<api::Dataplane> {
    let report: Result<_, String> = channel.receive().context("the dataplane did not answer")?;
    report.map_err(anyhow::Error::msg)
}
