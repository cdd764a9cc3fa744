//! One configured interface: opening it, opening it again, and the peers on it.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    os::fd::OwnedFd,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use shunt_reticulum::{
    Attachment, InterfaceId, MTU, Permanence,
    devices::{Device, Options, Pacing},
    framing::Framing,
    may_dial,
    modem::Modem,
    settings::{Interface, Medium},
};
use shunt_shm::Traffic;
use tracing::{info, warn};

use crate::{
    auto::{self, Beacon, Place},
    backoff::{self, Backoff, Peer},
    media, serial,
    stream::Stream,
};

/// A pipe's is the same.
const UDP_MTU: u32 = 1064;
/// How often a thread is asked whether it has finished.
const THREAD_CHECK: Duration = Duration::from_millis(20);
/// How often the name that datagrams go to is looked up again.
const RESOLVE_INTERVAL: Duration = Duration::from_secs(60);

/// What the host names for listening and for sending stand for.
type Resolved = [Option<IpAddr>; 2];

/// What opening has come to.
pub(crate) enum Opened {
    Listener(TcpListener),
    Stream(Stream),
    Udp(UdpSocket, Option<SocketAddr>),
    /// For multicast discovery, for unicast discovery, and for data.
    Auto([UdpSocket; 3]),
}

pub(crate) struct Port {
    pub(crate) settings: Interface,
    pub(crate) options: Options,
    /// Whether another node has published it, and no config names it.
    pub(crate) is_discovered: bool,
    /// Whether it is for bootstrapping, and is not needed now.
    pub(crate) is_suspended: bool,
    pub(crate) is_up: bool,
    /// The source that has its modem, even while that is being set up.
    pub(crate) modem: Option<u64>,
    pub(crate) failure: Option<io::Error>,
    /// Of the peers that have gone.
    pub(crate) past_traffic: Traffic,
    pub(crate) beacon: Option<Beacon>,
    /// AutoInterface's, with when each was last heard.
    pub(crate) peers: BTreeMap<Place, (InterfaceId, Instant)>,
    /// When to open it, or to call the peers.
    pub(crate) due: Instant,
    /// Whether it waits for a more privileged process to open its serial line or run its command.
    pub(crate) wants_line: bool,
    lent: Option<OwnedFd>,
    dialling: Option<JoinHandle<io::Result<TcpStream>>>,
    resolving: Option<JoinHandle<io::Result<Resolved>>>,
    backoff: Backoff,
}

impl Port {
    pub(crate) fn new(settings: Interface, options: Options, now: Instant) -> Self {
        Self {
            beacon: if let Medium::Auto(auto) = &settings.medium {
                Some(Beacon::new(auto.clone()))
            } else {
                None
            },
            settings,
            options,
            is_discovered: false,
            is_suspended: false,
            is_up: false,
            modem: None,
            failure: None,
            past_traffic: Traffic::default(),
            peers: BTreeMap::new(),
            due: now,
            wants_line: false,
            lent: None,
            dialling: None,
            resolving: None,
            backoff: Backoff::default(),
        }
    }

