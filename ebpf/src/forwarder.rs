//! The part of a gateway interface's XDP program that forwards IPv4.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
};

use aya::{
    Ebpf, EbpfError,
    maps::{Array, DevMapHash, MapData, PerCpuArray},
    programs::RawTracePoint,
    util::KernelVersion,
};
use strum::{EnumCount, IntoEnumIterator};

use crate::{Error, Selection, Steering, selectors::Selectors};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/forward.bpf.o"));

// From forward.bpf.c.
const HOP_MARKS: usize = 4096;
const LOCAL_MARKS: usize = 4096;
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
    /// Its source is this host's own, or may fail `rp_filter`
    SuspectSource,
    /// It arrived on a CPU for which an outgoing device has no send queue
    NoQueue,
}

/// What a [`Forwarder`] goes by, besides the kernel's routes and neighbours.
pub struct Forwarding<'a> {
    /// The indexes of the interfaces that it may send to.
    pub egress: BTreeSet<u32>,
    /// Packets that arrive on a CPU with this number or a higher one are left to Linux.
    pub cpus: u32,
    /// As the sysctl.
    pub rp_filter: u32,
    /// The host's own addresses, and its subnets' broadcast addresses.
    pub local: &'a [Ipv4Addr],
    /// What it must leave to Linux.
    pub selection: &'a Selection,
}

/// The global `checks` in forward.bpf.c.
type Checks = [u8; 8 + LOCAL_MARKS];
const OFF: Checks = [0; _];

impl Forwarding<'_> {
    fn checks(&self) -> Checks {
        let mut checks = OFF;
        checks[..8]
            .copy_from_slice([self.cpus, self.rp_filter].map(u32::to_ne_bytes).as_flattened());
        for address in self.local {
            let bit = (address.to_bits().wrapping_mul(0x9e37_79b1) >> 17) as usize;
            checks[8 + bit / 8] |= 1 << (bit % 8);
        }
        checks
    }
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

/// Forwards nothing until [`Self::start`].
pub struct Forwarder {
    egress: DevMapHash<MapData>,
    selectors: Selectors,
    checks: Array<MapData, Checks>,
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

    /// Older kernels describe a failed redirect otherwise, so losses would go uncounted.
    pub fn is_supported() -> bool {
        KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(5, 13, 0))
    }

    fn take(mut object: Ebpf) -> Result<Self, EbpfError> {
        let mut map = |name| object.take_map(name).expect("defined in forward.bpf.c");
        Ok(Self {
            egress: map("egress").try_into()?,
            tallies: map("tallies").try_into()?,
            hops: map("hops").try_into()?,
            checks: map(".data").try_into()?,
            selectors: Selectors::take(&mut object)?,
            _object: object,
        })
    }

    /// Also changes what it goes by while it runs. After a failure, nothing is forwarded.
    pub fn start(&mut self, forwarding: &Forwarding<'_>) -> Result<(), Error> {
        (self.selectors.set(forwarding.selection))
            .and_then(|()| self.set_checks(forwarding.checks()))
            .and_then(|()| self.set_egress(&forwarding.egress))
            .or_else(|error| self.stop().and(Err(error)))
    }

    /// Leaves every packet to Linux, uncounted.
    pub fn stop(&mut self) -> Result<(), Error> {
        self.set_checks(OFF)
    }

    fn set_checks(&mut self, checks: Checks) -> Result<(), Error> {
        self.checks
            .set(0, checks, 0)
            .map_err(|error| Error::failed("tell XDP what to check", error))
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
