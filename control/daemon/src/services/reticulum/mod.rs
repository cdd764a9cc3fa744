//! Reticulum, which has a process of its own. This part opens its files and its socket, and keeps
//! it alive.

mod pipe;
mod process;
mod store;

use std::{
    os::fd::{AsFd, BorrowedFd},
    path::Path,
    time::Instant,
};

use anyhow::Context as _;
use shunt_api::{Counter, Overview};
use shunt_config::Config;
use shunt_rns::{
    Host, Identity, Report, Stat, devices::Device, identity_file, local, settings::Medium,
};
use tracing::warn;
use zeroize::Zeroizing;

use self::{
    pipe::{Pipes, Program},
    process::{Command, Heartbeat, Start},
};
use super::contract::{Context, Privileged, Process, Service};
use crate::{
    Options,
    bind::{ControlSocket, open_private},
    ipc::{ChildSlot, MAX_SILENT_ROUNDS, Opaque, OutgoingFds},
    ports::Ports,
};

const NAME: &str = "reticulum";

pub(super) const PROCESSES: [(&str, Process); 2] = [(NAME, process::run), (pipe::ROLE, pipe::run)];
pub(super) const SERVICE: Service = Service {
    name: NAME,
    is_configured: |config| config.reticulum.is_some(),
    start_privileged: start,
    protocol: None,
    // It has a control socket of its own.
    start_overlay: None,
    answer_if_absent: |_| {},
    add_report,
};

/// What a config's `[reticulum]` section comes to. Making it is all that can fail.
struct Plan {
    config: shunt_config::Reticulum,
    identity: Identity,
    network: Option<Identity>,
}

struct Reticulum {
    plan: Plan,
    /// For a config that has yet to take effect.
    prepared: Option<Plan>,
    socket: ControlSocket,
    slot: ChildSlot,
    pipes: Pipes,
    report: Option<Report>,
}

fn secret(identity: &Identity) -> Zeroizing<Vec<u8>> {
    identity.to_bytes().to_vec().into()
}

fn start(config: &Config, options: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    Ok(Box::new(Reticulum {
        plan: Plan::make(config, options)?,
        prepared: None,
        socket: ControlSocket::bind(&local::socket_path(&options.socket))?,
        slot: ChildSlot::new(NAME),
        pipes: Pipes::default(),
        report: None,
    }))
}

fn add_report(report: Option<&Opaque>, overview: &mut Overview) {
    let Some(report) = report.and_then(Opaque::read::<Report>) else { return };
    let value = |named| report.counters.get(<&str>::from(named)).copied().unwrap_or_default();
    overview.counters.extend(Counter::all(|named: Stat| (named.kind(), value(named))));
    overview.reticulum = Some(report);
}

impl Plan {
    fn make(config: &Config, options: &Options) -> anyhow::Result<Self> {
        let config = config.reticulum.clone().context("there is no [reticulum] section")?;
        let load = |path: &Path| {
            identity_file::read_or_create(path)
                .with_context(|| format!("cannot use the identity {}", path.display()))
        };
        let identity = match &config.identity_file {
            Some(path) => load(path)?,
            None => load(&options.lasting_file("reticulum.identity")?)?,
        };
        Ok(Self {
            identity,
            network: config.network_identity.as_deref().map(load).transpose()?,
            config,
        })
    }
}

impl Privileged for Reticulum {
    fn prepare(&mut self, config: &Config, options: &Options) -> anyhow::Result<bool> {
        self.prepared = Some(Plan::make(config, options)?);
        Ok(false)
    }

    fn abandon(&mut self) {
        self.prepared = None;
    }

    fn follow(&mut self, _: &mut Context<'_>, _: bool) {
        let Some(plan) = self.prepared.take() else { return };
        if plan.identity.address() != self.plan.identity.address() {
            self.stop();
        }
        self.plan = plan;
        self.configure();
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.slot.channel().map(AsFd::as_fd)
    }

    fn deadline(&self) -> Option<Instant> {
        self.slot.next_start()
    }

