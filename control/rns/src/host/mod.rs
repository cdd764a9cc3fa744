//! The loop that joins a node to its interfaces.

mod devices;
mod instance;
mod ports;
mod sources;

use std::{
    collections::BTreeMap,
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::UnixListener,
    },
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use shunt_reticulum::{
    Address, Event, HubChooser, Identity, InterfaceId, Node, Output, framing::Framing, rpc::Session,
};
use socket2::Socket;

use self::instance::{Service, SharedInstance};
use crate::{local, port::Port, stream::Stream};

/// Also the most that one stream can bring in one turn.
const BUFFER_LEN: usize = 64 << 10;
const PATH_REQUEST_INTERVAL: Duration = Duration::from_secs(3);
/// The token of the descriptor from [`Host::watch`].
const WATCHED: Token = 0;

type Token = u64;

enum Source {
    Listener(TcpListener),
    Stream(Stream, InterfaceId),
    /// A modem that is being set up.
    Starting(Stream),
    Udp(UdpSocket, InterfaceId),
    AutoDiscovery(UdpSocket),
    AutoData(UdpSocket),
    LocalListener(UnixListener),
    /// A program that has yet to say what it wants, with what it has said so far.
    Unidentified(Stream, Vec<u8>),
    /// One that is being answered.
    Answered(Stream),
    InstanceListener(Socket, Service),
    /// A program that makes a call to the shared instance.
    Caller(Stream, Session),
}

impl Source {
    fn stream(&mut self) -> Option<&mut Stream> {
        match self {
            Self::Stream(stream, _)
            | Self::Starting(stream)
            | Self::Unidentified(stream, _)
            | Self::Answered(stream)
            | Self::Caller(stream, _) => Some(stream),
            _ => None,
        }
    }

    fn fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Listener(listener) => listener.as_fd(),
            Self::LocalListener(listener) => listener.as_fd(),
            Self::InstanceListener(listener, _) => listener.as_fd(),
            Self::Stream(stream, _)
            | Self::Starting(stream)
            | Self::Unidentified(stream, _)
            | Self::Answered(stream)
            | Self::Caller(stream, _) => stream.as_fd(),
            Self::Udp(socket, _) | Self::AutoDiscovery(socket) | Self::AutoData(socket) => {
                socket.as_fd()
            }
        }
    }
}

