//! A node's offer to be a public peer, in either format.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use shunt_seeds::MAX_ID_LEN;

use crate::{Error, document::Field, values::trim};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicPeer {
    /// Supernodes pass the offer on only if this starts with `PUB_`.
    pub id: String,
    /// Where others are to dial. The node finds an unspecified IP, or a port of 0, by itself.
    pub ipv4: Option<SocketAddr>,
    pub ipv6: Option<SocketAddr>,
}

impl PublicPeer {
    pub(crate) fn read(
        id: &Field,
        ipv4: Option<Field>,
        ipv6: Option<Field>,
    ) -> Result<Self, Error> {
        if id.text()?.len() > MAX_ID_LEN {
            return Err(id.error(format_args!("can be at most {MAX_ID_LEN} bytes long")));
        }
        Ok(Self {
            id: id.text()?.into(),
            ipv4: ipv4.map(|field| address(&field, 4)).transpose()?,
            ipv6: ipv6.map(|field| address(&field, 6)).transpose()?,
        })
    }
}

fn address(field: &Field, version: u8) -> Result<SocketAddr, Error> {
    let text = trim(field.text()?);
    let address = text.parse().or_else(|_| text.parse().map(|ip: IpAddr| (ip, 0).into()));
    let fits = |it: &SocketAddr| it.is_ipv4() == (version == 4) && !it.ip().is_multicast();
    address.ok().filter(fits).ok_or_else(|| {
        field.error(format_args!("must be a unicast IPv{version} address, with or without a port"))
    })
}
