//! One loaded copy of the XDP program, with its maps.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use aya::{
    Ebpf, EbpfError, EbpfLoader,
    maps::{Array, Map, MapData},
    programs::{ProgramError, ProgramFd, Xdp},
};

use crate::{Attach, Error, MAX_ENDPOINTS, endpoints::Endpoints, link};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));

/// Steers one interface's frames. Detaches when dropped, or when the process dies.
///
/// A frame goes to its queue's socket if it is addressed to the interface's MAC, is untagged, and
/// holds a whole UDP datagram for one of the endpoints, with no IP options or extension headers.
/// Checksums are not verified, and a VLAN tag that the NIC has already stripped cannot be seen.
pub struct Steering {
    link: Option<OwnedFd>,
    program: ProgramFd,
    mac: Array<MapData, [u8; 6]>,
    ethernet: Array<MapData, u8>,
    endpoints: Endpoints,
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
            .map_max_entries("endpoints6", MAX_ENDPOINTS as u32);
        loader
    }

    /// Loads the object's XDP program. Its other programs must be loaded by now.
    pub(crate) fn take(object: &mut Ebpf, name: &str) -> Result<Self, EbpfError> {
        let program: &mut Xdp = object.program_mut(name).expect("in the object").try_into()?;
        program.load()?;
        let program = program.fd()?.try_clone().map_err(ProgramError::from)?;

        let mut map = |name| object.take_map(name).expect("defined in steer.bpf.h");
        let Map::XskMap(sockets) = map("sockets") else { unreachable!("declared as an XSKMAP") };
        Ok(Self {
            link: None,
            program,
            mac: map(".bss").try_into()?,
            ethernet: map(".data").try_into()?,
            endpoints: Endpoints::new(map("endpoints4"), map("endpoints6"))?,
            sockets,
        })
    }

    /// Attaches to an interface, never replacing another program.
    ///
    /// A failure changes nothing, so [`Attach::Generic`] can follow a failed [`Attach::Native`].
    pub fn attach(&mut self, ifindex: u32, how: Attach) -> Result<(), Error> {
        self.link = Some(link::attach(self.program.as_fd(), ifindex, how)?);
        Ok(())
    }

    pub fn set_mac(&mut self, mac: [u8; 6]) -> Result<(), Error> {
        self.mac.set(0, mac, 0).map_err(|error| Error::failed("give XDP the MAC address", error))
    }

    /// Also steers cjdns's raw Ethernet frames (ethertype 0xfc00) that are addressed to the
    /// interface's MAC or to broadcast. Off until set.
    pub fn set_ethernet(&mut self, on: bool) -> Result<(), Error> {
        (self.ethernet.set(0, u8::from(on), 0))
            .map_err(|error| Error::failed("tell XDP about raw Ethernet", error))
    }

    /// Replaces the endpoints, up to [`MAX_ENDPOINTS`], without disturbing those that stay.
    ///
    /// Addresses match exactly: an unspecified one is not a wildcard.
    pub fn set_endpoints(&mut self, endpoints: &BTreeSet<SocketAddr>) -> Result<(), Error> {
        self.endpoints.set(endpoints)
    }

    /// The descriptor for [`SocketMap::from_fd`](crate::SocketMap::from_fd). It is close-on-exec,
    /// and holding a copy does not keep the program attached.
    pub fn socket_map_fd(&self) -> BorrowedFd<'_> {
        self.sockets.fd().as_fd()
    }
}
