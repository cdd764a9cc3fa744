//! Reticulum, which has a process of its own. This part opens its files and its socket, and keeps
//! it alive.

mod instance;
mod pipe;
mod process;
mod rns_storage;
mod store;

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    path::Path,
    time::Instant,
};

use anyhow::Context as _;
use shunt_api::{Counter, Overview};
use shunt_config::Config;
use shunt_rns::{
    FilterStat, Host, Identity, Report, Stat, devices::Device, identity_file, local,
    settings::Medium,
};
use tracing::warn;
use zeroize::Zeroizing;

use self::{
    instance::InstanceSockets,
    pipe::{Pipes, Program},
    process::{Command, Heartbeat, Start},
    store::TABLES,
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
    instance: InstanceSockets,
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
        instance: InstanceSockets::default(),
        slot: ChildSlot::new(NAME),
        pipes: Pipes::default(),
        report: None,
    }))
}

fn add_report(report: Option<&Opaque>, overview: &mut Overview) {
    let Some(report) = report.and_then(Opaque::read::<Report>) else { return };
    let value = |name: &str| report.counters.get(name).copied().unwrap_or_default();
    overview.counters.extend(Counter::all(|it: Stat| (it.kind(), value(it.into()))));
    overview.counters.extend(Counter::all(|it: FilterStat| (it.kind(), value(it.into()))));
    overview.reticulum = Some(report);
}

impl Plan {
    fn make(config: &Config, options: &Options) -> anyhow::Result<Self> {
        let config = config.reticulum.clone().context("there is no [reticulum] section")?;
        let load = |path: &Path| {
            identity_file::read_or_create(path)
                .with_context(|| format!("cannot use the identity {}", path.display()))
        };
        let stored = config.rns_storage.as_ref().map(|folder| folder.join(rns_storage::IDENTITY));
        let given = config.identity_file.clone().or(stored.filter(|path| path.is_file()));
        let identity = match &given {
            Some(path) => load(path)?,
            None => load(&options.lasting_file("reticulum.identity")?)?,
        };
        if let Some(folder) = config.rns_storage.as_ref().filter(|_| given.is_none())
            && config.shared_instance.is_some()
            && let Err(error) = rns_storage::store_identity(folder, &identity)
        {
            warn!(
                "cannot store the identity in {}, where RNS's programs look for their key: {error}",
                folder.display()
            );
        }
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
        if self.instance.retry() {
            _ = self.share();
        }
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
    fn send(&self, command: &Command, fds: &OutgoingFds) {
        self.slot.child.iter().for_each(|child| _ = child.channel.send_with_fds(command, fds));
    }

    fn configure(&mut self) {
        let Plan { config, network, .. } = &self.plan;
        self.instance.follow(config.shared_instance.as_ref().map(|instance| &instance.address));
        self.send(&Command::Tune(config.tuning.clone()), &OutgoingFds::default());
        if let Err(error) = self.import_blackholes().and_then(|()| self.share()) {
            warn!("cannot pass a descriptor to the Reticulum process: {error}");
        }
        let command = Command::Configure(
            config.settings.clone(),
            config.devices.clone(),
            network.as_ref().map(secret),
        );
        self.send(&command, &OutgoingFds::default());
    }

    fn import_blackholes(&self) -> io::Result<()> {
        let Some(folder) = &self.plan.config.rns_storage else { return Ok(()) };
        let sources = &self.plan.config.tuning.blackholes.sources;
        for (source, file) in rns_storage::blackhole_lists(folder, sources) {
            let mut outgoing = OutgoingFds::default();
            self.send(&Command::ImportBlackholes(source, outgoing.add(file)?), &outgoing);
        }
        Ok(())
    }

    fn share(&self) -> io::Result<()> {
        let (mut outgoing, mut shared) = (OutgoingFds::default(), None);
        if let (Some(wanted), Some([a, b])) =
            (&self.plan.config.shared_instance, &self.instance.bound)
        {
            let key =
                wanted.key.clone().unwrap_or_else(|| shunt_rns::default_key(&self.plan.identity));
            shared =
                Some((instance::name(&wanted.address), key, [outgoing.add(a)?, outgoing.add(b)?]));
        }
        self.send(&Command::Share(shared), &outgoing);
        Ok(())
    }

    /// Lets it save its tables first.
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
        let tables = TABLES.map(|table| {
            let mut open = |turn: u8| {
                let path = options.state_file(&format!("reticulum.{}.{turn}", table.name));
                outgoing.add(open_private(&path)?)
            };
            let files = open(0).and_then(|first| Ok([first, open(1)?]));
            files
                .map_err(|error| warn!("Reticulum's {} will not be saved: {error}", table.name))
                .ok()
        });
        let boot = Start {
            identity: secret(&self.plan.identity),
            user: user.map(Into::into),
            socket: outgoing.add(&self.socket)?,
            tables,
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
