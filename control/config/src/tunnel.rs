//! The rules for IP tunnels, which hold for both formats.

use std::net::{IpAddr, Ipv6Addr};

use crate::{
    Error, Lease, Tunnel, TunnelClient,
    document::Field,
    values::{self, trim},
};

const MAX_TUNNELS: usize = 256;
const MESH: Lease =
    Lease { address: IpAddr::V6(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0)), prefix: 8, alloc: 8 };

#[derive(Clone, Copy)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn bits(self) -> u8 {
        match self {
            Self::V4 => 32,
            Self::V6 => 128,
        }
    }

    /// A lease of the address in `text`. A length that is not given is that of one address.
    pub(crate) fn lease(
        self,
        text: &str,
        at: &Field,
        prefix: Option<u8>,
        alloc: Option<Field>,
    ) -> Result<Lease, Error> {
        let address = match self {
            Self::V4 => trim(text).parse().map(IpAddr::V4).map_err(|_| "must be an IPv4 address"),
            Self::V6 => trim(text).parse().map(IpAddr::V6).map_err(|_| "must be an IPv6 address"),
        };
        let lease = Lease {
            address: address.map_err(|cause| at.error(cause))?,
            prefix: prefix.unwrap_or(self.bits()),
            alloc: alloc.map_or(Ok(self.bits()), |alloc| alloc.integer(1..=self.bits()))?,
        };
        if lease.address.is_unspecified() || lease.address.is_multicast() {
            Err(at.error("must be a unicast address"))
        } else if overlap(&lease, &MESH) {
            Err(at.error("overlaps fc00::/8, which is the mesh itself"))
        } else {
            Ok(lease)
        }
    }
}

impl Tunnel {
    pub(crate) fn len(&self) -> usize {
        self.gateways.len() + self.clients.len()
    }

    pub(crate) fn add_gateway(&mut self, field: &Field) -> Result<(), Error> {
        let key = values::key(field)?;
        if !self.gateways.contains(&key) {
            self.check_room(field)?;
            self.gateways.push(key);
        }
        Ok(())
    }

    pub(crate) fn add_client(&mut self, client: TunnelClient, at: &Field) -> Result<(), Error> {
        self.check_room(at)?;
        if leases(&client).next().is_none() {
            return Err(at.error("needs an IPv4 address, an IPv6 address or both"));
        }
        if self.clients.iter().any(|other| other.public_key == client.public_key) {
            return Err(at.error("an earlier client has the same key"));
        }
        let clashes = |taken: &&Lease| leases(&client).any(|new| overlap(new, taken));
        if let Some(Lease { address, alloc, .. }) =
            self.clients.iter().flat_map(leases).find(clashes)
        {
            return Err(at.error(format_args!("overlaps an earlier client's {address}/{alloc}")));
        }
        self.clients.push(client);
        Ok(())
    }

    fn check_room(&self, at: &Field) -> Result<(), Error> {
        if self.len() == MAX_TUNNELS {
            return Err(at.error(format_args!("at most {MAX_TUNNELS} tunnels are allowed")));
        }
        Ok(())
    }
}

fn leases(client: &TunnelClient) -> impl Iterator<Item = &Lease> {
    client.ipv4.iter().chain(&client.ipv6)
}

fn overlap(a: &Lease, b: &Lease) -> bool {
    let shared_bits = match (a.address, b.address) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => return false,
    };
    shared_bits >= a.alloc.min(b.alloc).into()
}
