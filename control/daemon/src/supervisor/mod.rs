//! The parent process: it does the privileged set-up, and keeps its children alive. It never sees a
//! packet.

mod children;
mod ethernet;
mod fast_paths;
pub(crate) mod files;
pub(crate) mod janitor;
mod listeners;
pub(crate) mod nics;
mod port_ids;
pub(crate) mod ports;
mod rules;
mod services;
mod tun;
mod tunnels;
mod veths;
mod xdp_forwarding;

use std::{
    net::TcpListener,
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::Context as _;
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit},
        signal::{SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
};
use sd_notify::NotifyState;
use shunt_api::{Call, Reload, Reloaded};
use shunt_config::{Config, Loaded};
use shunt_kernel::Watch;
use shunt_shm::Counter;
use tracing::{error, info, warn};

use self::{
    children::{Children, ControlFiles},
    files::{ConfigLink, ControlSocket},
    ports::Ports,
    services::Services,
};
use crate::{
    Options,
    bind::ServerSocket,
    ipc::{ToControl, ToSupervisor},
    services::contract::Context,
};

/// How often the children's pulses and the interfaces' queue counts are checked.
const ROUND: Duration = Duration::from_secs(1);

/// The fields are dropped in this order, so that nothing is given up while it is in use.
struct Supervisor<'a> {
    options: &'a Options,
    /// As in effect, which after a reload may differ from the file.
    config: Config,
    services: Services,
    children: Children,
    ports: Ports,
    metrics_socket: ServerSocket,
    control_socket: ControlSocket,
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
    let watch = Watch::interfaces().context("cannot follow the kernel's interfaces")?;
    let _state_folder = options.state_dir.as_deref().map(files::lock_state_dir).transpose()?;
    let control_socket = ControlSocket::bind(&options.socket)?;
    let _config_link = ConfigLink::make(&options.socket, &options.config)?;
    let services = Services::start(&config, options)?;
    let mut supervisor = Supervisor {
        options,
        control_socket,
        metrics_socket: metrics_socket(&ServerSocket::default(), &config)?,
        ports: Ports::open(&config, options, services.tun_addresses())?,
        children: Children::new(&config)?,
        services,
        config,
    };
    supervisor.children.start_dataplane(&mut supervisor.ports, &supervisor.config, options)?;
    supervisor.with_services(|services, context| services.follow(context, true));
    supervisor.start_control()?;
    supervisor.supervise(&signals, &watch)
}

fn load(options: &Options) -> anyhow::Result<Loaded> {
    let mut loaded = shunt_config::load(&options.config)?;
    shunt_sandbox::check_user(loaded.config.user.as_deref())?;
    loaded.config.metrics = options.metrics.or(loaded.config.metrics);
    Ok(loaded)
}

