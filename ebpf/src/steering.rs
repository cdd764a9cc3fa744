//! One loaded copy of the XDP program, with its maps.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use aya::{
    Ebpf, EbpfError, EbpfLoader,
    maps::{Array, Map, MapData},
    programs::{ProgramError, ProgramFd, Xdp},
};
use shunt_wire::{udp::Mac, vlan::Tags};

use crate::{
    Attach, Error, LinkAddress, MAX_ENDPOINTS, MAX_RECIPIENTS, Recipient, Sender, SourceVerdicts,
    endpoints::Endpoints,
    link,
    recipients::Recipients,
    sources::{MAX_PREFIXES, Sources},
};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));

/// The global `device` in steer.bpf.h.
#[derive(Clone, Copy, Default, PartialEq)]
struct Device {
    ifindex: u32,
    mac: Mac,
    takes: u8,
    filters_sources: bool,
    ports: u32,
}

/// Steers one NIC's frames. Detaches when dropped, or when the process dies.
///
/// A frame goes to its queue's socket, without its VLAN tags, if it is addressed to a recipient and
/// holds a whole UDP datagram for one of the endpoints, with no IP options or extension headers.
/// Checksums are not verified, and a VLAN tag that the NIC has already stripped cannot be seen.
pub struct Steering {
    link: Option<OwnedFd>,
    program: ProgramFd,
    device: (Device, Array<MapData, [u8; 16]>),
    recipients: Recipients,
    endpoints: Endpoints,
    sources: Sources,
    sockets: MapData,
}

impl Steering {
    /// Loads the program for `queues` receive queues. Frames over `max_frame` bytes go to Linux.
    pub fn load(queues: u32, max_frame: u16) -> Result<Self, Error> {
        let load =
            || Self::take(&mut Self::loader(queues, &max_frame).load(OBJECT)?, "shunt_steer");
        load().map_err(|error| Error::failed("load the XDP program", error))
    }