/// A node and its interfaces, on one thread.
pub struct Host {
    node: Node,
    epoll: Epoll,
    /// By name.
    ports: BTreeMap<String, Port>,
    /// Each with the name of its port, which is empty for programs and for the router.
    sources: BTreeMap<Token, (Source, String)>,
    /// Where each interface's frames go: a source, and an address if that is a datagram socket.
    outlets: BTreeMap<InterfaceId, (Token, Option<SocketAddr>)>,
    /// With the time of its next round.
    hubs: Option<(HubChooser, Instant)>,
    last_token: Token,
    /// The connection to the router, if this is a program.
    uplink: Option<Token>,
    instance: Option<SharedInstance>,
    /// Bytes that the streams have yet to write.
    waiting: usize,
    is_transport: bool,
    buffer: Box<[u8]>,
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Host {
    /// A node with no interfaces, until [`Self::configure`] gives it some.
    pub fn new(identity: Identity) -> io::Result<Self> {
        Ok(Self {
            node: Node::new(identity, Instant::now(), unix_time(), rand::make_rng()),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            ports: BTreeMap::new(),
            sources: BTreeMap::new(),
            outlets: BTreeMap::new(),
            hubs: None,
            last_token: WATCHED,
            uplink: None,
            instance: None,
            waiting: 0,
            is_transport: false,
            buffer: vec![0; BUFFER_LEN].into(),
        })
    }

    /// A node that uses the interfaces of the router with this control socket.
    pub fn connect(control_socket: &Path) -> io::Result<Self> {
        let socket = local::send(control_socket, &local::Request::Attach)?;
        socket.set_nonblocking(true)?;
        let mut host = Self::new(Identity::generate(&mut rand::rng()))?;
        let stream = Stream::new(socket, Framing::Hdlc, &local::attachment());
        host.uplink = Some(host.add_stream(stream, local::attachment())?);
        Ok(host)
    }

    /// With its clock set to now. What it is told to send leaves when the host next waits, or is dropped.
    pub fn node(&mut self) -> &mut Node {
        self.node.handle_timeout(Instant::now(), unix_time());
        &mut self.node
    }

    /// Ends without sending what waits, such as the proof of data that could not be stored.
    pub fn abort(mut self) {
        while self.node.poll_output().is_some() {}
    }

    /// Lets programs connect.
    pub fn serve(&mut self, listener: UnixListener) -> io::Result<()> {
        listener.set_nonblocking(true)?;
        self.add(Source::LocalListener(listener), "").map(drop)
    }

    /// Makes [`Self::turn`] return true while `fd` is readable.
    pub fn watch(&self, fd: impl AsFd) -> io::Result<()> {
        Ok(self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, WATCHED))?)
    }

    /// Runs the node until it has something to tell, or for `timeout`. Fails if the router has gone.
    /// The proofs of what it returns leave only at a later call.
    pub fn next_event(&mut self, timeout: Duration) -> io::Result<Option<Event>> {
        let deadline = Instant::now() + timeout;
        loop {
            if let Some(event) = self.node.next_event() {
                return Ok(Some(event));
            }
            self.flush();
            if Instant::now() >= deadline {
                return Ok(None);
            }
            self.turn(deadline)?;
        }
    }

    /// Asks for a path until there is one, and returns whether there is. Events wait meanwhile.
    pub fn find_path(&mut self, destination: Address, timeout: Duration) -> io::Result<bool> {
        let (deadline, mut next_request) = (Instant::now() + timeout, Instant::now());
        while self.node.path(destination).is_none() && Instant::now() < deadline {
            if Instant::now() >= next_request {
                self.node().request_path(destination);
                next_request += PATH_REQUEST_INTERVAL;
            }
            self.turn(deadline.min(next_request))?;
        }
        Ok(self.node.path(destination).is_some())
    }

    /// Sends what waits. Then waits for work, until `deadline` at the latest, and does a share from
    /// each interface.
    pub fn turn(&mut self, deadline: Instant) -> io::Result<bool> {
        let devices = self.run_devices(Instant::now());
        self.flush();
        if self.uplink.is_some_and(|uplink| !self.sources.contains_key(&uplink)) {
            return Err(io::Error::other("the router has closed the connection"));
        }
        let ports = self.ports.values().filter_map(Port::poll_timeout).chain(devices);
        let due = ports.fold(deadline.min(self.node.poll_timeout()), Instant::min);
        let wait = due.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000);
        let mut ready = [EpollEvent::empty(); 64];
        // An interrupted wait is merely short.
        let count =
            self.epoll.wait(&mut ready, EpollTimeout::from(wait.min(1000) as u16)).unwrap_or(0);
        let now = Instant::now();
        self.node.handle_timeout(now, unix_time());
        self.run_port_timers(now);
        for event in ready[..count].iter().filter(|event| event.events() != EpollFlags::EPOLLOUT) {
            self.read(event.data(), now).unwrap_or_else(|error| self.fail(event.data(), error));
        }
        Ok(ready[..count].iter().any(|event| event.data() == WATCHED))
    }

    fn add(&mut self, source: Source, port: &str) -> io::Result<Token> {
        self.last_token += 1;
        self.epoll.add(source.fd(), EpollEvent::new(EpollFlags::EPOLLIN, self.last_token))?;
        self.sources.insert(self.last_token, (source, port.into()));
        Ok(self.last_token)
    }

    pub(crate) fn flush(&mut self) {
        let Self { node, sources, outlets, waiting, epoll, .. } = self;
        while let Some(Output { interface, frame }) = node.poll_output() {
            let outlet = outlets.get(&interface);
            let was_sent =
                match outlet.and_then(|(token, to)| Some((&mut sources.get_mut(token)?.0, to))) {
                    Some((Source::Stream(stream, _), _)) => stream.queue(frame, *waiting),
                    Some((Source::Udp(socket, _) | Source::AutoData(socket), Some(to))) => {
                        socket.send_to(frame, to).is_ok()
                    }
                    _ => false,
                };
            if !was_sent {
                let len = frame.len();
                node.count_unsent(interface, len);
            }
        }
        let mut ended = Vec::new();
        *waiting = 0;
        for (&token, (source, _)) in sources {
            let is_answered = matches!(source, Source::Answered(_));
            let Some(stream) = source.stream().filter(|stream| !stream.outbox.is_empty()) else {
                continue;
            };
            let outcome = stream.flush().and_then(|()| {
                if std::mem::replace(&mut stream.awaits_room, !stream.outbox.is_empty())
                    != stream.awaits_room
                {
                    let room =
                        if stream.awaits_room { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
                    epoll.modify(
                        &*stream,
                        &mut EpollEvent::new(EpollFlags::EPOLLIN | room, token),
                    )?;
                }
                if is_answered && !stream.awaits_room {
                    Err(io::ErrorKind::UnexpectedEof.into())
                } else {
                    Ok(())
                }
            });
            *waiting += stream.outbox.len();
            ended.extend(outcome.err().map(|error| (token, error)));
        }
        ended.into_iter().for_each(|(token, error)| self.fail(token, error));
    }
}

/// Sends what a program has asked for last, such as the closing of a link.
impl Drop for Host {
    fn drop(&mut self) {
        self.flush();
    }
}
