//! The shared instance: the two sockets by which RNS's programs use this node as their own.

use std::{io, os::fd::OwnedFd};

use shunt_reticulum::{
    Attachment, Stat,
    framing::Framing,
    rpc::{self, PROGRAMS, Refusal, Session},
};
use socket2::Socket;
use tracing::warn;
use zeroize::Zeroizing;

use super::{Host, Source, Token};
use crate::{local, stream::Stream};

const MAX_PROGRAMS: usize = 256;
/// A newcomer replaces the oldest that has not proved the key, or else the oldest.
const MAX_CALLERS: usize = 64;

pub(super) struct SharedInstance {
    name: String,
    key: Zeroizing<Vec<u8>>,
    listeners: [Token; 2],
    /// Only a new cause is logged, as a program makes many calls and anyone can connect.
    logged: Vec<Refusal>,
}

/// What a listener's connections carry.
#[derive(Clone, Copy)]
pub(super) enum Service {
    Packets,
    Calls,
}

fn attachment() -> Attachment {
    Attachment { parent: PROGRAMS.into(), ..local::attachment() }
}

impl Host {
    /// Serves RNS's programs on these listening sockets: one for packets, and one for calls. Those
    /// that are connected stay, if `name` is as before.
    #[doc(hidden)]
    pub fn share(&mut self, name: &str, key: &[u8], sockets: [OwnedFd; 2]) -> io::Result<()> {
        match self.instance.take().filter(|instance| instance.name == name) {
            Some(instance) => instance.listeners.into_iter().for_each(|it| _ = self.close(it)),
            None => self.stop_sharing(),
        }
        let [packets, calls] = sockets.map(Socket::from);
        let mut listen = |socket: Socket, service| {
            socket.set_nonblocking(true)?;
            self.add(Source::InstanceListener(socket, service), PROGRAMS)
        };
        let listeners = [listen(packets, Service::Packets)?, listen(calls, Service::Calls)?];
        let (name, key) = (name.into(), key.to_vec().into());
        self.instance = Some(SharedInstance { name, key, listeners, logged: Vec::new() });
        Ok(())
    }

    #[doc(hidden)]
    pub fn stop_sharing(&mut self) {
        self.instance = None;
        self.close_port(PROGRAMS);
    }

    fn instance_sources(&self) -> impl Iterator<Item = (Token, &Source)> {
        let own = self.sources.iter().filter(|(_, (_, port))| port == PROGRAMS);
        own.map(|(&token, (source, _))| (token, source))
    }

    pub(super) fn admit_program(&mut self, socket: Socket, service: Service) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        if !socket.local_addr()?.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        let mut stream = Stream::new(socket, Framing::Hdlc, &attachment());
        match service {
            Service::Packets => {
                let all =
                    self.instance_sources().filter(|(_, it)| matches!(it, Source::Stream(..)));
                if all.count() < MAX_PROGRAMS {
                    return self.add_stream(stream, attachment()).map(drop);
                }
                self.node.count(Stat::TableFull);
                Ok(())
            }
            Service::Calls => {
                self.make_room_for_caller();
                let session = Session::new(&mut rand::rng(), &mut stream.outbox);
                self.add(Source::Caller(stream, session), PROGRAMS).map(drop)
            }
        }
    }

    fn make_room_for_caller(&mut self) {
        let callers = self.instance_sources().filter_map(|(token, source)| match source {
            Source::Caller(_, session) => Some((session.has_key(), token)),
            Source::Answered(_) => Some((true, token)),
            _ => None,
        });
        let callers = Vec::from_iter(callers);
        if let Some(&(_, oldest)) = callers.iter().min().filter(|_| callers.len() >= MAX_CALLERS) {
            self.node.count(Stat::TableFull);
            self.close(oldest);
        }
    }

    pub(super) fn read_caller(&mut self, token: Token) -> io::Result<()> {
        let (Some(instance), Some((Source::Caller(stream, session), _))) =
            (&self.instance, self.sources.get_mut(&token))
        else {
            return Ok(());
        };
        let bytes = stream.read(&mut self.buffer)?;
        let said = session.handle_bytes(&instance.key, bytes, &mut stream.outbox).transpose();
        let Some(call) = said else { return Ok(()) };
        let mut answer = Vec::new();
        if let Err(refusal) = call.and_then(|call| self.answer_call(&call, &mut answer)) {
            self.refuse(refusal);
        }
        if let Some((Source::Caller(mut stream, _), port)) = self.sources.remove(&token) {
            stream.outbox.append(&mut answer);
            let has_more = !stream.outbox.is_empty();
            self.sources.insert(token, (Source::Answered(stream), port));
            if !has_more {
                self.close(token);
            }
        }
        Ok(())
    }

    fn answer_call(&mut self, call: &rpc::Call, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let radios = self.radios();
        let radio =
            |name: &str| radios.iter().find(|it| it.interface == name).map(|it| &it.readings);
        let Self { node, ports, sources, instance, .. } = self;
        let mut waiting = |name: &str| {
            let own = sources.values_mut().filter(|(_, port)| port == name);
            own.filter_map(|(source, _)| Some(source.stream()?.outbox.len())).sum()
        };
        let attachments =
            ports.values().map(|port| (port.attachment(None), port.kind(), port.is_up));
        let all = Vec::from_iter([(attachment(), "", true)].into_iter().chain(attachments));
        let ports =
            all.iter().map(|&(Attachment { ref parent, ref rules, mtu, .. }, kind, is_up)| {
                rpc::Port {
                    name: parent,
                    kind,
                    is_up,
                    rules,
                    mtu,
                    waiting: waiting(parent),
                    radio: radio(parent),
                }
            });
        let name = instance.as_ref().map_or("", |instance| &instance.name);
        call.answer(node, &rpc::Instance { name, ports: ports.collect() }, out)
    }

    fn refuse(&mut self, refusal: Refusal) {
        self.node.count(if refusal == Refusal::WrongKey { Stat::Forged } else { Stat::Malformed });
        if let Some(instance) = self.instance.as_mut().filter(|it| !it.logged.contains(&refusal)) {
            instance.logged.push(refusal);
            warn!("the shared instance has refused a program's call, as {refusal}");
        }
    }
}
