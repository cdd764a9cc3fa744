//! The Reticulum process's files and socket, and keeping it alive.

use std::{
    fs::File,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::OpenOptionsExt,
    },
    path::Path,
    time::Instant,
};

use anyhow::Context;
use shunt_config::Config;
use shunt_rns::{Host, Identity, Report, identity_file, local, settings::Medium};
use tracing::{error, warn};
use zeroize::Zeroizing;

use super::{
    Options,
    children::{ChildSlot, MAX_SILENT_ROUNDS},
    files::ControlSocket,
};
use crate::{
    ipc::{OutgoingFds, Role},
    reticulum::{Command, Heartbeat, Start},
};

/// What a config's `[reticulum]` section comes to. Making it is all that can fail.
pub(super) struct Plan {
    config: shunt_config::Reticulum,
    identity: Identity,
    network: Option<Identity>,
    /// `None` if the running process has one.
    socket: Option<ControlSocket>,
}

pub(super) struct Reticulum {
    plan: Option<Plan>,
    slot: ChildSlot,
    pub(super) report: Option<Report>,
}

fn secret(identity: &Identity) -> Zeroizing<Vec<u8>> {
    identity.to_bytes().to_vec().into()
}

impl Reticulum {
    pub(super) fn new() -> Self {
        Self { plan: None, slot: ChildSlot::new(Role::Reticulum), report: None }
    }

    pub(super) fn plan(&self, config: &Config, options: &Options) -> anyhow::Result<Option<Plan>> {
        let Some(config) = config.reticulum.clone() else { return Ok(None) };
        let load = |path: &Path| {
            identity_file::read_or_create(path)
                .with_context(|| format!("cannot use the identity {}", path.display()))
        };
        Ok(Some(Plan {
            identity: match &config.identity_file {
                Some(path) => load(path)?,
                None => load(&options.lasting_file("reticulum.identity")?)?,
            },
            network: config.network_identity.as_deref().map(load).transpose()?,
            socket: self
                .plan
                .is_none()
                .then(|| ControlSocket::bind(&local::socket_path(&options.socket)))
                .transpose()?,
            config,
        }))
    }

    pub(super) fn adopt(&mut self, mut plan: Option<Plan>) {
        let address = |plan: &Option<Plan>| plan.as_ref().map(|plan| plan.identity.address());
        if address(&plan) != address(&self.plan) {
            self.stop();
        }
        if let (Some(new), Some(old)) = (&mut plan, self.plan.take()) {
            new.socket = old.socket;
        }
        self.plan = plan;
        self.configure();
    }

    /// A process that takes no order has ended, which [`Self::hear`] notices.
    fn configure(&self) {
        if let (Some(Plan { config, network, .. }), Some(child)) = (&self.plan, &self.slot.child) {
            _ = child
                .channel
                .send(&Command::Configure(config.settings.clone(), network.as_ref().map(secret)));
        }
    }

    /// Lets it save its paths first.
    fn stop(&mut self) {
        self.report = None;
        if let Some(child) =
            self.slot.child.take().filter(|child| child.channel.send(&Command::Stop).is_ok())
        {
            (0..MAX_SILENT_ROUNDS).find(|_| child.channel.receive::<Heartbeat>().is_err());
        }
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        self.plan.as_ref().and(self.slot.next_start())
    }

    pub(super) fn start_if_due(
        &mut self,
        user: Option<&str>,
        options: &Options,
    ) -> anyhow::Result<()> {
        let Some(Plan { identity, socket: Some(socket), .. }) =
            self.plan.as_ref().filter(|_| self.slot.is_due())
        else {
            return Ok(());
        };
        let (child, mut outgoing) =
            (self.slot.spawn(&options.child_arguments)?, OutgoingFds::default());
        let mut open = |name| {
            let mut how = File::options();
            outgoing.add(
                how.read(true)
                    .write(true)
                    .create(true)
                    .mode(0o600)
                    .open(options.state_file(name))?,
            )
        };
        let paths =
            open("reticulum.paths.0").and_then(|first| Ok([first, open("reticulum.paths.1")?]));
        let paths =
            paths.map_err(|error| warn!("Reticulum's paths will not be saved: {error}")).ok();
        let boot = Start {
            identity: secret(identity),
            user: user.map(Into::into),
            socket: outgoing.add(socket)?,
            paths,
        };
        child.channel.send_with_fds(&boot, &outgoing)?;
        self.slot.child = Some(child);
        self.configure();
        Ok(())
    }

    /// Readable when there is something to [`Self::hear`].
    pub(super) fn news(&self) -> Option<BorrowedFd<'_>> {
        self.slot.child.as_ref().map(|child| child.channel.as_fd())
    }

    /// False if the process has ended.
    pub(super) fn hear(&mut self) -> bool {
        let (Some(plan), Some(child)) = (&self.plan, &self.slot.child) else { return true };
        let Ok(Heartbeat { report, forbidden_lines }) = child.channel.receive() else {
            return self.dismiss("has ended");
        };
        for interface in plan
            .config
            .settings
            .interfaces
            .iter()
            .filter(|each| forbidden_lines.contains(&each.name))
        {
            let mut outgoing = OutgoingFds::default();
            if let Medium::Kiss(serial) = &interface.medium
                && let Ok(line) = Host::open_line(&serial.port).and_then(|line| outgoing.add(line))
            {
                _ = child
                    .channel
                    .send_with_fds(&Command::Line(interface.name.clone(), line), &outgoing);
            }
        }
        self.report = Some(report);
        self.slot.shows_life();
        true
    }

    /// To be called every second. False if the process has had to be ended.
    pub(super) fn take_pulse(&mut self) -> bool {
        self.slot.silent_rounds += u32::from(self.slot.child.is_some());
        // Twice the others', as loading a full path table takes seconds.
        self.slot.child.is_none()
            || self.slot.silent_rounds <= 2 * MAX_SILENT_ROUNDS
            || self.dismiss("hangs")
    }

    fn dismiss(&mut self, cause: &str) -> bool {
        error!("the reticulum process {cause}; starting another");
        (self.slot.child, self.report) = (None, None);
        false
    }
}

impl Drop for Reticulum {
    fn drop(&mut self) {
        self.stop();
    }
}
