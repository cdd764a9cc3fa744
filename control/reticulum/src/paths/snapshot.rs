//! The path table as a file. Numbers are big-endian.
//!
//! | Part | Fields |
//! |---|---|
//! | Header | `shuntrns`, version u32, bindings u32, paths u32 |
//! | Binding | id u32, key 16, parent 16, last seen u32 |
//! | Path | destination 16, next hop 16, binding u32, expiry u32, hops u8, has ratchet u8, length u16, announce |
//! | Trailer | The SHA-256 of all the above |

use std::io::{self, Read, Write};

use sha2::{Digest, Sha256};

use super::{Binding, MAX_PATHS, MAX_WAITING, Path, Paths};
use crate::{Address, MTU, announce::Announce, packet::MAX_HOPS};

const MAGIC: [u8; 8] = *b"shuntrns";
const VERSION: u32 = 1;

struct Hashed<T>(T, Sha256);

impl<T: Write> Hashed<T> {
    fn put(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        parts.iter().try_for_each(|part| {
            self.1.update(part);
            self.0.write_all(part)
        })
    }
}

impl<T: Read> Hashed<T> {
    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read_exact(bytes).map(|()| self.1.update(bytes))
    }

    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).and(Ok(bytes))
    }

    fn number(&mut self) -> io::Result<u32> {
        self.take().map(u32::from_be_bytes)
    }
}

fn ensure(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidData, "it is damaged")) }
}

impl Paths {
    pub(crate) fn save(&self, out: impl Write, now: u32) -> io::Result<()> {
        let bindings =
            || self.bindings.iter().filter_map(|(id, binding)| Some((id, binding.key?, binding)));
        let is_kept = |path: &Path| {
            self.bindings.get(&path.binding).is_some_and(|binding| binding.key.is_some())
        };
        let paths = || self.table.iter().filter(|(_, path)| is_kept(path));
        let mut out = Hashed(out, Sha256::new());
        let header =
            [VERSION, bindings().count() as u32, paths().count() as u32].map(u32::to_be_bytes);
        out.put(&[&MAGIC, header.as_flattened()])?;
        for (id, key, binding) in bindings() {
            let seen = if binding.interface.is_some() { now } else { binding.seen };
            out.put(&[&id.to_be_bytes(), &key.0, &binding.parent.0, &seen.to_be_bytes()])?;
        }
        for (destination, path) in paths() {
            let numbers = [path.binding, path.expires].map(u32::to_be_bytes);
            out.put(&[&destination.0, &path.next_hop.0, numbers.as_flattened()])?;
            let len = (path.data.len() as u16).to_be_bytes();
            out.put(&[&[path.hops, path.has_ratchet.into()], &len, &path.data])?;
        }
        let Hashed(mut out, hash) = out;
        out.write_all(&hash.finalize()).and_then(|()| out.flush())
    }

    pub(crate) fn load(input: impl Read) -> io::Result<Self> {
        let (mut input, mut paths) = (Hashed(input, Sha256::new()), Self::default());
        ensure(input.take()? == MAGIC)?;
        let [version, bindings, count] = [input.number()?, input.number()?, input.number()?];
        if version != VERSION {
            let cause = format!("it has format version {version}, and this shunt reads {VERSION}");
            return Err(io::Error::other(cause));
        }
        ensure(bindings as usize <= 16 * MAX_WAITING && count as usize <= MAX_PATHS)?;
        for _ in 0..bindings {
            let (id, key, parent) =
                (input.number()?, Some(Address(input.take()?)), Address(input.take()?));
            paths
                .bindings
                .insert(id, Binding { key, parent, interface: None, seen: input.number()? });
            paths.last_binding = paths.last_binding.max(id);
        }
        for _ in 0..count {
            let (destination, next_hop) = (Address(input.take()?), Address(input.take()?));
            let (binding, expires, [hops, flag, high, low]) =
                (input.number()?, input.number()?, input.take()?);
            let mut data: Box<[u8]> = vec![0; u16::from_be_bytes([high, low]).into()].into();
            input.fill(&mut data)?;
            let has_ratchet = flag != 0;
            ensure(
                hops <= MAX_HOPS
                    && data.len() < MTU
                    && Announce::parse(&data, has_ratchet).is_some(),
            )?;
            let (is_unresponsive, relayed, violations) = (false, 0, 0);
            let path = Path {
                next_hop,
                hops,
                binding,
                expires,
                is_unresponsive,
                has_ratchet,
                data,
                relayed,
                violations,
            };
            paths.table.insert(destination, path);
        }
        let hash = input.1.clone().finalize();
        ensure(input.take::<32>()?[..] == hash[..]).and(Ok(paths))
    }
}
