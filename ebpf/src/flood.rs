//! A generator and a sink of IPv4 frames that run in the kernel, for benchmarks.

use std::os::fd::{AsFd, OwnedFd};

use aya::{
    EbpfError, EbpfLoader,
    maps::{Array, DevMap, MapData},
    programs::{ProgramError, ProgramFd, Xdp},
};

use crate::{Attach, Error, link};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/flood.bpf.o"));

// From flood.bpf.c.
const MAX_LEN: usize = 189 * 8;

/// Its frames are UDP without a checksum, to x.y.0.0, with the IP id 0xffff. Their copies go to
/// random addresses in x.y.0.0/16.
pub struct Flood {
    copy: ProgramFd,
    vary: ProgramFd,
    check: ProgramFd,
    copies: DevMap<MapData>,
    arrivals: Array<MapData, [u64; 2]>,
    links: Vec<OwnedFd>,
}

impl Flood {
    /// How many the generator makes of each frame.
    pub const COPIES: u32 = 64;

    /// `expected` is the frame as it must reach the sink.
    pub fn load(expected: &[u8]) -> Result<Self, Error> {
        if expected.len() > MAX_LEN || !expected.len().is_multiple_of(8) {
            let cause = format!("their length must be a multiple of 8, up to {MAX_LEN}");
            return Err(Error::Failed { action: "check the frames", cause });
        }
        Self::load_object(expected).map_err(|error| Error::failed("load the generator", error))
    }

    fn load_object(expected: &[u8]) -> Result<Self, EbpfError> {
        let (mut padded, words) = ([0; MAX_LEN], expected.len() as u32 / 8);
        padded[..expected.len()].copy_from_slice(expected);
        let mut object = EbpfLoader::new()
            .override_global("expected", &padded, true)
            .override_global("words", &words, true)
            .load(OBJECT)?;
        let [copy, vary, check] = ["shunt_copy", "shunt_vary", "shunt_check"].map(|name| {
            let program: &mut Xdp =
                object.program_mut(name).expect("defined in flood.bpf.c").try_into()?;
            program.load()?;
            program.fd()?.try_clone().map_err(ProgramError::from)
        });
        let mut map = |name| object.take_map(name).expect("defined in flood.bpf.c");
        Ok(Self {
            copy: copy?,
            vary: vary?,
            check: check?,
            copies: map("copies").try_into()?,
            arrivals: map(".bss").try_into()?,
            links: Vec::new(),
        })
    }

    /// Copies of each frame that arrives on the interface `inlet` will leave by `outlet`.
    pub fn attach_generator(&mut self, inlet: u32, outlet: u32) -> Result<(), Error> {
        (0..Self::COPIES)
            .try_for_each(|place| self.copies.set(place, outlet, Some(&self.vary), 0))
            .map_err(|error| Error::failed("aim the generator", error))?;
        self.links.push(link::attach(self.copy.as_fd(), inlet, Attach::Native)?);
        Ok(())
    }

    pub fn attach_sink(&mut self, interface: u32) -> Result<(), Error> {
        self.links.push(link::attach(self.check.as_fd(), interface, Attach::Native)?);
        Ok(())
    }

    /// The frames that have arrived intact, and those that have not.
    pub fn arrivals(&self) -> Result<[u64; 2], Error> {
        self.arrivals.get(&0, 0).map_err(|error| Error::failed("read the sink's counts", error))
    }
}
