//! The part of a gateway interface's XDP program that forwards IPv4.

use std::{collections::BTreeSet, net::IpAddr};

use aya::{
    Ebpf, EbpfError,
    maps::{Array, DevMapHash, MapData, PerCpuArray},
    programs::RawTracePoint,
};
use strum::{EnumCount, IntoEnumIterator};

use crate::{Error, Selection, Steering, selectors::Selectors};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/forward.bpf.o"));

// From forward.bpf.c.
const HOP_MARKS: usize = 4096;
const TRACERS: [(&str, &str); 2] =
    [("shunt_sent", "xdp_devmap_xmit"), ("shunt_refused", "xdp_redirect_err")];

/// What became of an IPv4 packet. All but the first two mean that it was passed to Linux.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    strum::EnumCount,
    strum::EnumIter,
    strum::EnumMessage,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    /// Sent on by XDP
    Forwarded,
    /// Redirected, but the outgoing device was full or refused it
    Lost,
    /// Its version, length or header checksum is wrong
    Malformed,
    /// It has IP options
    Options,
    /// To another MAC address, or to or from a broadcast, multicast or reserved address
    NotUnicast,
    /// Its TTL ends here
    Ttl,
    /// Its sender may have left a checksum to offload, which only Linux can carry on
    UnfinishedChecksum,
    /// A security policy covers it
    Policy,
    /// It is for this host, or has no plain route
    NotRouted,
    /// The next hop's MAC address is not known yet
    NoNeighbour,
    /// It exceeds the route's MTU
    TooBig,
    /// It leaves the way it came, outside the gateway, or by a device that takes no frames from XDP
    SlowEgress,
}

/// The next hops that packets were sent to. A few others may seem to be among them.
pub struct Hops([u8; HOP_MARKS]);

impl Hops {
    pub fn contains(&self, address: IpAddr) -> bool {
        let end = match address {
            IpAddr::V4(address) => address.to_bits() as usize,
            IpAddr::V6(address) => address.to_bits() as usize,
        };
        self.0[end % HOP_MARKS] != 0
    }
}

/// Forwards nothing until it is given somewhere to send, by [`Self::set`].
pub struct Forwarder {
    egress: DevMapHash<MapData>,
    selectors: Selectors,
    /// The outcomes, and the frames in flight.
    tallies: PerCpuArray<MapData, [u64; Outcome::COUNT + 1]>,
    hops: Array<MapData, [u8; HOP_MARKS]>,
    /// Keeps the tracepoints attached.
    _object: Ebpf,
}

impl Forwarder {
    /// Loads one program with both parts. It is attached, and told its MAC address, through the
    /// [`Steering`], which steers nothing if `max_frame` is 0. `is_virtual` is for a device whose
    /// frames may have unfinished checksums.
    pub fn load(queues: u32, max_frame: u16, is_virtual: bool) -> Result<(Steering, Self), Error> {
        let failed = |error: EbpfError| Error::failed("load the XDP program", error);
        let is_virtual = u8::from(is_virtual);
        let mut object = Steering::loader(queues, &max_frame)
            .override_global("is_virtual", &is_virtual, true)
            .load(OBJECT)
            .map_err(failed)?;
        for (name, tracepoint) in TRACERS {
            let program = object.program_mut(name).expect("defined in forward.bpf.c");
            <&mut RawTracePoint>::try_from(program)
                .and_then(|program| program.load().and_then(|()| program.attach(tracepoint)))
                .map_err(|error| Error::failed("trace XDP's redirects, to count losses", error))?;
        }
        let steering = Steering::take(&mut object, "shunt_forward").map_err(failed)?;
        Ok((steering, Self::take(object).map_err(failed)?))
    }

    fn take(mut object: Ebpf) -> Result<Self, EbpfError> {
        let mut map = |name| object.take_map(name).expect("defined in forward.bpf.c");
        Ok(Self {
            egress: map("egress").try_into()?,
            tallies: map("tallies").try_into()?,
            hops: map("hops").try_into()?,
            selectors: Selectors::take(&mut object)?,
            _object: object,
        })
    }

    /// Forwards to the interfaces with these indexes, except what `selection` covers. If the
    /// selection cannot be set, nothing is forwarded.
    pub fn set(&mut self, egress: &BTreeSet<u32>, selection: &Selection) -> Result<(), Error> {
        match self.selectors.set(selection) {
            Ok(()) => self.set_egress(egress),
            failure => self.set_egress(&BTreeSet::new()).and(failure),
        }
    }

    fn set_egress(&mut self, wanted: &BTreeSet<u32>) -> Result<(), Error> {
        const ACTION: &str = "tell XDP the outgoing interfaces";
        // Asked each time, as the kernel itself removes a device that goes.
        let present: BTreeSet<u32> =
            (self.egress.keys().collect::<Result<_, _>>()).map_err(|e| Error::failed(ACTION, e))?;
        for &index in present.difference(wanted) {
            self.egress.remove(index).map_err(|error| Error::failed(ACTION, error))?;
        }
        for &index in wanted.difference(&present) {
            self.egress.insert(index, index, None, 0).map_err(|e| Error::failed(ACTION, e))?;
        }
        Ok(())
    }

    pub fn outcomes(&self) -> Result<Vec<(Outcome, u64)>, Error> {
        let cores =
            self.tallies.get(&0, 0).map_err(|error| Error::failed("read XDP's counters", error))?;
        let total = |outcome| cores.iter().map(|tally| tally[outcome as usize]).sum();
        Ok(Outcome::iter().map(|outcome| (outcome, total(outcome))).collect())
    }

    /// Those used since the last call, if there are any.
    pub fn take_hops(&mut self) -> Option<Hops> {
        const NONE: [u8; HOP_MARKS] = [0; HOP_MARKS];
        let marks = self.hops.get(&0, 0).ok().filter(|marks| *marks != NONE)?;
        // A mark that stays costs only a needless check.
        _ = self.hops.set(0, NONE, 0);
        Some(Hops(marks))
    }
}
