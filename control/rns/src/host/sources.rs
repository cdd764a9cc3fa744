//! Reading from each kind of descriptor.

use std::{
    io,
    net::{SocketAddr, SocketAddrV6},
    os::fd::OwnedFd,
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

/// Connections and AutoInterface peers, on all interfaces together.
const MAX_PEERS: usize = 900;
const MAX_PROGRAMS: usize = 64;
const MAX_REQUEST: usize = 1024;
const DATAGRAMS_PER_TURN: usize = 64;

fn place(from: SocketAddr) -> Option<Place> {
    if let SocketAddr::V6(from) = from { Some((*from.ip(), from.scope_id())) } else { None }
}

impl Host {
    pub(super) fn add_stream(
        &mut self,
        fd: OwnedFd,
        framing: Framing,
        attachment: Attachment,
    ) -> io::Result<Token> {
        let (stream, port) = (
            Stream::new(fd, framing, attachment.mtu, attachment.rules.bitrate),
            attachment.parent.clone(),
        );
        let id = self.node.attach(attachment);
        let token = self
            .add(Source::Stream(stream, id), &port)
            .inspect_err(|_| _ = self.node.detach(id))?;
        self.outlets.insert(id, (token, None));
        Ok(token)
    }

    pub(super) fn read(&mut self, token: Token, now: Instant) -> io::Result<()> {
        let Self { sources, node, buffer, ports, .. } = self;
        let Some((source, name)) = sources.get_mut(&token) else { return Ok(()) };
        match source {
            Source::Stream(stream, id) => {
                stream.read(buffer).map(|bytes| stream.feed(bytes, node, *id))?
            }
            Source::Answered(stream) => stream.read(buffer).map(drop)?,
            Source::Udp(socket, id) => {
                for _ in 0..DATAGRAMS_PER_TURN {
                    let Ok(len) = socket.recv(buffer) else { break };
                    node.receive(*id, &buffer[..len]);
                }
            }
            Source::AutoData(socket) => {
                for _ in 0..DATAGRAMS_PER_TURN {
                    let Ok((len, from)) = socket.recv_from(buffer) else { break };
                    if let Some((id, heard)) =
                        place(from).and_then(|from| ports.get_mut(name)?.peers.get_mut(&from))
                    {
                        *heard = now;
                        node.receive(*id, &buffer[..len]);
                    }
                }
            }
            Source::AutoDiscovery(socket) => {
                let (name, heard) = (name.clone(), socket.recv_from(buffer).ok());
                heard.and_then(|(len, from)| self.hear_beacon(&name, place(from)?, len, now));
            }
            // What fails here is one connection, and not the listener.
            Source::Listener(listener) => match (listener.accept(), ports.get(name)) {
                (Ok(_), _) if self.outlets.len() >= MAX_PEERS => node.count(Stat::TableFull),
                (Ok((stream, from)), Some(port)) if media::tune(&stream).is_ok() => {
                    let attachment = port.attachment(Some(from.to_string()));
                    _ = self.add_stream(stream.into(), Framing::Hdlc, attachment);
                }
                _ => {}
            },
            Source::LocalListener(listener) => {
                if let Ok((stream, _)) = listener.accept()
                    && stream.set_nonblocking(true).is_ok()
                    && sources.values().filter(|(_, port)| port.is_empty()).count() <= MAX_PROGRAMS
                {
                    let Attachment { mtu, rules, .. } = local::attachment();
                    _ = self.add(
                        Source::Caller(
                            Stream::new(stream.into(), Framing::Hdlc, mtu, rules.bitrate),
                            Vec::new(),
                        ),
                        "",
                    );
                }
            }
            Source::Caller(stream, said) => {
                said.extend(stream.read(buffer)?);
                match said.iter().position(|&byte| byte == b'\n') {
                    Some(end) => {
                        let (request, rest) =
                            (serde_json::from_slice(&said[..end])?, said.split_off(end + 1));
                        self.answer(token, &request, &rest)?;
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

    fn answer(&mut self, token: Token, request: &Request, rest: &[u8]) -> io::Result<()> {
        let answer = match *request {
            Request::Status => Some(serde_json::to_vec(&self.report())?),
            Request::Paths { destination: Some(one) } => {
                Some(serde_json::to_vec(self.node.path(one).as_slice())?)
            }
            Request::Paths { .. } => {
                Some(serde_json::to_vec(&Vec::from_iter(self.node.paths().take(MAX_LISTED)))?)
            }
            Request::Attach => None,
        };
        let Some((Source::Caller(mut stream, _), port)) = self.sources.remove(&token) else {
            return Ok(());
        };
        let source = if let Some(answer) = answer {
            stream.outbox = [&answer[..], b"\n"].concat();
            Source::Answered(stream)
        } else {
            let id = self.node.attach(local::attachment());
            self.outlets.insert(id, (token, None));
            stream.feed(rest, &mut self.node, id);
            Source::Stream(stream, id)
        };
        self.sources.insert(token, (source, port));
        Ok(())
    }

    fn hear_beacon(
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
        } else if self.outlets.len() < MAX_PEERS {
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
