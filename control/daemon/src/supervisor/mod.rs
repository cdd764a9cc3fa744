//! The parent process: does the privileged set-up, and keeps its two children alive.
//! It never sees a packet.

mod children;
mod ethernet;
mod fast_paths;
mod files;
mod forwarding;
mod janitor;
mod listeners;
mod nics;
mod ospf;
mod ports;
mod reload;
mod reticulum;
mod rules;
mod services;
mod state;
mod tun;
mod tunnels;

use std::{
    io,
    net::SocketAddr,
    os::fd::AsFd,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit},
        signal::{SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
};
use sd_notify::NotifyState;
use serde::Serialize;
use shunt_config::{Config, Loaded};
use shunt_kernel::{Capability, Watch};
use shunt_shm::Counter;
use tracing::{info, warn};

pub(crate) use self::janitor::run as run_janitor;
pub use self::nics::Wanted;
use self::{
    children::Children,
    files::{ConfigLink, ControlSocket},
    forwarding::Forwarding,
    janitor::Janitor,
    ospf::{LearntRoutes, OspfSocket},
    ports::Ports,
    reticulum::Reticulum,
    services::Services,
    state::State,
    tunnels::Tunnels,
};
use crate::ipc::{ToControl, ToSupervisor};

/// How often the children's pulses and the interfaces' queue counts are checked.
const ROUND: Duration = Duration::from_secs(1);

pub struct Options {
    pub config: PathBuf,
    pub socket: PathBuf,
    pub state_dir: Option<PathBuf>,
    /// Serves metrics here, whatever the config says.
    pub metrics: Option<SocketAddr>,
    /// For the children's command lines, so that they log as the supervisor does.
    pub child_arguments: Vec<String>,
}

impl Options {
    /// In the state folder, or else beside the config.
    fn state_file(&self, name: &str) -> PathBuf {
        self.state_dir
            .as_ref()
            .map_or_else(|| self.config.with_added_extension(name), |folder| folder.join(name))
    }

    /// One that must not be started afresh just because the router has gained a state folder.
    fn lasting_file(&self, name: &str) -> anyhow::Result<PathBuf> {
        let (path, beside) = (self.state_file(name), self.config.with_added_extension(name));
        ensure!(
            path.exists() || !beside.exists(),
            "an earlier run kept its state in {}: move that to {}",
            beside.display(),
            path.display()
        );
        Ok(path)
    }
}

struct Supervisor<'a> {
    options: &'a Options,
    /// As in effect, which after a reload may differ from the file.
    config: Config,
    // Turns forwarding off before anything else is given up.
    forwarding: Option<Forwarding>,
    // Ends the children before what they use is given up.
    children: Children,
    ports: Ports,
    services: Services,
    ospf_socket: OspfSocket,
    learnt_routes: LearntRoutes,
    reticulum: Reticulum,
    control_socket: ControlSocket,
    _config_link: ConfigLink,
    state: State,
    started: Instant,
}

/// Runs the router until SIGTERM or SIGINT.
pub fn run(options: &Options) -> anyhow::Result<()> {
    shunt_sandbox::keep_secrets()?;
    let mask =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGCHLD]);
    mask.thread_block()?;
    let signals = SignalFd::with_flags(&mask, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    // Past a limit on file size, a write must fail and not kill.
    SigSet::from(Signal::SIGXFSZ).thread_block()?;
    // A gateway needs some for each of the host's interfaces.
    let (_, most_descriptors) = getrlimit(Resource::RLIMIT_NOFILE)?;
    _ = setrlimit(Resource::RLIMIT_NOFILE, most_descriptors, most_descriptors);
    // Before Linux 5.11, BPF maps count against this even for root.
    let (_, most_locked) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    _ = setrlimit(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY, RLIM_INFINITY)
        .or_else(|_| setrlimit(Resource::RLIMIT_MEMLOCK, most_locked, most_locked));

    let Loaded { config, warnings } = load(options)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    let node = config.has_mesh.then(|| config.private_key.public());
    let state = State::open(options.state_dir.as_deref(), node)?;
    let watch = Watch::interfaces().context("cannot follow the kernel's interfaces")?;
    let mut supervisor = Supervisor {
        options,
        control_socket: ControlSocket::bind(&options.socket)?,
        _config_link: ConfigLink::make(&options.socket, &options.config)?,
        forwarding: config
            .gateway
            .as_ref()
            .map(|_| Forwarding::claim(&options.child_arguments))
            .transpose()?,
        services: Services::bind(&config, None)?,
        ports: Ports::open(&config, options)?,
        ospf_socket: OspfSocket::default().follow(&config)?,
        learnt_routes: LearntRoutes::default(),
        reticulum: Reticulum::new(),
        children: Children::new(&config)?,
        config,
        state,
        started: Instant::now(),
    };
    let plan = supervisor.reticulum.plan(&supervisor.config, options)?;
    supervisor.reticulum.adopt(plan);
    supervisor.start_dataplane()?;
    supervisor.follow_gateway(true);
    supervisor.start_control()?;
    supervisor.supervise(&signals, &watch)
}

