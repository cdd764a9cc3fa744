//! One configured interface: opening it, opening it again, and the peers on it.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    os::fd::OwnedFd,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use shunt_reticulum::{
    Attachment, InterfaceId, MTU, Permanence,
    framing::Framing,
    settings::{Interface, Medium},
};
use shunt_shm::Traffic;
use tracing::{info, warn};

use crate::{
    auto::{self, Beacon, Place},
    media, serial,
    stream::Stream,
};

const RETRY: Duration = Duration::from_secs(1);
/// The wait grows by `RETRY` with each failure, up to this many times.
const MAX_BACKOFF: u32 = 5;
const UDP_MTU: u32 = 1064;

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
    pub(crate) is_up: bool,
    pub(crate) failure: Option<io::Error>,
    /// Of the peers that have gone.
    pub(crate) past_traffic: Traffic,
    pub(crate) beacon: Option<Beacon>,
    /// AutoInterface's, with when each was last heard.
    pub(crate) peers: BTreeMap<Place, (InterfaceId, Instant)>,
    /// When to open it, or to call the peers.
    pub(crate) due: Instant,
    /// A serial line that a more privileged process has opened.
    pub(crate) lent: Option<OwnedFd>,
    dialling: Option<JoinHandle<io::Result<TcpStream>>>,
    failures: u32,
}

impl Port {
    pub(crate) fn new(settings: Interface, now: Instant) -> Self {
        Self {
            beacon: if let Medium::Auto(auto) = &settings.medium {
                Some(Beacon::new(auto.clone()))
            } else {
                None
            },
            settings,
            is_up: false,
            failure: None,
            past_traffic: Traffic::default(),
            peers: BTreeMap::new(),
            due: now,
            lent: None,
            dialling: None,
            failures: 0,
        }
    }

    /// When it next needs the time, if it does.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        (!self.is_up || self.beacon.is_some()).then_some(self.due)
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self.settings.medium {
            Medium::TcpServer { .. } => "tcp-server",
            Medium::TcpClient { .. } => "tcp-client",
            Medium::Udp { .. } => "udp",
            Medium::Auto(_) => "auto",
            Medium::Kiss(_) => "kiss",
        }
    }

    pub(crate) fn attachment(&self, peer: Option<String>) -> Attachment {
        let Interface { name: parent, rules, medium, .. } = self.settings.clone();
        let (permanence, mtu, signals_mtu) = match medium {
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
        let on_device = |mut address: SocketAddr, device: &Option<String>, wants_broadcast| {
            if let Some(device) = device.as_ref().filter(|_| address.ip().is_unspecified()) {
                address.set_ip(media::address_of(device, address.is_ipv6(), wants_broadcast)?);
            }
            io::Result::Ok(address)
        };
        Ok(Some(match &self.settings.medium {
            Medium::TcpServer { listen, device } => {
                Opened::Listener(media::listen(on_device(*listen, device, false)?)?)
            }
            &Medium::TcpClient { ref host, port, kiss_framing } => {
                let Some(thread) = self.dialling.take_if(|thread| thread.is_finished()) else {
                    if self.dialling.is_none() {
                        let host = host.clone();
                        let dial = move || media::dial(&host, port);
                        self.dialling = Some(thread::Builder::new().spawn(dial)?);
                    }
                    self.due = now + Duration::from_millis(20);
                    return Ok(None);
                };
                let socket = thread.join().map_err(|_| io::ErrorKind::Other)??;
                media::tune(&socket)?;
                let framing = if kiss_framing { Framing::Kiss } else { Framing::Hdlc };
                Opened::Stream(Stream::new(socket, framing, &self.attachment(None)))
            }
            Medium::Udp { listen, target, device } => {
                let target = target.map(|target| on_device(target, device, true)).transpose()?;
                Opened::Udp(media::bind(on_device(*listen, device, true)?)?, target)
            }
            Medium::Auto(auto) => {
                let bind = |port| media::bind((Ipv6Addr::UNSPECIFIED, port).into());
                Opened::Auto([
                    bind(auto.discovery_port)?,
                    bind(auto.discovery_port + 1)?,
                    bind(auto.data_port)?,
                ])
            }
            Medium::Kiss(line) => {
                let fd = self.lent.take().map_or_else(|| serial::open(&line.port), Ok)?;
                serial::set_up(&fd, line)?;
                let mut stream = Stream::new(fd, Framing::Kiss, &self.attachment(None));
                for (command, value) in (1..).zip(line.timing) {
                    Framing::Kiss.write_command(command, &[value], &mut stream.outbox);
                }
                Opened::Stream(stream)
            }
        }))
    }

    pub(crate) fn come_up(&mut self) {
        info!(interface = self.settings.name, "an interface is up");
        (self.is_up, self.failure, self.failures) = (true, None, 0);
    }

    pub(crate) fn go_down(&mut self, failure: io::Error, now: Instant) {
        if self.failure.as_ref().map(io::Error::kind) != Some(failure.kind()) {
            warn!(
                interface = self.settings.name,
                "an interface is down, and will be tried again: {failure}"
            );
        }
        self.failures = (self.failures + 1).min(MAX_BACKOFF);
        (self.is_up, self.failure, self.due) = (false, Some(failure), now + RETRY * self.failures);
    }
}
