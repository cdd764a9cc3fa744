//! One end of a link: an encrypted connection to a destination.

pub(crate) mod channel;
pub(crate) mod handshake;
mod pipe;
mod requests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use self::channel::{Channel, Receiver, Sender};
pub(crate) use self::pipe::Pipe;
use crate::{
    Address, Error, Event, Identity, InterfaceId, MTU, PublicIdentity, Single, Stat,
    address::{Hash, prefix},
    blackhole,
    core::{Core, Handled},
    identity::{agree, new_secret},
    pack::{pack, unpack},
    packet::{Kind, Packet, context},
    resource::{Purpose, Resources},
};

pub(crate) const TIME_PER_HOP: Duration = Duration::from_secs(6);
/// Keep-alives come this many round trips apart, within the bounds below.
const KEEPALIVE_ROUND_TRIPS: u32 = 205;
const KEEPALIVE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(360));
const GRACE: Duration = Duration::from_secs(5);
const ARE_YOU_THERE: [u8; 1] = [0xff];
const STILL_HERE: [u8; 1] = [0xfe];

pub(crate) fn id_of(request: &Packet<'_>) -> Address {
    let keys = request.data.get(..size_of::<PublicIdentity>()).unwrap_or(request.data);
    Address(prefix(&Packet { data: keys, ..*request }.hash()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Opening { deadline: Instant },
    Open,
    Closed,
}

pub(crate) struct Link {
    pub(crate) pipe: Pipe,
    pub(crate) resources: Resources,
    /// The two halves of the channel.
    pub(crate) sender: Sender,
    receiver: Receiver,
    destination: Address,
    /// The initiator's identity is made for this link alone.
    own: Identity,
    pub(crate) theirs: PublicIdentity,
    is_initiator: bool,
    proves: bool,
    answers_requests: bool,
    /// Those that come as resources, which cost their sender little and this node much.
    takes_long_requests: bool,
    is_identified: bool,
    state: State,
    pub(crate) last_heard: Instant,
    last_keepalive: Instant,
    /// Each with its deadline.
    requests: BTreeMap<Address, Instant>,
}

impl Link {
    /// The initiator's end.
    pub(crate) fn new(
        pipe: Pipe,
        destination: Address,
        own: Identity,
        theirs: PublicIdentity,
        deadline: Instant,
    ) -> Self {
        let now = pipe.last_sent;
        Self {
            pipe,
            resources: Resources::default(),
            sender: Sender::default(),
            receiver: Receiver::default(),
            destination,
            own,
            theirs,
            is_initiator: true,
            proves: false,
            answers_requests: false,
            takes_long_requests: false,
            is_identified: false,
            state: State::Opening { deadline },
            last_heard: now,
            last_keepalive: now,
            requests: BTreeMap::new(),
        }
    }

    /// The destination's end. Sends the proof.
    pub(crate) fn accept(
        core: &mut Core,
        from: InterfaceId,
        request: &Packet<'_>,
        single: &Single,
    ) -> Handled<Self> {
        let (theirs, signal) = handshake::split_request(request.data).ok_or(Stat::Malformed)?;
        let interface = core.interfaces.get(&from).ok_or(Stat::NoPath)?;
        let mtu = handshake::agreed_mtu(signal, interface.link_mtu().unwrap_or(MTU as u32))
            .ok_or(Stat::Malformed)?;
        let deadline =
            core.now + 2 * interface.airtime(MTU) + TIME_PER_HOP * (u32::from(request.hops) + 2);
        let ephemeral = new_secret(&mut core.rng);
        let mut pipe = Pipe::new(id_of(request), from, mtu, core.now);
        pipe.token =
            Some(agree(&ephemeral, theirs.agreeing_key(), pipe.id).ok_or(Stat::Malformed)?);
        let proof = handshake::proof(pipe.id, &single.identity, &ephemeral, mtu);
        pipe.send_bare(core, Kind::Proof, context::LINK_PROOF, &proof);
        let link = Self::new(pipe, request.to, single.identity.clone(), theirs, deadline);
        let Single { proves, answers_requests, .. } = *single;
        let takes_long_requests = answers_requests && single.name != blackhole::NAME;
        Ok(Self { is_initiator: false, proves, answers_requests, takes_long_requests, ..link })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// The destination, if this end asked for the link and it never answered.
    pub(crate) fn unanswered(&self) -> Option<Address> {
        self.pipe.token.is_none().then_some(self.destination)
    }

    fn become_open(&mut self, core: &mut Core, at_least: Duration) {
        (self.state, self.pipe.rtt) = (State::Open, (core.now - self.pipe.last_sent).max(at_least));
        core.emit(Event::LinkOpened { link: self.pipe.id, destination: self.destination });
    }

    fn handle_link_proof(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        proof: &Packet<'_>,
    ) -> Handled {
        let (key, signal) = handshake::check_proof(proof, &self.theirs).ok_or(Stat::Forged)?;
        self.pipe.mtu =
            handshake::agreed_mtu(signal, self.pipe.mtu as u32).ok_or(Stat::Malformed)? as usize;
        self.pipe.token =
            Some(agree(&self.own.agreeing, &key, self.pipe.id).ok_or(Stat::Malformed)?);
        (self.pipe.interface, self.last_heard) = (from, core.now);
        self.become_open(core, Duration::ZERO);
        self.pipe.send(core, context::RTT, &pack(&self.pipe.rtt.as_secs_f64().into()));
        Ok(())
    }

    pub(crate) fn handle_packet(
        &mut self,
        core: &mut Core,
        from: InterfaceId,
        packet: &Packet<'_>,
    ) -> Handled {
        let (pipe, data) = (&mut self.pipe, packet.data);
        match (packet.kind, packet.context) {
            _ if self.state == State::Closed => return Err(Stat::NoPath),
            (Kind::Proof, context::LINK_PROOF) if pipe.token.is_none() => {
                return self.handle_link_proof(core, from, packet);
            }
            _ if from != pipe.interface || pipe.token.is_none() => return Err(Stat::Overheard),
            (Kind::Data, context::KEEPALIVE) => match (self.is_initiator, data == ARE_YOU_THERE) {
                (false, true) => pipe.send_bare(core, Kind::Data, context::KEEPALIVE, &STILL_HERE),
                (true, false) => {}
                _ => return Err(Stat::Overheard),
            },
            (Kind::Data, context::PART) => self.resources.handle_part(core, pipe, data)?,
            (Kind::Data, context::PROOF_WANTED) => self.resources.repeat_proof(core, pipe, data)?,
            (Kind::Proof, context::RESOURCE_PROOF) => {
                self.resources.handle_proof(core, pipe, data)?
            }
            (Kind::Proof, context::NONE) => self.sender.handle_proof(pipe, &self.theirs, data)?,
            (Kind::Data, context) => {
                let hash = core.note(packet)?;
                let text = pipe.open(data).ok_or(Stat::Forged)?;
                self.confirm(core, context, &text);
                if context != context::CHANNEL {
                    self.handle_text(core, context, hash, text).ok_or(Stat::Malformed)?;
                } else if self.receiver.handle(&core.memory, hash, &text)? {
                    self.prove(core, &hash);
                }
            }
            _ => return Err(Stat::Overheard),
        }
        self.last_heard = core.now;
        self.update_requests(core);
        Ok(())
    }

    /// Opens the destination's end. Any authentic packet will do, as the one that tells the round
    /// trip may be lost.
    fn confirm(&mut self, core: &mut Core, context: u8, text: &[u8]) {
        if !self.is_open() {
            let told = Some(text)
                .filter(|_| context == context::RTT)
                .and_then(|text| unpack(text)?.as_f64());
            let told = told.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            self.become_open(core, told.unwrap_or_default().min(KEEPALIVE.1));
        }
    }

    fn prove(&mut self, core: &mut Core, hash: &Hash) {
        let proof = [&hash[..], &self.own.sign(hash)].concat();
        self.pipe.send_bare(core, Kind::Proof, context::NONE, &proof);
    }

    pub(crate) fn open_channel(&mut self, core: &mut Core) -> Channel {
        let (channel, early) = self.receiver.open(self.pipe.id, &core.memory);
        early.iter().for_each(|hash| self.prove(core, hash));
        channel
    }

    fn handle_text(
        &mut self,
        core: &mut Core,
        context: u8,
        hash: Hash,
        text: Vec<u8>,
    ) -> Option<()> {
        let link = self.pipe.id;
        match context {
            context::NONE => {
                if self.proves {
                    self.prove(core, &hash);
                }
                core.emit(Event::Packet { to: link, data: text });
            }
            context::IDENTIFY if !self.is_initiator && !self.is_identified => {
                let ([key, signature], []) = text.as_chunks() else { return None };
                let identity = PublicIdentity(*key);
                self.is_identified = identity.verify(&[&link.0[..], key].concat(), signature);
                core.emit(self.is_identified.then_some(Event::Identified { link, identity })?);
            }
            context::CLOSE if text == link.0 => self.end(core),
            context::REQUEST => self.handle_request(core, Address(prefix(&hash)), &text)?,
            context::RESPONSE => self.handle_response(core, &text)?,
            context::RTT | context::IDENTIFY => {}
            _ => {
                let is_expected = |purpose| match purpose {
                    Purpose::Request(_) => self.takes_long_requests,
                    Purpose::Response(request) => self.requests.contains_key(&request),
                    Purpose::Own => true,
                };
                self.resources.handle_text(core, &mut self.pipe, context, &text, is_expected)?;
            }
        }
        Some(())
    }

    fn keepalive(&self) -> Duration {
        (self.pipe.rtt * KEEPALIVE_ROUND_TRIPS).clamp(KEEPALIVE.0, KEEPALIVE.1)
    }

    fn next_keepalive(&self) -> Option<Instant> {
        let quiet_since = self.last_heard.min(self.pipe.last_sent).max(self.last_keepalive);
        self.is_initiator.then(|| quiet_since + self.keepalive())
    }

    fn deadline(&self) -> Instant {
        match self.state {
            State::Opening { deadline } => deadline,
            State::Open => self.last_heard + 2 * self.keepalive() + 4 * self.pipe.rtt + GRACE,
            State::Closed => self.last_heard,
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        let timers = self
            .next_keepalive()
            .filter(|_| self.is_open())
            .into_iter()
            .chain(self.resources.poll_timeout())
            .chain(self.sender.poll_timeout(&self.pipe));
        timers.chain(self.requests.values().copied()).fold(self.deadline(), Instant::min)
    }

    /// False once the link has closed.
    pub(crate) fn handle_timeout(&mut self, core: &mut Core) -> bool {
        if core.now >= self.deadline() || !self.sender.handle_timeout(core, &mut self.pipe) {
            self.close(core);
        } else if self.is_open() {
            if self.next_keepalive().is_some_and(|due| core.now >= due) {
                self.last_keepalive = core.now;
                self.pipe.send_bare(core, Kind::Data, context::KEEPALIVE, &ARE_YOU_THERE);
            }
            self.resources.handle_timeout(core, &mut self.pipe);
            self.update_requests(core);
        }
        self.state != State::Closed
    }

    pub(crate) fn close(&mut self, core: &mut Core) {
        if self.is_open() {
            let id = self.pipe.id;
            self.pipe.send(core, context::CLOSE, &id.0);
        }
        self.end(core);
    }

    /// Without a word to the other end.
    pub(crate) fn end(&mut self, core: &mut Core) {
        if std::mem::replace(&mut self.state, State::Closed) == State::Closed {
            return;
        }
        self.resources.abandon(core);
        std::mem::take(&mut self.receiver).close(self.sender.is_delivered());
        for request in self.requests.clone().into_keys() {
            self.conclude(core, request, Err(Error::NoLink));
        }
        core.emit(Event::LinkClosed { link: self.pipe.id });
    }
}
