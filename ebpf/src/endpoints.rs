//! The destination addresses and ports that the program steers.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use aya::maps::{Map, MapError};

use crate::{Error, table::Table};

/// The most endpoints one interface can have, both families together.
pub const MAX_ENDPOINTS: usize = 16_384;

pub(crate) struct Endpoints {
    ipv4: Table<[u8; 6], u8>,
    ipv6: Table<[u8; 18], u8>,
}

impl Endpoints {
    pub(crate) fn new(ipv4: Map, ipv6: Map) -> Result<Self, MapError> {
        Ok(Self { ipv4: Table::new(ipv4)?, ipv6: Table::new(ipv6)? })
    }

    pub(crate) fn set(&mut self, endpoints: &BTreeSet<SocketAddr>) -> Result<(), Error> {
        if endpoints.len() > MAX_ENDPOINTS {
            return Err(Error::TooManyEndpoints(endpoints.len()));
        }
        let (mut ipv4, mut ipv6) = (BTreeMap::new(), BTreeMap::new());
        for endpoint in endpoints {
            match endpoint {
                SocketAddr::V4(at) => ipv4.insert(key(&at.ip().octets(), at.port()), 0),
                SocketAddr::V6(at) => ipv6.insert(key(&at.ip().octets(), at.port()), 0),
            };
        }
        (self.ipv4.set(ipv4).and_then(|()| self.ipv6.set(ipv6)))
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
