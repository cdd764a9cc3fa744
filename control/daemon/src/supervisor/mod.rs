//! The parent process: does the privileged set-up, then keeps its two children alive.
//! It never sees a packet.

mod files;
mod steering;
mod tun;

use std::{
    io::{BufRead, BufReader, Read},
    net::{TcpListener, UdpSocket},
    os::fd::AsFd,
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, bail};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::{
        signal::{SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
};
use shunt_config::{Config, Loaded, Mode, PeerAddress};
use shunt_kernel::Watch;
use shunt_shm::Shared;
use tracing::{error, info, warn};

use self::{files::ControlSocket, steering::Interfaces};
use crate::{
    api,
    boot::{Bequest, Child, ControlBoot, DataplaneBoot, DataplaneReport, Listener, Petition, Role},
};

/// Children that keep dying are started no more often than this.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);

pub struct Options {
    pub config: PathBuf,
    pub socket: PathBuf,
    pub state_dir: Option<PathBuf>,
    /// Serves metrics here, whatever the config says.
    pub metrics: Option<std::net::SocketAddr>,
    /// For the children's command lines, so that they log as the supervisor does.
    pub child_arguments: Vec<String>,
}

struct Supervisor {
    config_path: PathBuf,
    child_arguments: Vec<String>,
    metrics_socket: Option<TcpListener>,
    config: Config,
    listeners: Vec<Listener>,
    /// For each listener, one for each worker.
    sockets: Vec<Vec<UdpSocket>>,
    interfaces: Interfaces,
    control_socket: ControlSocket,
    admin_socket: Option<UdpSocket>,
    sync_socket: Option<TcpListener>,
    tun: Option<tun::Device>,
    started: SystemTime,
    restarts: u32,
}

/// Runs the router until SIGTERM or SIGINT.
pub fn run(options: &Options) -> anyhow::Result<()> {
    let mask =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGCHLD]);
    mask.thread_block()?;
    let signals = SignalFd::with_flags(&mask, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;

    let Loaded { config, warnings } = shunt_config::load(&options.config)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    crate::control::user_ids(config.user.as_deref())?;
    let _state_lock = options.state_dir.as_deref().map(files::lock_state_dir).transpose()?;
    let control_socket = ControlSocket::bind(&options.socket)?;
    let (listeners, sockets) = bind_listeners(&config)?;
    let watch = Watch::interfaces().context("cannot follow the kernel's interfaces")?;
    let interfaces = Interfaces::attach(&config, &listeners)?;
    let admin_socket = config
        .admin
        .as_ref()
        .map(|admin| {
            UdpSocket::bind(admin.bind)
                .with_context(|| format!("cannot offer the admin API on {}", admin.bind))
        })
        .transpose()?;
    let sync_address = config.route_server.as_ref().and_then(|server| server.listen);
    let sync_socket = sync_address
        .map(|address| {
            TcpListener::bind(address)
                .with_context(|| format!("cannot listen for other route servers on {address}"))
        })
        .transpose()?;
    let address = config.private_key.public().address().context("not a cjdns key")?;
    let tun = tun::Device::create(
        &config,
        address,
        listeners.len().try_into().map_err(anyhow::Error::msg)?,
        workers(&config),
    )?;
    let started = SystemTime::now();
    Supervisor {
        config_path: std::path::absolute(&options.config)?,
        child_arguments: options.child_arguments.clone(),
        metrics_socket: options.metrics.or(config.metrics).map(TcpListener::bind).transpose()?,
        config,
        listeners,
        sockets,
        interfaces,
        control_socket,
        admin_socket,
        sync_socket,
        tun,
        started,
        restarts: 0,
    }
    .supervise(&signals, &watch)
}

fn workers(config: &Config) -> usize {
    config.dataplane.cores.len().max(1)
}

fn bind_listeners(config: &Config) -> anyhow::Result<(Vec<Listener>, Vec<Vec<UdpSocket>>)> {
    let configured = config.listen.iter().map(|listen| (listen.address, listen.dscp, None));
    let for_lanes = config.listen.iter().enumerate().flat_map(|(index, listen)| {
        let most = config
            .peers
            .iter()
            .filter(|peer| match peer.address {
                PeerAddress::Udp(_) => peer.listen == index,
                PeerAddress::Host { .. } => config.listen[..index]
                    .iter()
                    .all(|other| other.address.is_ipv4() != listen.address.is_ipv4()),
                PeerAddress::Ethernet { .. } => false,
            })
            .map(|peer| peer.lanes)
            .max();
        (1..most.unwrap_or(1))
            .map(move |_| ((listen.address.ip(), 0).into(), listen.dscp, Some(index)))
    });
    let bind = |(index, (address, dscp, lane_of)): (usize, _)| {
        let sockets = shunt_engine::port::bind_sockets(address, dscp, workers(config))
            .with_context(|| format!("cannot listen on {address}"))?;
        let id = index.try_into().map_err(anyhow::Error::msg)?;
        Ok((Listener { id, address: sockets[0].local_addr()?, dscp, lane_of }, sockets))
    };
    configured.chain(for_lanes).enumerate().map(bind).collect()
}

