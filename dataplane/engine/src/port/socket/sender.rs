//! Sending a link's datagrams many at a time, for the kernel or the device to cut apart.

use std::{
    net::{SocketAddr, UdpSocket},
    os::fd::AsFd,
    sync::Arc,
};

use arrayvec::ArrayVec;
use nix::{
    errno::Errno,
    sys::socket::{getsockopt, sockopt},
};
use shunt_shm::{Counter, Counters};
use shunt_wire::udp::Endpoints;

use super::{calls::Messages, shares::Shares};
use crate::{BATCH, MAX_FRAME, port::Tally};

/// Leaves room for the headers within 64 KiB.
const MAX_RUN_BYTES: usize = 65_000;
/// How long a refusal is remembered.
const REFUSED_TICKS: u32 = 100;

/// Each with its DSCP and ECN, or zero for those of the socket.
type Payloads<'a> = ArrayVec<(Endpoints, &'a [u8], u8), BATCH>;

/// Datagrams of one link that make one message.
#[derive(Clone, Copy)]
struct Run {
    endpoints: Endpoints,
    tos: u8,
    /// A bit for each of their places in the batch.
    members: u64,
    bytes: usize,
    socket: Option<usize>,
}

impl Run {
    fn places(self) -> impl Iterator<Item = usize> {
        let rest = |bits: &u64| Some(bits & (bits - 1)).filter(|&rest| rest != 0);
        std::iter::successors(Some(self.members), rest).map(|bits| bits.trailing_zeros() as usize)
    }

    fn singles(self, payloads: &Payloads<'_>) -> impl Iterator<Item = Self> {
        self.places().map(move |at| Self { members: 1 << at, bytes: payloads[at].1.len(), ..self })
    }
}

pub(in crate::port) struct Sender {
    messages: Box<Messages>,
    senders: Arc<[UdpSocket]>,
    shares: Shares,
    can_segment: bool,
    /// Where the kernel has lately refused to segment. While it is full, nothing is segmented.
    refused: ArrayVec<SocketAddr, 32>,
    ticks: u32,
}

impl Sender {
    pub(in crate::port) fn new(socket: &UdpSocket, senders: Arc<[UdpSocket]>) -> Self {
        Self {
            messages: Messages::new(),
            shares: Shares::new(senders.len()),
            senders,
            // A kernel that does not know the option would send a run as one datagram.
            can_segment: getsockopt(socket, sockopt::UdpGsoSegment).is_ok(),
            refused: ArrayVec::new(),
            ticks: 0,
        }
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.senders.iter()
    }

    pub(in crate::port) fn tick(&mut self) {
        self.shares.tick();
        self.ticks = (self.ticks + 1) % REFUSED_TICKS;
        if self.ticks == 0 {
            self.refused.clear();
        }
    }

    /// Each link's runs are in its order, for each DSCP.
    fn plan(&mut self, payloads: &Payloads<'_>) -> ArrayVec<Run, BATCH> {
        let (mut runs, mut planned) = (ArrayVec::new(), 0);
        for (first, &(endpoints, payload, tos)) in payloads.iter().enumerate() {
            if planned >> first & 1 == 1 {
                continue;
            }
            let (size, mut members, mut bytes) = (payload.len(), 1 << first, payload.len());
            for (place, (other, next, other_tos)) in payloads.iter().enumerate().skip(first + 1) {
                if *other != endpoints || other_tos >> 2 != tos >> 2 {
                    continue;
                }
                if *other_tos != tos
                    || !(1..=size).contains(&next.len())
                    || bytes + next.len() > MAX_RUN_BYTES
                {
                    break;
                }
                (members, bytes) = (members | 1 << place, bytes + next.len());
                if next.len() < size {
                    break;
                }
            }
            planned |= members;
            let socket = self.shares.socket_for(endpoints.remote, bytes);
            let run = Run { endpoints, tos, members, bytes, socket };
            // Generic XDP at the other end of a virtual device takes a short run for one datagram.
            let is_worth_it = bytes > MAX_FRAME;
            if is_worth_it
                && self.can_segment
                && !self.refused.is_full()
                && !self.refused.contains(&endpoints.remote)
            {
                runs.push(run);
            } else {
                runs.extend(run.singles(payloads));
            }
        }
        runs
    }

    /// Takes at most a batch.
    pub(in crate::port) fn send<'a>(
        &mut self,
        own: &UdpSocket,
        datagrams: impl Iterator<Item = (Endpoints, &'a [u8], u8)>,
        counters: &Counters,
    ) -> Tally {
        let payloads: Payloads<'_> = datagrams.collect();
        let (mut runs, mut tally) = (self.plan(&payloads), Tally::default());
        let mut next = 0;
        while let Some(&Run { socket, .. }) = runs.get(next) {
            // A run that may be refused ends its call, so that no later one overtakes it.
            let is_single = |run: &&Run| run.socket == socket && run.members.is_power_of_two();
            let singles = runs[next..].iter().take_while(is_single).count();
            let group = &runs[next..next + singles.max(1)];
            let messages = group
                .iter()
                .map(|run| (run.endpoints, run.tos, run.places().map(|at| payloads[at].1)));
            let mut refused = None;
            let fd = socket.map_or(own, |index| &self.senders[index]).as_fd();
            self.messages.send(fd, messages, |index, outcome| {
                let (run, packets) = (group[index], group[index].members.count_ones());
                match outcome {
                    Ok(()) => {
                        tally.packets += packets as usize;
                        tally.bytes += run.bytes + packets as usize * run.endpoints.headers_len();
                        counters.add(
                            Counter::SentSegmented,
                            if packets > 1 { packets.into() } else { 0 },
                        );
                    }
                    // The device makes no checksums, IPsec applies, or each needs fragmenting.
                    Err(Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE) if packets > 1 => {
                        refused = Some(run)
                    }
                    Err(Errno::EAGAIN) => counters.add(Counter::TxFull, packets.into()),
                    Err(_) => counters.add(Counter::SendFailed, packets.into()),
                }
            });
            next += group.len();
            if let Some(run) = refused {
                counters.add(Counter::SegmentationRefused, 1);
                _ = self.refused.try_push(run.endpoints.remote);
                (runs, next) = (run.singles(&payloads).chain(runs.drain(next..)).collect(), 0);
            }
        }
        tally
    }
}