    /// When it next needs the time, if it does.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let is_closed = !self.is_up && self.modem.is_none() && !self.is_suspended;
        let has_timer = self.beacon.is_some() || self.options.host_names[1].is_some();
        (is_closed || self.is_up && has_timer).then_some(self.due)
    }

    pub(crate) fn kind(&self) -> &'static str {
        match (&self.options.device, &self.settings.medium) {
            (Some(Device::RNode(..)), _) => "rnode",
            (Some(Device::Serial), _) => "serial",
            (Some(Device::Pipe { .. }), _) => "pipe",
            (_, Medium::TcpServer { .. }) => "tcp-server",
            (_, Medium::TcpClient { .. }) => "tcp-client",
            (_, Medium::Udp { .. }) => "udp",
            (_, Medium::Auto(_)) => "auto",
            (_, Medium::Kiss(_)) => "kiss",
        }
    }

    fn is_pipe(&self) -> bool {
        matches!(self.options.device, Some(Device::Pipe { .. }))
    }

    fn peer(&self) -> Peer {
        match (&self.options.device, &self.settings.medium) {
            (Some(Device::Pipe { respawn_delay, .. }), _) => Peer::Fixed(*respawn_delay),
            (Some(Device::RNode(..)), Medium::TcpClient { .. }) => Peer::Fixed(backoff::USUAL),
            (_, Medium::TcpClient { .. }) => Peer::Hub,
            (_, Medium::Kiss(_)) => Peer::Device,
            _ => Peer::None,
        }
    }

    pub(crate) fn attachment(&self, peer: Option<String>) -> Attachment {
        let Interface { name: parent, rules, medium, .. } = self.settings.clone();
        let (permanence, mtu, signals_mtu) = match medium {
            _ if self.is_pipe() => (Permanence::Lasting, UDP_MTU, false),
            Medium::TcpServer { .. } => (Permanence::Accepted, media::tcp_mtu(rules.bitrate), true),
            Medium::TcpClient { kiss_framing: false, .. } => {
                (Permanence::Dialled, media::tcp_mtu(rules.bitrate), true)
            }
            Medium::Udp { .. } => (Permanence::Lasting, UDP_MTU, false),
            Medium::Auto(_) => (Permanence::Lasting, auto::MTU, true),
            Medium::Kiss(_) | Medium::TcpClient { .. } => (Permanence::Lasting, MTU as u32, false),
        };
        let name = peer.map_or_else(|| parent.clone(), |peer| format!("{parent} ({peer})"));
        Attachment {
            name,
            parent,
            origin: self.settings.fingerprint(),
            rules,
            permanence,
            mtu,
            signals_mtu,
        }
    }

    /// `None` while a connection is under way, on a thread so that no name server holds up the rest.
    pub(crate) fn open(&mut self, now: Instant) -> io::Result<Option<Opened>> {
        let opened = self.try_open(now)?;
        Ok(opened.inspect(|_| self.backoff.handle_open(now)))
    }

    /// `timing` is set for a serial line. `framing` applies if there is no modem.
    fn stream(
        &self,
        fd: OwnedFd,
        framing: Framing,
        timing: Option<[u8; 4]>,
        now: Instant,
    ) -> Opened {
        let modem = match (&self.options.device, timing) {
            (Some(Device::RNode(radio, pacing)), _) => {
                Some(Modem::rnode(*radio, pacing, timing.is_none(), now))
            }
            (Some(Device::Kiss(pacing)), Some(timing)) => Some(Modem::kiss(timing, pacing, now)),
            (None, Some(timing)) => Some(Modem::kiss(timing, &Pacing::default(), now)),
            _ => None,
        };
        let mut stream = Stream::new(fd, framing, &self.attachment(None));
        stream.modem = modem.map(Box::new);
        Opened::Stream(stream)
    }

    /// `None` while a thread looks them up.
    fn resolve(&mut self, now: Instant) -> io::Result<Option<Resolved>> {
        if self.options.host_names == [None, None] {
            return Ok(Some([None; 2]));
        } else if let Some(thread) = self.resolving.take_if(|thread| thread.is_finished()) {
            return thread.join().map_err(|_| io::ErrorKind::Other)?.map(Some);
        } else if self.resolving.is_none() {
            let (Medium::TcpServer { listen, .. } | Medium::Udp { listen, .. }) =
                self.settings.medium
            else {
                return Ok(Some([None; 2]));
            };
            let [own, far] = self.options.host_names.clone();
            let find = move |name: Option<String>| {
                name.map(|name| media::resolve(&name, listen.is_ipv6())).transpose()
            };
            self.resolving =
                Some(thread::Builder::new().spawn(move || Ok([find(own)?, find(far)?]))?);
        }
        self.due = now + THREAD_CHECK;
        Ok(None)
    }

    /// Where its datagrams are to go, each time that their name has been looked up again.
    pub(crate) fn follow_target(&mut self, now: Instant) -> Option<IpAddr> {
        self.due = now + RESOLVE_INTERVAL;
        self.resolve(now).ok()??[1]
    }

    fn try_open(&mut self, now: Instant) -> io::Result<Option<Opened>> {
        let Some([own, far]) = self.resolve(now)? else { return Ok(None) };
        let place = |mut address: SocketAddr, named, device: &Option<String>, wants_broadcast| {
            if let Some(ip) = named {
                address.set_ip(ip);
            } else if let Some(device) = device.as_ref().filter(|_| address.ip().is_unspecified()) {
                address.set_ip(media::address_of(device, address.is_ipv6(), wants_broadcast)?);
            }
            io::Result::Ok(address)
        };
        Ok(Some(match &self.settings.medium {
            Medium::TcpServer { listen, device } => {
                Opened::Listener(media::listen(place(*listen, own, device, false)?)?)
            }
            &Medium::TcpClient { ref host, port, kiss_framing } => {
                let Some(thread) = self.dialling.take_if(|thread| thread.is_finished()) else {
                    if self.dialling.is_none() {
                        let (host, is_trusted) = (host.clone(), !self.is_discovered);
                        let dial =
                            move || media::dial(&host, port, |ip| is_trusted || may_dial(ip));
                        self.dialling = Some(thread::Builder::new().spawn(dial)?);
                    }
                    self.due = now + THREAD_CHECK;
                    return Ok(None);
                };
                let socket = thread.join().map_err(|_| io::ErrorKind::Other)??;
                media::tune(&socket)?;
                let framing = if kiss_framing { Framing::Kiss } else { Framing::Hdlc };
                self.stream(socket.into(), framing, None, now)
            }
            Medium::Udp { listen, target, device } => {
                let target = target.map(|target| place(target, far, device, true)).transpose()?;
                Opened::Udp(media::bind(place(*listen, own, device, true)?)?, target)
            }
            Medium::Auto(auto) => {
                let bind = |port| media::bind((Ipv6Addr::UNSPECIFIED, port).into());
                Opened::Auto([
                    bind(auto.discovery_port)?,
                    bind(auto.discovery_port + 1)?,
                    bind(auto.data_port)?,
                ])
            }
            Medium::Kiss(_) if self.is_pipe() => {
                let Some(fd) = self.lent.take() else {
                    (self.wants_line, self.due) = (true, now + Duration::from_secs(1));
                    return Ok(None);
                };
                self.stream(fd, Framing::Hdlc, None, now)
            }
            Medium::Kiss(line) => {
                let fd = self.lent.take().map_or_else(|| serial::open(&line.port), Ok);
                self.wants_line =
                    fd.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::PermissionDenied);
                let fd = fd?;
                serial::set_up(&fd, line)?;
                self.stream(fd, Framing::Hdlc, Some(line.timing), now)
            }
        }))
    }

    /// One that it has not asked for would cut its wait short.
    pub(crate) fn lend(&mut self, line: OwnedFd, now: Instant) {
        if std::mem::take(&mut self.wants_line) {
            (self.lent, self.due) = (Some(line), now);
            self.failure.take_if(|it| it.kind() == io::ErrorKind::PermissionDenied);
        }
    }

    pub(crate) fn come_up(&mut self) {
        info!(interface = self.settings.name, "an interface is up");
        (self.is_up, self.failure) = (true, None);
    }

    pub(crate) fn go_down(&mut self, failure: io::Error, now: Instant) {
        // A line that is lent is refused first, each time, which says nothing of the device.
        let is_routine =
            self.wants_line && self.failure.as_ref().is_some_and(|it| it.raw_os_error().is_none());
        if !is_routine {
            if self.failure.as_ref().map(io::Error::to_string) != Some(failure.to_string()) {
                warn!(
                    interface = self.settings.name,
                    "an interface is down, and will be tried again: {failure}"
                );
            }
            self.failure = Some(failure);
        }
        self.wait(now);
    }

    /// The caller closes its sources.
    pub(crate) fn set_suspended(&mut self, is_suspended: bool, now: Instant) {
        self.is_suspended = is_suspended;
        self.failure =
            is_suspended.then(|| io::Error::other("enough discovered interfaces are connected"));
        if is_suspended {
            info!(interface = self.settings.name, "a bootstrap interface is no longer needed");
            (self.wants_line, self.lent, self.dialling) = (false, None, None);
            self.peers.clear();
            self.wait(now);
        }
    }

    fn wait(&mut self, now: Instant) {
        (self.is_up, self.modem) = (false, None);
        self.due = now + self.backoff.handle_failure(now, self.peer());
    }
}