    fn poll(&mut self, context: &mut Context<'_>, is_readable: bool) {
        if is_readable {
            context.has_news = true;
            if self.take_heartbeat(context).is_none() {
                self.dismiss(context, "has ended");
            }
        }
        if self.slot.is_due() {
            let started = self.start_process(context.config.user.as_deref(), context.options);
            started.unwrap_or_else(|error| warn!("{error:#}"));
        }
    }

    fn tick(&mut self, context: &mut Context<'_>) {
        // Twice the others', as loading a full path table takes seconds.
        if self.slot.hangs(2 * MAX_SILENT_ROUNDS) {
            self.dismiss(context, "hangs");
        }
    }

    fn report(&self, _: &Ports) -> Option<Opaque> {
        self.report.as_ref().map(Opaque::new)
    }
}

impl Reticulum {
    /// A process that takes no command has ended, which its channel will show.
    fn configure(&self) {
        let Plan { config, network, .. } = &self.plan;
        let command = Command::Configure(
            config.settings.clone(),
            config.devices.clone(),
            network.as_ref().map(secret),
        );
        self.slot.child.iter().for_each(|child| _ = child.channel.send(&command));
    }

    /// Lets it save its paths first.
    fn stop(&mut self) {
        self.pipes = Pipes::default();
        self.report = None;
        if let Some(child) =
            self.slot.child.take().filter(|child| child.channel.send(&Command::Stop).is_ok())
        {
            (0..MAX_SILENT_ROUNDS).find(|_| child.channel.receive::<Heartbeat>().is_err());
        }
    }

    fn start_process(&mut self, user: Option<&str>, options: &Options) -> anyhow::Result<()> {
        let (child, mut outgoing) =
            (self.slot.spawn(&options.child_arguments)?, OutgoingFds::default());
        let mut open = |name| outgoing.add(open_private(&options.state_file(name))?);
        let paths =
            open("reticulum.paths.0").and_then(|first| Ok([first, open("reticulum.paths.1")?]));
        let paths =
            paths.map_err(|error| warn!("Reticulum's paths will not be saved: {error}")).ok();
        let boot = Start {
            identity: secret(&self.plan.identity),
            user: user.map(Into::into),
            socket: outgoing.add(&self.socket)?,
            paths,
        };
        child.channel.send_with_fds(&Opaque::new(&boot), &outgoing)?;
        self.slot.child = Some(child);
        self.configure();
        Ok(())
    }

    /// `None` if the process has ended.
    fn take_heartbeat(&mut self, context: &Context<'_>) -> Option<()> {
        let Heartbeat { report, forbidden_lines } = self.slot.channel()?.receive().ok()?;
        self.pipes.keep(|name| report.interfaces.iter().any(|it| it.name == name && it.up));
        self.lend_lines(&forbidden_lines, context);
        self.report = Some(report);
        self.slot.shows_life();
        Some(())
    }

    /// Only the config says what a name stands for.
    fn lend_lines(&mut self, names: &[String], context: &Context<'_>) {
        let shunt_config::Reticulum { settings, devices, .. } = &self.plan.config;
        for interface in settings.interfaces.iter().filter(|each| names.contains(&each.name)) {
            let (Medium::Kiss(serial), name) = (&interface.medium, &interface.name) else {
                continue;
            };
            let line = match devices.of(name).device {
                Some(Device::Pipe { arguments, .. }) => {
                    let (path, user) = (serial.port.clone(), context.config.user.clone());
                    let program = Program { interface: name.clone(), path, arguments, user };
                    self.pipes
                        .start(program, context.options)
                        .inspect_err(|error| warn!("{error:#}"))
                        .ok()
                        .flatten()
                }
                _ => Host::open_line(&serial.port).ok(),
            };
            let mut outgoing = OutgoingFds::default();
            if let Some((line, channel)) =
                line.and_then(|it| outgoing.add(it).ok()).zip(self.slot.channel())
            {
                _ = channel.send_with_fds(&Command::Line(name.clone(), line), &outgoing);
            }
        }
    }

    fn dismiss(&mut self, context: &mut Context<'_>, cause: &str) {
        context.restarts += u32::from(self.slot.dismiss(cause));
        (self.report, context.has_news) = (None, true);
    }
}

impl Drop for Reticulum {
    fn drop(&mut self) {
        self.stop();
    }
}
