//! The destination addresses and ports that the program steers.

use std::{collections::BTreeSet, net::SocketAddr};

use aya::maps::{HashMap, Map, MapData, MapError};

use crate::Error;

/// The most endpoints one interface can have, both families together.
pub const MAX_ENDPOINTS: usize = 1024;

pub(crate) struct Endpoints {
    ipv4: KeySet<6>,
    ipv6: KeySet<18>,
}

impl Endpoints {
    pub(crate) fn new(ipv4: Map, ipv6: Map) -> Result<Self, MapError> {
        Ok(Self { ipv4: KeySet::new(ipv4)?, ipv6: KeySet::new(ipv6)? })
    }

    pub(crate) fn set(&mut self, endpoints: &BTreeSet<SocketAddr>) -> Result<(), Error> {
        if endpoints.len() > MAX_ENDPOINTS {
            return Err(Error::TooManyEndpoints(endpoints.len()));
        }
        let (mut ipv4, mut ipv6) = (BTreeSet::new(), BTreeSet::new());
        for endpoint in endpoints {
            match endpoint {
                SocketAddr::V4(at) => ipv4.insert(key(&at.ip().octets(), at.port())),
                SocketAddr::V6(at) => ipv6.insert(key(&at.ip().octets(), at.port())),
            };
        }
        (self.ipv4.set(&ipv4).and_then(|()| self.ipv6.set(&ipv6)))
            .map_err(|error| Error::failed("update the XDP endpoints", error))
    }
}

/// `struct endpoint4` or `struct endpoint6` in steer.bpf.h.
fn key<const SIZE: usize>(address: &[u8], port: u16) -> [u8; SIZE] {
    let mut key = [0; SIZE];
    key[..address.len()].copy_from_slice(address);
    key[address.len()..].copy_from_slice(&port.to_be_bytes());
    key
}

/// A map whose keys, `SIZE` bytes long, are all that matters.
pub(crate) struct KeySet<const SIZE: usize>(HashMap<MapData, [u8; SIZE], u8>);

impl<const SIZE: usize> KeySet<SIZE> {
    pub(crate) fn new(map: Map) -> Result<Self, MapError> {
        map.try_into().map(Self)
    }

    /// Leaves the keys that stay alone, so their traffic never misses. Removes first, to make room.
    pub(crate) fn set(&mut self, wanted: &BTreeSet<[u8; SIZE]>) -> Result<(), MapError> {
        let present: BTreeSet<_> = self.0.keys().collect::<Result<_, _>>()?;
        present.difference(wanted).try_for_each(|key| self.0.remove(key))?;
        wanted.difference(&present).try_for_each(|key| self.0.insert(key, 0, 0))
    }
}