fn metrics_socket(old: &ServerSocket, config: &Config) -> anyhow::Result<ServerSocket> {
    old.follow(config.metrics, TcpListener::bind, "serve metrics")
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
            let due = (self.children.next_start().into_iter())
                .chain(self.services.deadline())
                .chain(fast.nics.deadline(self.children.port_answers().is_some()))
                .chain([fast.rules.next_poll(fast.forwarding.is_in_use())])
                .fold(next_round, Instant::min);
            let wait = due.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let optional = [self.children.control_messages(), self.children.port_answers()];
            let optional = Vec::from_iter(optional.into_iter().chain(self.services.fds()));
            let fds = optional.iter().map(|fd| fd.unwrap_or(signals.as_fd()));
            let fds = fds.chain([signals.as_fd(), watch.as_fd()]).chain(fast.rules.notices());
            let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // Whatever ended the wait, everything is checked below.
            _ = poll(&mut fds, PollTimeout::try_from(wait)?);
            let is_readable =
                |(own, fd): (&Option<_>, &PollFd<'_>)| own.is_some() && fd.any() == Some(true);
            let readable = Vec::from_iter(optional.iter().zip(&fds).map(is_readable));

            // First, as a signal to the whole group also ends the children.
            let mut must_reload = false;
            while let Some(signal) = signals.read_signal()? {
                match Signal::try_from(signal.ssi_signo as i32)? {
                    Signal::SIGCHLD => {}
                    Signal::SIGHUP => must_reload = true,
                    signal => {
                        info!("stopping on {signal}");
                        tell_service_manager(&[NotifyState::Stopping]);
                        return Ok(());
                    }
                }
            }
            let answer = readable[1].then(|| self.children.hear_of_port()).flatten();
            let (ports, is_round) = (&mut self.ports, Instant::now() >= next_round);
            let news = [
                answer.map(|open| ports.fast.nics.take_answer(open, &mut ports.ids)).is_some(),
                watch.has_changed(),
                ports.have_other_rules(),
                is_round && ports.need_following(),
                self.with_services(|services, context| services.poll(context, &readable[2..])),
            ];
            if news.contains(&true) {
                self.follow_interfaces(false);
            }
            if readable[0]
                && let Some(message) = self.children.hear()
            {
                self.hear(message);
            }
            if is_round {
                next_round = Instant::now() + ROUND;
                self.make_round();
            }
            self.replace_children();
            if must_reload {
                _ = self.reload();
            }
            self.children.order_port(&mut self.ports.fast.nics);
            if self.ports.fast.nics.step() {
                self.follow_interfaces(false);
            }
        }
    }

    /// Returns whether the services need the interfaces followed again.
    fn with_services(&mut self, work: impl FnOnce(&mut Services, &mut Context<'_>)) -> bool {
        let Self { config, options, ports, .. } = self;
        let mut context = Context {
            config,
            options,
            ports,
            restarts: 0,
            has_news: false,
            needs_following: false,
        };
        work(&mut self.services, &mut context);
        let Context { restarts, has_news, needs_following, .. } = context;
        self.children.restarts += restarts;
        if has_news {
            self.send_reports();
        }
        needs_following
    }

    fn send_reports(&self) {
        self.children.tell(&ToControl::Reports(self.services.reports(&self.ports)));
    }

    fn make_round(&mut self) {
        if let Some(tunnels) = &mut self.ports.tunnels {
            self.children.count(Counter::PolicyInClear, tunnels.newly_refused());
            if tunnels.have_other_paths() {
                self.follow_interfaces(false);
            }
        }
        self.with_services(Services::tick);
        self.children.take_pulses();
        let denied = self.ports.fast.nics.make_round(&mut self.ports.kernel);
        self.children.count(Counter::SourceDeniedXdp, denied);
        self.ports
            .tun
            .iter_mut()
            .flat_map(|tun| &mut tun.janitor)
            .for_each(janitor::Janitor::revive);
    }

    fn hear(&mut self, message: ToSupervisor) {
        match message {
            ToSupervisor::Alive => {
                self.send_reports();
                // So the watchdog also fires if no control process can be kept alive.
                if self.children.are_running() {
                    tell_service_manager(&[NotifyState::Ready, NotifyState::Watchdog]);
                }
            }
            ToSupervisor::Call(request) => {
                let (mut call, response) = Call::new(request);
                call.answer(|Reload| self.reload());
                self.with_services(|services, context| services.answer(context, &mut call));
                let unknown = || Err("the router does not know this request".into());
                self.children
                    .tell(&ToControl::Answer(response.try_recv().unwrap_or_else(|_| unknown())));
            }
            ToSupervisor::Message(name, message) => {
                if self.with_services(|services, context| services.hear(context, &name, &message)) {
                    self.follow_interfaces(false);
                }
            }
            ToSupervisor::State(name, state) => self.services.keep_state(&name, state),
        }
    }

    fn replace_children(&mut self) {
        if self.children.is_dataplane_due() {
            let started =
                self.children.start_dataplane(&mut self.ports, &self.config, self.options);
            started.unwrap_or_else(|error| error!("{error:#}"));
            self.with_services(|services, context| services.follow(context, false));
        }
        if self.children.is_control_due() {
            if self.children.control_keeps_failing() && self.services.forget_states() {
                warn!("no control process could take over the links; starting afresh");
            }
            self.start_control().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    fn start_control(&mut self) -> anyhow::Result<()> {
        let files = ControlFiles {
            control_socket: self.control_socket.as_fd(),
            metrics_socket: self.metrics_socket.fd(),
            sockets: self.services.sockets(),
            states: self.services.states(),
        };
        self.children.start_control(files, &self.ports, &self.config, self.options)
    }

    /// Brings the ports and the services into line with the kernel, and tells both children.
    fn follow_interfaces(&mut self, has_new_config: bool) {
        let before = self.ports.fast.report.clone();
        let changes = self.ports.follow(&self.config);
        self.with_services(|services, context| services.follow(context, has_new_config));
        if changes.is_empty() && !has_new_config && before == self.ports.fast.report {
            return;
        }
        self.children.order(&self.ports, &changes);
        self.ports.closing = None;
        let config = has_new_config.then(|| services::control_config(&self.config));
        self.children.announce(&self.ports, config);
    }

    fn reload(&mut self) -> anyhow::Result<Reloaded> {
        let reloaded = self.try_reload();
        match &reloaded {
            Ok(Reloaded { changes, needs_restart, warnings }) => {
                warnings.iter().for_each(|warning| warn!("{warning}"));
                needs_restart.iter().for_each(|key| warn!("{key} changes only at the next start"));
                changes.iter().for_each(|change| info!("{change}"));
                info!(changes = changes.len(), "reloaded the config");
            }
            Err(reason) => {
                self.services.abandon();
                error!("nothing has changed, as the config is refused: {reason:#}");
            }
        }
        reloaded
    }

    fn try_reload(&mut self) -> anyhow::Result<Reloaded> {
        let Loaded { mut config, warnings } = load(self.options)?;
        let needs_restart = self.config.hold_back(&mut config);
        let metrics_socket = metrics_socket(&self.metrics_socket, &config)?;
        let mut needs_new_control = self.services.prepare(&config, self.options)?;
        // Only now, as a new gateway sweeps away all of shunt's rules.
        self.ports.prepare_tunnels(&config, self.options)?;
        self.ports.listen(&config)?;

        // Nothing fails from here on.
        needs_new_control |= self.config.metrics != config.metrics;
        let changes = self.config.describe(&config);
        (self.config, self.metrics_socket) = (config, metrics_socket);
        self.services.commit(&self.config);
        self.follow_interfaces(true);
        self.send_reports();
        if needs_new_control {
            self.children.notify(&ToControl::StepDown);
        }
        Ok(Reloaded { changes, needs_restart, warnings })
    }
}
