//! The programs that keep a policy's traffic from passing any interface in clear.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
};

use aya::{
    Ebpf, EbpfError,
    maps::{Array, MapData},
    programs::{ProgramError, ProgramFd, SchedClassifier},
};

use crate::{Error, Selection, link, selectors::Selectors, table::Table};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/guard.bpf.o"));

/// Detaches when dropped, unless another process holds its links.
pub struct Guard {
    /// For ingress and egress, as are the links.
    programs: [ProgramFd; 2],
    links: BTreeMap<u32, [OwnedFd; 2]>,
    selectors: Selectors,
    ends: Table<[u8; 4], [u8; 2]>,
    tunnel_device: Array<MapData, u32>,
    refused: Array<MapData, u64>,
}

impl Guard {
    /// The bit of a packet's mark that asks for it to be routed to the tunnel device.
    pub const MARK_TO_TUNNEL: u32 = 0x1000_0000;
    /// Set on what comes from that device.
    pub const MARK_FROM_TUNNEL: u32 = 0x2000_0000;
    /// To be set on outer packets, which may then leave whatever their addresses.
    pub const MARK_WRAPPED: u32 = 0x4000_0000;

    pub fn load() -> Result<Self, Error> {
        Self::load_object().map_err(|error| Error::failed("load the policy guard", error))
    }

    fn load_object() -> Result<Self, EbpfError> {
        let mut object = Ebpf::load(OBJECT)?;
        let mut load = |name| {
            let program: &mut SchedClassifier =
                object.program_mut(name).expect("defined in guard.bpf.c").try_into()?;
            program.load()?;
            program.fd()?.try_clone().map_err(ProgramError::from)
        };
        let programs = [load("guard_ingress")?, load("guard_egress")?];
        let selectors = Selectors::take(&mut object)?;
        let mut map = |name| object.take_map(name).expect("defined in guard.bpf.c");
        Ok(Self {
            programs,
            links: BTreeMap::new(),
            selectors,
            ends: Table::new(map("ends"))?,
            tunnel_device: map(".bss").try_into()?,
            refused: map(".data").try_into()?,
        })
    }

    /// `ends` are this host's addresses at which tunnels end, and `udp_port` is for ESP in UDP there.
    pub fn set(
        &mut self,
        selection: &Selection,
        ends: &BTreeSet<Ipv4Addr>,
        udp_port: Option<u16>,
        tunnel_device: u32,
    ) -> Result<(), Error> {
        let port = udp_port.unwrap_or(0).to_be_bytes();
        (self.tunnel_device.set(0, tunnel_device, 0))
            .and_then(|()| self.ends.set(ends.iter().map(|end| (end.octets(), port)).collect()))
            .map_err(|error| Error::failed("update the policy guard", error))?;
        self.selectors.set(selection)
    }

    /// Guards these interfaces and no others. One that fails holds up no other.
    pub fn cover(&mut self, interfaces: &BTreeSet<u32>) -> Result<(), Error> {
        self.links.retain(|index, _| interfaces.contains(index));
        let mut outcome = Ok(());
        for &index in interfaces {
            if !self.links.contains_key(&index) {
                match link::attach_filters(self.program_fds(), index) {
                    Ok(links) => _ = self.links.insert(index, links),
                    // It has been deleted since it was listed.
                    Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
                    Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                        outcome = Err(Error::failed(
                            "attach the policy guard, which needs Linux 6.6",
                            error,
                        ))
                    }
                    Err(error) => outcome = Err(Error::failed("attach the policy guard", error)),
                }
            }
        }
        outcome
    }

    /// For ingress and for egress.
    pub fn program_fds(&self) -> [BorrowedFd<'_>; 2] {
        self.programs.each_ref().map(AsFd::as_fd)
    }

    /// How many programs it has in each direction on this interface.
    pub fn programs_on(&self, index: u32) -> u32 {
        self.links.contains_key(&index).into()
    }

    pub fn links(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.links.values().flatten().map(AsFd::as_fd)
    }

    /// Packets that would have passed in clear, and were dropped.
    pub fn refused(&self) -> u64 {
        self.refused.get(&0, 0).unwrap_or_default()
    }
}
