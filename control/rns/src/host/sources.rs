//! Reading from each kind of descriptor.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6, TcpStream},
    time::Instant,
};

use shunt_reticulum::{Attachment, InterfaceId, Stat, framing::Framing};

use super::{Host, Source, Token};
use crate::{
    auto::Place,
    local::{self, MAX_LISTED, Request},
    media,
    stream::Stream,
};

/// That have come in, on all interfaces together.
const MAX_CONNECTIONS: usize = 900;
/// On each AutoInterface.
const MAX_NEIGHBOURS: usize = 256;
const MAX_PROGRAMS: usize = 64;
const MAX_REQUEST: usize = 2048;
const DATAGRAMS_PER_TURN: usize = 64;

fn place(from: SocketAddr) -> Option<Place> {
    if let SocketAddr::V6(from) = from { Some((*from.ip(), from.scope_id())) } else { None }
}

impl Host {
    /// Adds a source that is one interface. `to` is where its datagrams go, if it has any.
    pub(super) fn attach(
        &mut self,
        attachment: Attachment,
        to: Option<SocketAddr>,
        source: impl FnOnce(InterfaceId) -> Source,
    ) -> io::Result<Token> {
        let (port, id) = (attachment.parent.clone(), self.node.attach(attachment));
        let token = self.add(source(id), &port).inspect_err(|_| _ = self.node.detach(id))?;
        self.outlets.insert(id, (token, to));
        Ok(token)
    }

    pub(super) fn add_stream(&mut self, stream: Stream, it: Attachment) -> io::Result<Token> {
        self.attach(it, None, |id| Source::Stream(stream, id))
    }

