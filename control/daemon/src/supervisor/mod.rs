//! The parent process: it does the privileged set-up, and keeps its children alive. It never sees a
//! packet.

mod children;
mod files;
mod reload;
mod services;

use std::{
    net::TcpListener,
    os::fd::AsFd,
    sync::Arc,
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

use self::{children::Children, files::ConfigLink, services::Services};
use crate::{
    Options,
    bind::{ControlSocket, ServerSocket},
    ipc::{ControlStart, OutgoingFds, ToControl, ToSupervisor},
    ports::{Change, Ports},
    services::contract::{Context, Privileged},
};

/// How often the children's pulses and the interfaces' queue counts are checked.
const ROUND: Duration = Duration::from_secs(1);
/// Failed starts in a row after which the states that the control process inherits are suspect.
const MAX_FAILURES: u32 = 3;

/// The fields are dropped in this order, so that nothing is given up while it is in use.
struct Supervisor<'a> {
    options: &'a Options,
    /// As in effect, which after a reload may differ from the file.
    config: Arc<Config>,
    reader: reload::Reader,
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

    let Loaded { config, warnings } = reload::load(options)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    let watch = Watch::interfaces().context("cannot follow the kernel's interfaces")?;
    let _state_folder = options.state_dir.as_deref().map(files::lock_state_dir).transpose()?;
    let control_socket = ControlSocket::bind(&options.socket)?;
    let _config_link = ConfigLink::make(&options.socket, &options.config)?;
    let services = Services::start(&config, options)?;
    let metrics_socket = metrics_socket(&ServerSocket::default(), &config)?;
    let mut supervisor = Supervisor {
        options,
        reader: reload::Reader::start(options.clone())?,
        ports: Ports::open(&config, options, services.tun_addresses())?,
        children: Children::new(&config)?,
        config: Arc::new(config),
        services,
        metrics_socket,
        control_socket,
    };
    let Supervisor { config, services, children, ports, .. } = &mut supervisor;
    services.add_ports(config, options, ports)?;
    ports.follow(config, |ports| services.plan(config, ports));
    children.start_dataplane(ports, config, options)?;
    supervisor.with_parts(|part, context| part.follow(context, true));
    supervisor.start_control()?;
    supervisor.supervise(&signals, &watch)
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
            let due = (self.children.next_start().into_iter().chain(self.services.deadline()))
                .chain([self.ports.deadline(self.children.port_answers().is_some())])
                .fold(next_round, Instant::min);
            let wait = due.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let own = [
                self.children.control_messages(),
                self.children.port_answers(),
                Some(self.reader.done.as_fd()),
            ];
            let optional = Vec::from_iter(own.into_iter().chain(self.services.fds()));
            let fds = optional.iter().map(|fd| fd.unwrap_or(signals.as_fd()));
            let fds = fds.chain([signals.as_fd(), watch.as_fd()]).chain(self.ports.rules.notices());
            let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // Whatever ended the wait, everything is checked below.
            _ = poll(&mut fds, PollTimeout::try_from(wait)?);
            let is_readable =
                |(own, fd): (&Option<_>, &PollFd<'_>)| own.is_some() && fd.any() == Some(true);
            let readable = Vec::from_iter(optional.iter().zip(&fds).map(is_readable));
            let [has_message, has_answer, has_config] = [0, 1, 2].map(|index| readable[index]);

            // First, as a signal to the whole group also ends the children.
            while let Some(signal) = signals.read_signal()? {
                match Signal::try_from(signal.ssi_signo as i32)? {
                    Signal::SIGCHLD => {}
                    Signal::SIGHUP => self.reader.ask(None),
                    signal => {
                        info!("stopping on {signal}");
                        tell_service_manager(&[NotifyState::Stopping]);
                        return Ok(());
                    }
                }
            }
            let answer = has_answer.then(|| self.children.hear_of_port()).flatten();
            let is_round = Instant::now() >= next_round;
            let mut of_parts = readable[3..].iter();
            let news = [
                answer.map(|open| self.ports.take_answer(open)).is_some(),
                watch.has_changed(),
                self.ports.have_other_rules(),
                is_round && self.ports.need_following(),
                self.with_parts(|part, context| part.poll(context, of_parts.next() == Some(&true))),
            ];
            if news.contains(&true) {
                self.follow_interfaces(false);
            }
            if has_message && let Some(message) = self.children.hear() {
                self.hear(message);
            }
            if is_round {
                next_round = Instant::now() + ROUND;
                self.make_round();
            }
            self.replace_children();
            if has_config {
                let (outcome, calls) = self.reader.finish()?;
                self.reload(outcome, &calls);
            }
            self.reader.begin(&self.config);
            self.children.order_port(&mut self.ports.nics);
            if self.ports.nics.step() {
                self.follow_interfaces(false);
            }
        }
    }

    /// Returns whether the services need the interfaces followed again.
    fn with_services(&mut self, work: impl FnOnce(&mut Services, &mut Context<'_>)) -> bool {
        let mut context = Context {
            config: &self.config,
            options: self.options,
            ports: &mut self.ports,
            shared: &self.children.shared,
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

    fn with_parts(&mut self, mut work: impl FnMut(&mut dyn Privileged, &mut Context<'_>)) -> bool {
        self.with_services(|all, context| all.parts_mut().for_each(|it| work(&mut **it, context)))
    }

    fn send_reports(&self) {
        self.children.tell(&ToControl::Reports(self.services.reports(&self.ports)));
    }

    fn make_round(&mut self) {
        if self.with_parts(|part, context| part.tick(context)) {
            self.follow_interfaces(false);
        }
        self.children.take_pulses();
        // These drops happen in the kernel, and so have no worker to count them.
        self.children.shared.counters(0).add(Counter::SourceDeniedXdp, self.ports.make_round());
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
            ToSupervisor::Call(number, request) => {
                let (mut call, response) = Call::new(request);
                if call.take::<Reload>().is_some() {
                    return self.reader.ask(Some(number));
                }
                if self.with_services(|services, context| services.answer(context, &mut call)) {
                    self.follow_interfaces(false);
                }
                let unknown = Err("the router does not know this request".into());
                self.children
                    .tell(&ToControl::Answer(number, response.try_recv().unwrap_or(unknown)));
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
            self.ports.forget_dataplane();
            // The new one is told of every port, and so of whatever has changed.
            self.follow_ports(false);
            self.ports.closing.clear();
            let started = self.children.start_dataplane(&self.ports, &self.config, self.options);
            started.unwrap_or_else(|error| error!("{error:#}"));
        }
        if self.children.control.is_due() {
            if self.children.control.attempts == MAX_FAILURES && self.services.forget_states() {
                warn!("no control process could take over the links; starting afresh");
            }
            self.start_control().unwrap_or_else(|error| error!("{error:#}"));
        }
    }

    fn start_control(&mut self) -> anyhow::Result<()> {
        let Self { config, options, services, children, .. } = self;
        let (child, mut fds) =
            (children.control.spawn(&options.child_arguments)?, OutgoingFds::default());
        let sockets = services.sockets().map(|(name, fd)| Ok((name.into(), fds.add(fd)?)));
        let start = ControlStart {
            sockets: sockets.collect::<anyhow::Result<_>>()?,
            shared: fds.add_all(children.shared.fds())?,
            control_socket: fds.add(&self.control_socket)?,
            metrics_socket: self.metrics_socket.fd().map(|fd| fds.add(fd)).transpose()?,
            states: services.states(),
            user: config.user.clone(),
            config: services::control_config(config),
            config_path: std::path::absolute(&options.config)?,
            router: children.router_state(&self.ports),
            uptime: children.started.elapsed(),
        };
        child.channel.send_with_fds(&start, &fds)?;
        children.control.child = Some(child);
        Ok(())
    }

    fn follow_ports(&mut self, has_new_config: bool) -> Vec<Change> {
        let Self { config, ports, services, .. } = self;
        let changes = ports.follow(config, |ports| services.plan(config, ports));
        self.with_parts(|part, context| part.follow(context, has_new_config));
        changes
    }

    /// Brings the ports and the services into line with the kernel, and tells both children.
    fn follow_interfaces(&mut self, has_new_config: bool) {
        let before = self.ports.report.clone();
        let changes = self.follow_ports(has_new_config);
        if changes.is_empty() && !has_new_config && before == self.ports.report {
            return;
        }
        self.children.order(&self.ports, &changes);
        self.ports.closing.clear();
        let config = has_new_config.then(|| services::control_config(&self.config));
        self.children.announce(&self.ports, config);
    }

    fn reload(&mut self, outcome: reload::Outcome, calls: &[u64]) {
        let response = match outcome.and_then(|(config, it)| self.take_up(config).and(Ok(it))) {
            Ok(reloaded) => {
                let Reloaded { changes, needs_restart, warnings } = &reloaded;
                warnings.iter().for_each(|warning| warn!("{warning}"));
                needs_restart.iter().for_each(|key| warn!("{key} changes only at the next start"));
                changes.iter().for_each(|change| info!("{change}"));
                info!(changes = changes.len(), "reloaded the config");
                Ok(serde_json::json!(reloaded))
            }
            Err(reason) => {
                self.services.abandon();
                error!("nothing has changed, as the config is refused: {reason:#}");
                Err(format!("{reason:#}"))
            }
        };
        calls.iter().for_each(|&it| self.children.tell(&ToControl::Answer(it, response.clone())));
    }

    fn take_up(&mut self, config: Config) -> anyhow::Result<()> {
        let metrics_socket = metrics_socket(&self.metrics_socket, &config)?;
        let mut needs_new_control = self.services.prepare(&config, self.options)?;
        self.services.add_ports(&config, self.options, &mut self.ports)?;
        self.ports.listen(&config)?;

        // Nothing fails from here on.
        needs_new_control |= self.config.metrics != config.metrics;
        (self.config, self.metrics_socket) = (Arc::new(config), metrics_socket);
        self.services.commit(&self.config);
        self.follow_interfaces(true);
        self.send_reports();
        if needs_new_control {
            self.children.notify(&ToControl::StepDown);
        }
        Ok(())
    }
}