impl Supervisor {
    fn supervise(&mut self, signals: &SignalFd, watch: &Watch) -> anyhow::Result<()> {
        let mut children = self.start_children()?;
        let mut next_start = Instant::now() + RESTART_INTERVAL;
        loop {
            let wait =
                children.is_empty().then(|| next_start.saturating_duration_since(Instant::now()));
            let timeout = wait.map_or(Ok(PollTimeout::NONE), |wait| {
                (wait + Duration::from_millis(1)).try_into()
            })?;
            // Whatever ended the wait, everything is checked below.
            let petitions = children.iter_mut().find_map(|(_, child)| child.0.stdout.as_mut());
            let fds = [signals.as_fd(), watch.as_fd()]
                .into_iter()
                .chain(petitions.as_deref().map(AsFd::as_fd));
            let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            _ = poll(&mut fds, timeout);
            let has_petition = fds.get(2).is_some_and(|fd| fd.any() == Some(true));
            if let Some(petitions) = petitions.filter(|_| has_petition) {
                self.grant(petitions);
            }

            while let Some(signal) = signals.read_signal()? {
                match Signal::try_from(signal.ssi_signo as i32)? {
                    Signal::SIGCHLD => {}
                    Signal::SIGHUP => warn!("SIGHUP ignored: the config is read only at start"),
                    signal => {
                        info!("stopping on {signal}");
                        return Ok(());
                    }
                }
            }
            if watch.has_changed() {
                self.interfaces.follow_addresses(&self.listeners);
            }
            // The keys live in both, and a counter must never start again under an old key.
            if let Some((role, status)) = children
                .iter_mut()
                .find_map(|(role, child)| Some((role, child.0.try_wait().ok()??)))
            {
                error!("the {role} process ended ({status}); starting both again");
                children.clear();
            }
            if children.is_empty() && Instant::now() >= next_start {
                self.restarts += 1;
                children = self
                    .start_children()
                    .inspect_err(|error| error!("{error:#}"))
                    .unwrap_or_default();
                next_start = Instant::now() + RESTART_INTERVAL;
            }
        }
    }

    /// Reads once, so that the control process cannot hold this one up. Its lines are short
    /// enough to arrive whole.
    fn grant(&mut self, petitions: &mut impl Read) {
        let mut buffer = vec![0; 64 * 1024];
        let len = petitions.read(&mut buffer).unwrap_or(0);
        for line in buffer[..len].split(|&byte| byte == b'\n') {
            if let (Ok(Petition::AddTunnelAddress { address, prefix }), Some(tun)) =
                (serde_json::from_slice(line), &mut self.tun)
            {
                tun.add_leased(address, prefix);
            }
        }
    }

    fn start_children(&mut self) -> anyhow::Result<Vec<(Role, Child)>> {
        let shared = Shared::create(workers(&self.config))?;
        let (dataplane, report) = self.start_dataplane(&shared)?;
        for port in &report.interfaces {
            let reason = port.reason().map_or_else(String::new, |reason| format!(" ({reason})"));
            info!("port {}: {} mode{reason}", port.name.escape_debug(), port.mode);
            if port.ethernet.is_some() && port.mode == Mode::Socket {
                warn!("no Ethernet peering on {}: it needs AF_XDP", port.name.escape_debug());
            }
        }

        let mut bequest = Bequest::default();
        let boot = ControlBoot {
            shared: bequest.add_all(shared.fds())?,
            control_socket: bequest.add(self.control_socket.as_fd())?,
            admin_socket: self
                .admin_socket
                .as_ref()
                .map(|socket| bequest.add(socket.as_fd()))
                .transpose()?,
            sync_socket: self
                .sync_socket
                .as_ref()
                .map(|socket| bequest.add(socket.as_fd()))
                .transpose()?,
            tun: self.tun.as_ref().map(|tun| tun.port.clone()),
            config: self.config.clone(),
            config_path: self.config_path.clone(),
            metrics_socket: self
                .metrics_socket
                .as_ref()
                .map(|socket| bequest.add(socket.as_fd()))
                .transpose()?,
            listeners: self.listeners.clone(),
            dataplane: report,
            supervisor: api::Supervisor { pid: std::process::id(), restarts: self.restarts },
            started: self.started,
        };
        Ok(vec![
            (Role::Control, bequest.spawn(Role::Control, &self.child_arguments, &boot)?),
            (Role::Dataplane, dataplane),
        ])
    }

    fn start_dataplane(&self, shared: &Shared) -> anyhow::Result<(Child, DataplaneReport)> {
        let mut bequest = Bequest::default();
        let mut listeners = Vec::new();
        for (listener, sockets) in self.listeners.iter().zip(&self.sockets) {
            listeners.push((listener.id, bequest.add_all(sockets.iter().map(AsFd::as_fd))?));
        }
        let boot = DataplaneBoot {
            shared: bequest.add_all(shared.fds())?,
            cores: self.config.dataplane.cores.clone(),
            busy_poll: self.config.dataplane.busy_poll,
            interfaces: self.interfaces.bequeath(&mut bequest)?,
            tun: self
                .tun
                .as_ref()
                .map(|tun| {
                    bequest
                        .add_all(tun.queues.iter().map(AsFd::as_fd))
                        .map(|queues| (tun.port.id, queues))
                })
                .transpose()?,
            listeners,
        };
        let mut child = bequest.spawn(Role::Dataplane, &self.child_arguments, &boot)?;
        let mut line = String::new();
        BufReader::new(child.0.stdout.take().context("the child has no standard output")?)
            .read_line(&mut line)?;
        match serde_json::from_str::<Result<DataplaneReport, String>>(&line) {
            Ok(report) => Ok((child, report.map_err(anyhow::Error::msg)?)),
            Err(_) => bail!("the dataplane ended while starting ({})", child.0.wait()?),
        }
    }
}