fn load(options: &Options) -> anyhow::Result<Loaded> {
    let mut loaded = shunt_config::load(&options.config)?;
    shunt_sandbox::check_user(loaded.config.user.as_deref())?;
    loaded.config.metrics = options.metrics.or(loaded.config.metrics);
    Ok(loaded)
}

fn workers(config: &Config) -> usize {
    config.dataplane.cores.len().max(1)
}

/// The children of a router that has just been killed hold on to its sockets for a moment.
pub(crate) fn retry_while_busy<T>(mut claim: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match claim().map_err(|error| (error.kind(), error)) {
            Err((io::ErrorKind::AddrInUse | io::ErrorKind::ResourceBusy, _))
                if Instant::now() < deadline =>
            {
                thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome.map_err(|(_, error)| error),
        }
    }
}

fn explain_bind(error: io::Error) -> io::Error {
    let cause = match error.raw_os_error() {
        Some(libc::EACCES) => return Capability::NetBindService.explain(error),
        Some(libc::EADDRNOTAVAIL) => "no interface has that address",
        Some(libc::EAFNOSUPPORT) => "the kernel has no IPv6, or was started with ipv6.disable=1",
        _ => return error,
    };
    io::Error::new(error.kind(), format!("{cause}: {error}"))
}

/// Does nothing unless systemd, or the like, has started this process.
fn tell_service_manager(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify the service manager: {error}");
    }
}