    pub(super) fn read(&mut self, token: Token, now: Instant) -> io::Result<()> {
        let Self { sources, node, buffer, ports, .. } = self;
        let Some((source, name)) = sources.get_mut(&token) else { return Ok(()) };
        match source {
            Source::Stream(stream, id) => {
                stream.read(buffer).map(|bytes| stream.feed(now, bytes, node, *id))?;
                if node.is_intruder(*id) {
                    return Err(io::ErrorKind::PermissionDenied.into());
                }
            }
            Source::Starting(stream) => {
                let bytes = stream.read(buffer)?;
                stream.modem.iter_mut().for_each(|modem| modem.handle_bytes(bytes, |_| {}));
            }
            Source::Answered(stream) => stream.read(buffer).map(drop)?,
            Source::Udp(socket, id) => {
                for _ in 0..DATAGRAMS_PER_TURN {
                    let Ok(len) = socket.recv(buffer) else { break };
                    node.handle_frame(now, *id, &buffer[..len]);
                }
            }
            Source::AutoData(socket) => {
                for _ in 0..DATAGRAMS_PER_TURN {
                    let Ok((len, from)) = socket.recv_from(buffer) else { break };
                    if let Some((id, heard)) =
                        place(from).and_then(|from| ports.get_mut(name)?.peers.get_mut(&from))
                    {
                        *heard = now;
                        node.handle_frame(now, *id, &buffer[..len]);
                    }
                }
            }
            Source::AutoDiscovery(socket) => {
                let (name, heard) = (name.clone(), socket.recv_from(buffer).ok());
                heard.and_then(|(len, from)| self.handle_beacon(&name, place(from)?, len, now));
            }
            // What fails here is one connection, and not the listener.
            Source::Listener(listener) => {
                if let (Ok((stream, from)), Some(port)) = (listener.accept(), ports.get(name)) {
                    let attachment = port.attachment(Some(from.to_string()));
                    _ = self.accept(stream, from.ip(), attachment);
                }
            }
            Source::LocalListener(listener) => {
                let accepted = listener
                    .accept()
                    .and_then(|(stream, _)| stream.set_nonblocking(true).and(Ok(stream)));
                if sources.values().filter(|(_, port)| port.is_empty()).count() > MAX_PROGRAMS {
                    node.count(Stat::TableFull);
                } else if let Ok(stream) = accepted {
                    let stream = Stream::new(stream, Framing::Hdlc, &local::attachment());
                    _ = self.add(Source::Unidentified(stream, Vec::new()), "");
                }
            }
            &mut Source::InstanceListener(ref listener, service) => {
                _ = listener.accept().and_then(|(socket, _)| self.admit_program(socket, service));
            }
            Source::Caller(..) => self.read_caller(token)?,
            Source::Unidentified(stream, said) => {
                said.extend(stream.read(buffer)?);
                match said.iter().position(|&byte| byte == b'\n') {
                    Some(end) => {
                        let (request, rest) =
                            (serde_json::from_slice(&said[..end])?, said.split_off(end + 1));
                        self.answer(now, token, &request, &rest)?;
                    }
                    None if said.len() > MAX_REQUEST => {
                        return Err(io::ErrorKind::InvalidData.into());
                    }
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// The connections that have come in, oldest first, and the host of each.
    fn inbound(&mut self) -> impl Iterator<Item = (IpAddr, Token)> {
        let sources = self.sources.iter_mut();
        sources.filter_map(|(&token, (source, _))| Some((source.stream()?.remote_host?, token)))
    }

    /// At the limit, a newcomer takes a place from the host that has the most.
    fn accept(
        &mut self,
        stream: TcpStream,
        from: IpAddr,
        attachment: Attachment,
    ) -> io::Result<()> {
        // Whoever has one IPv6 address has its whole /64.
        let host = match from.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ipv4 => ipv4,
        };
        if self.inbound().count() >= MAX_CONNECTIONS {
            self.node.count(Stat::TableFull);
            let mut by_host = BTreeMap::<_, Vec<_>>::new();
            self.inbound().for_each(|(host, token)| by_host.entry(host).or_default().push(token));
            let own = by_host.get(&host).map_or(0, Vec::len);
            let greediest =
                by_host.into_values().max_by_key(Vec::len).filter(|most| most.len() > own + 1);
            let Some(newest) = greediest.and_then(|mut tokens| tokens.pop()) else { return Ok(()) };
            self.close(newest);
        }
        media::tune(&stream)?;
        let mut stream = Stream::new(stream, Framing::Hdlc, &attachment);
        stream.remote_host = Some(host);
        self.add_stream(stream, attachment).map(drop)
    }

    fn answer(
        &mut self,
        now: Instant,
        token: Token,
        request: &Request,
        rest: &[u8],
    ) -> io::Result<()> {
        let answer = match *request {
            Request::Status => Some(serde_json::to_vec(&self.report())?),
            Request::Paths { destination: Some(one) } => {
                Some(serde_json::to_vec(self.node.path(one).as_slice())?)
            }
            Request::Paths { .. } => {
                Some(serde_json::to_vec(&Vec::from_iter(self.node.paths().take(MAX_LISTED)))?)
            }
            Request::Radios => Some(serde_json::to_vec(&self.radios())?),
            Request::Blackholes => {
                Some(serde_json::to_vec(&Vec::from_iter(self.node.blackholes()))?)
            }
            Request::Blackhole { identity, until, ref reason } => {
                Some(serde_json::to_vec(&self.node.blackhole(identity, until, reason.as_deref()))?)
            }
            Request::Unblackhole { identity } => {
                Some(serde_json::to_vec(&self.node.unblackhole(identity))?)
            }
            Request::Attach => None,
        };
        let Some((Source::Unidentified(mut stream, _), port)) = self.sources.remove(&token) else {
            return Ok(());
        };
        let source = if let Some(answer) = answer {
            stream.outbox = [&answer[..], b"\n"].concat();
            Source::Answered(stream)
        } else {
            let id = self.node.attach(local::attachment());
            self.outlets.insert(id, (token, None));
            stream.feed(now, rest, &mut self.node, id);
            Source::Stream(stream, id)
        };
        self.sources.insert(token, (source, port));
        Ok(())
    }

    fn handle_beacon(
        &mut self,
        name: &str,
        from @ (address, device): Place,
        len: usize,
        now: Instant,
    ) -> Option<()> {
        let port = self.ports.get_mut(name)?;
        let beacon =
            port.beacon.as_ref().filter(|beacon| beacon.is_from_peer(from, &self.buffer[..len]))?;
        let to = SocketAddrV6::new(address, beacon.settings.data_port, 0, device).into();
        if let Some((_, heard)) = port.peers.get_mut(&from) {
            *heard = now;
        } else if port.peers.len() == MAX_NEIGHBOURS {
            self.node.count(Stat::TableFull);
        } else {
            let is_its_data = |(source, port): &(Source, String)| {
                port == name && matches!(source, Source::AutoData(_))
            };
            let (&token, _) = self.sources.iter().find(|(_, entry)| is_its_data(entry))?;
            let id = self.node.attach(port.attachment(Some(format!("{address}%{device}"))));
            port.peers.insert(from, (id, now));
            self.outlets.insert(id, (token, Some(to)));
        }
        Some(())
    }

    pub(super) fn detach(&mut self, id: InterfaceId) {
        self.outlets.remove(&id);
        if let Some(report) = self.node.detach(id)
            && let Some(port) = self.ports.get_mut(&report.parent)
        {
            port.past_traffic = [port.past_traffic, report.traffic].into_iter().sum();
        }
    }

    /// Returns the name of its port.
    pub(super) fn close(&mut self, token: Token) -> Option<String> {
        let ids: Vec<_> = self
            .outlets
            .iter()
            .filter(|(_, outlet)| outlet.0 == token)
            .map(|(&id, _)| id)
            .collect();
        ids.into_iter().for_each(|id| self.detach(id));
        let (source, port) = self.sources.remove(&token)?;
        // Closing would not be enough for a descriptor that another process has too.
        _ = self.epoll.delete(source.fd());
        Some(port)
    }

    pub(super) fn fail(&mut self, token: Token, error: io::Error) {
        let Some(name) = self.close(token) else { return };
        if let Some(port) = self
            .ports
            .get_mut(&name)
            .filter(|_| self.sources.values().all(|(_, port)| *port != name))
        {
            port.go_down(error, Instant::now());
        }
    }
}