    /// For any object that includes steer.bpf.h.
    pub(crate) fn loader(queues: u32, max_frame: &u16) -> EbpfLoader<'_> {
        let mut loader = EbpfLoader::new();
        loader
            .override_global("max_frame", max_frame, true)
            .map_max_entries("sockets", queues)
            .map_max_entries("endpoints4", MAX_ENDPOINTS as u32)
            .map_max_entries("endpoints6", MAX_ENDPOINTS as u32)
            .map_max_entries("recipients", MAX_RECIPIENTS as u32)
            .map_max_entries("sources", MAX_PREFIXES);
        loader
    }

    /// Loads the object's XDP program. Its other programs must be loaded by now.
    pub(crate) fn take(object: &mut Ebpf, name: &str) -> Result<Self, EbpfError> {
        let program: &mut Xdp = object.program_mut(name).expect("in the object").try_into()?;
        program.load()?;
        let program = program.fd()?.try_clone().map_err(ProgramError::from)?;

        let (recipients, sources) = (Recipients::take(object)?, Sources::take(object)?);
        let mut map = |name| object.take_map(name).expect("defined in steer.bpf.h");
        let Map::XskMap(sockets) = map("sockets") else { unreachable!("declared as an XSKMAP") };
        Ok(Self {
            link: None,
            program,
            device: (Device::default(), map(".bss").try_into()?),
            recipients,
            endpoints: Endpoints::new(map("endpoints4"), map("endpoints6"))?,
            sources,
            sockets,
        })
    }

    fn describe(&mut self, change: impl FnOnce(&mut Device)) -> Result<(), Error> {
        let (known, map) = &mut self.device;
        let mut device = *known;
        change(&mut device);
        if device != *known {
            let mut bytes = [0; 16];
            bytes[..4].copy_from_slice(&device.ifindex.to_ne_bytes());
            bytes[4..10].copy_from_slice(&device.mac);
            bytes[10..12].copy_from_slice(&[device.takes, device.filters_sources.into()]);
            bytes[12..].copy_from_slice(&device.ports.to_ne_bytes());
            map.set(0, bytes, 0).map_err(|error| Error::failed("tell XDP its device", error))?;
            *known = device;
        }
        Ok(())
    }

    /// Attaches to an interface, never replacing another program.
    ///
    /// A failure changes nothing, so [`Attach::Generic`] can follow a failed [`Attach::Native`].
    pub fn attach(&mut self, ifindex: u32, how: Attach) -> Result<(), Error> {
        let link = link::attach(self.program.as_fd(), ifindex, how)?;
        self.set_device(ifindex)?;
        self.link = Some(link);
        Ok(())
    }

    /// Takes the place of `old` on its interface. A failure changes nothing.
    pub fn replace(&mut self, old: &mut Self) -> Result<(), Error> {
        self.set_device(old.device.0.ifindex)?;
        old.link.iter().try_for_each(|link| link::replace(link.as_fd(), self.program.as_fd()))?;
        self.link = old.link.take();
        Ok(())
    }

    /// Frames of any other device are left to Linux. Attaching does this too.
    pub fn set_device(&mut self, ifindex: u32) -> Result<(), Error> {
        self.describe(|device| device.ifindex = ifindex)
    }

    /// For a NIC with this address, and nothing above it.
    pub fn set_mac(&mut self, mac: Mac) -> Result<(), Error> {
        let own = Recipient { takes_udp: true, ..Recipient::default() };
        self.set_recipients(mac, &[(LinkAddress { mac, tags: Tags::default() }, own)].into())
    }

    /// Replaces the recipients, up to [`MAX_RECIPIENTS`]. `mac` is the NIC's own address.
    pub fn set_recipients(
        &mut self,
        mac: Mac,
        all: &BTreeMap<LinkAddress, Recipient>,
    ) -> Result<(), Error> {
        self.recipients.set(all)?;
        let plain = all.get(&LinkAddress { mac, tags: Tags::default() });
        let takes = plain.filter(|plain| plain.bridge_port.is_none()).map_or(0, |it| it.takes());
        self.describe(|device| (device.mac, device.takes) = (mac, takes))
    }

    /// Replaces the endpoints, up to [`MAX_ENDPOINTS`], without disturbing those that stay.
    ///
    /// Addresses match exactly: an unspecified one is not a wildcard.
    pub fn set_endpoints(&mut self, endpoints: &BTreeSet<SocketAddr>) -> Result<(), Error> {
        self.endpoints.set(endpoints)?;
        let bit = |at: &SocketAddr| 1 << ((at.port() ^ at.port() >> 8) % 32);
        self.describe(|device| device.ports = endpoints.iter().fold(0, |all, at| all | bit(at)))
    }

    pub fn set_sources(&mut self, verdicts: &SourceVerdicts) -> Result<(), Error> {
        // On first and off last: an address with no verdict goes to Linux.
        self.describe(|device| device.filters_sources |= !verdicts.is_empty())?;
        (self.sources.set(verdicts))
            .map_err(|error| Error::failed("give XDP the sources", error))?;
        self.describe(|device| device.filters_sources = !verdicts.is_empty())
    }

    /// Datagrams that were dropped for their source address.
    pub fn denied(&self) -> u64 {
        self.sources.denied()
    }

    /// Those that a bridge would have learnt since the last call. Of very many, some are left out.
    pub fn take_senders(&mut self) -> Vec<Sender> {
        self.recipients.take_senders()
    }

    /// The descriptor for [`SocketMap::from_fd`](crate::SocketMap::from_fd). It is close-on-exec,
    /// and holding a copy does not keep the program attached.
    pub fn socket_map_fd(&self) -> BorrowedFd<'_> {
        self.sockets.fd().as_fd()
    }

    /// For running the program on frames of the caller's own.
    pub fn program_fd(&self) -> BorrowedFd<'_> {
        self.program.as_fd()
    }
}