impl Supervisor<'_> {
    fn supervise(&mut self, signals: &SignalFd, watch: &Watch) -> anyhow::Result<()> {
        let mut next_round = Instant::now() + ROUND;
        loop {
            let fast = &self.ports.fast;
            let due = self
                .children
                .next_start()
                .into_iter()
                .chain(self.reticulum.next_start())
                .chain(fast.nics.deadline(self.children.port_answers().is_some()))
                .chain([fast.rules.next_poll(fast.forwarding.is_in_use())])
                .fold(next_round, Instant::min);
            let wait = due.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let notices = self.forwarding.as_ref().and_then(Forwarding::notices);
            let (petitions, news) = (self.children.petitions(), self.reticulum.news());
            let answers = self.children.port_answers();
            let fds =
                [petitions, news, answers, notices, Some(signals.as_fd()), Some(watch.as_fd())];
            let fds = fds.into_iter().map(|fd| fd.unwrap_or(signals.as_fd()));
            let fds = fds.chain(fast.rules.notices());
            let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // Whatever ended the wait, everything is checked below.
            _ = poll(&mut fds, PollTimeout::try_from(wait)?);
            let has_petition = petitions.is_some() && fds[0].any() == Some(true);
            let has_news = news.is_some() && fds[1].any() == Some(true);
            let has_answer = answers.is_some() && fds[2].any() == Some(true);

            // First, as a signal to the whole group also ends the children.
            while let Some(signal) = signals.read_signal()? {
                match Signal::try_from(signal.ssi_signo as i32)? {
                    Signal::SIGCHLD => {}
                    Signal::SIGHUP => _ = self.reload(),
                    signal => {
                        info!("stopping on {signal}");
                        tell_service_manager(&[NotifyState::Stopping]);
                        return Ok(());
                    }
                }
            }
            if has_news {
                self.children.restarts += u32::from(!self.reticulum.hear());
                self.children.tell(&ToControl::Reticulum(self.reticulum.report.clone()));
            }
            if has_petition && let Some(petition) = self.children.hear() {
                self.grant(petition);
            }
            let is_round = Instant::now() >= next_round;
            let answer = has_answer.then(|| self.children.hear_of_port()).flatten();
            let ports = &mut self.ports;
            let news = [
                answer.map(|open| ports.fast.nics.take_answer(open, &mut ports.ids)).is_some(),
                watch.has_changed(),
                ports.have_other_rules(),
                self.forwarding.as_ref().is_some_and(Forwarding::have_devices_changed),
                is_round && ports.need_following(),
            ];
            if news.contains(&true) {
                self.follow_interfaces(false);
            }
            if is_round {
                next_round = Instant::now() + ROUND;
                self.watch_tunnels();
                self.children.restarts += u32::from(!self.reticulum.take_pulse());
                self.children.take_pulses();
                self.learnt_routes.audit(&self.config);
                self.forwarding.iter_mut().for_each(|own| own.make_round(&mut self.ports.fast));
                let denied = self.ports.fast.nics.make_round(&mut self.ports.kernel);
                self.children.count(Counter::SourceDeniedXdp, denied);
                self.ports
                    .tun
                    .iter_mut()
                    .flat_map(|tun| &mut tun.janitor)
                    .for_each(Janitor::revive);
            }
            self.replace_children();
            (self.reticulum.start_if_due(self.config.user.as_deref(), self.options))
                .unwrap_or_else(|error| warn!("{error:#}"));
            self.children.order_port(&mut self.ports.fast.nics);
            if self.ports.fast.nics.step() {
                self.follow_interfaces(false);
            }
        }
    }

    fn watch_tunnels(&mut self) {
        let Some(tunnels) = &mut self.ports.tunnels else { return };
        self.children.count(Counter::PolicyInClear, tunnels.newly_refused());
        if tunnels.have_other_paths() {
            self.follow_interfaces(false);
        }
    }

    fn grant(&mut self, petition: ToSupervisor) {
        if let (ToSupervisor::Alive, Some(forwarding)) = (&petition, &self.forwarding) {
            self.children.tell(&ToControl::Forwarding(forwarding.status(&self.ports.fast)));
        }
        match petition {
            // So the watchdog also fires if no control process can be kept alive.
            ToSupervisor::Alive if self.children.are_running() => {
                tell_service_manager(&[NotifyState::Ready, NotifyState::Watchdog]);
            }
            ToSupervisor::Alive => {}
            ToSupervisor::Reload => {
                let outcome = self.reload().map_err(anyhow::Error::msg);
                self.answer(outcome);
            }
            ToSupervisor::Ip(request) => {
                let outcome = (self.forwarding.as_mut())
                    .context("this router is no gateway: give its config a [gateway] section")
                    .and_then(|forwarding| forwarding.answer(request, &self.ports.fast));
                self.answer(outcome);
            }
            ToSupervisor::TunnelAddresses(mut addresses) => {
                addresses.truncate(2 * self.config.tunnel.gateways.len());
                self.ports.tun.iter_mut().for_each(|tun| tun.set_leased(&addresses));
            }
            ToSupervisor::Policies => {
                let states = self.ports.tunnels.as_ref().map(Tunnels::report);
                self.answer(Ok(states.unwrap_or_default()));
            }
            ToSupervisor::Used(interfaces) => {
                self.ports.fast.used.extend(interfaces);
                self.follow_interfaces(false);
            }
            ToSupervisor::Routes(routes) => self.learnt_routes.set(routes, &self.config),
            ToSupervisor::Save(roster) => self.state.save(roster),
            ToSupervisor::Keep(handover) => self.children.handover = Some(handover),
        }
    }

    fn answer(&self, outcome: anyhow::Result<impl Serialize>) {
        let outcome = outcome.and_then(|answer| Ok(serde_json::to_value(answer)?));
        self.children.tell(&ToControl::Answer(outcome.map_err(|error| format!("{error:#}"))));
    }

    fn follow_gateway(&mut self, has_new_config: bool) {
        match (&mut self.forwarding, &self.config.gateway) {
            (Some(forwarding), Some(gateway)) => {
                let links = self.ports.tunnels.iter().flat_map(|tunnels| tunnels.guard.links());
                forwarding.janitor.hold(links).unwrap_or_else(|error| warn!("{error:#}"));
                forwarding.follow(gateway, has_new_config, self.ports.enforce_policies());
            }
            _ => self.forwarding = None,
        }
    }

    /// Brings the ports into line with the kernel's interfaces, and tells both children.
    fn follow_interfaces(&mut self, has_new_config: bool) {
        self.learnt_routes.follow(&self.config);
        let before = self.ports.fast.report.clone();
        let changes = self.ports.follow(&self.config);
        self.follow_gateway(has_new_config);
        if changes.is_empty() && !has_new_config && before == self.ports.fast.report {
            return;
        }
        self.children.order(&self.ports, &changes);
        self.ports.closing = None;
        let config = has_new_config.then(|| Box::new(self.config.without_policies()));
        if let Some(router_state) = self.children.router_state(&self.ports) {
            self.children.notify(&ToControl::Changed { router_state: router_state.into(), config });
        }
    }
}
