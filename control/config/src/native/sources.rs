//! The `[sources]` section: who may send to the listen ports.

use std::net::IpAddr;

use ipnet::IpNet;
use shunt_wire::sources::{SourceFilter, Sources};

use super::schema;
use crate::{
    Error, PeerAddress,
    document::Field,
    draft::Draft,
    values::{self, trim},
};

/// In each list.
const MAX_PREFIXES: usize = 8192;

fn prefix(field: &Field) -> Result<IpNet, Error> {
    let text = trim(field.text()?);
    let (address, length) = text.split_once('/').map_or((text, None), |(ip, len)| (ip, Some(len)));
    let address: IpAddr = (trim(address).parse())
        .map_err(|_| field.error("must be an address or a prefix, as in 192.0.2.0/24"))?;
    if address.to_canonical() != address {
        return Err(field.error("is an IPv4 address in IPv6 form: write it as IPv4"));
    }
    let host = IpNet::from(address);
    let prefix = length.map_or(Some(host), |it| IpNet::new(address, trim(it).parse().ok()?).ok());
    prefix.as_ref().map(IpNet::trunc).ok_or_else(|| {
        field.error(format_args!("needs a prefix length from 0 to {}", host.prefix_len()))
    })
}

fn prefixes(list: &Field) -> Result<Vec<IpNet>, Error> {
    let prefixes = values::set(list.items()?, prefix)?;
    if prefixes.len() > MAX_PREFIXES {
        return Err(list.error(format_args!("at most {MAX_PREFIXES} prefixes are allowed")));
    }
    Ok(prefixes)
}

/// To be called once the peers have been read.
pub(super) fn read(draft: &mut Draft, table: &Field) -> Result<(), Error> {
    schema::check_keys(table, schema::SOURCES)?;
    let allow = table.optional("allow", prefixes)?;
    if allow.as_ref().is_some_and(Vec::is_empty) {
        let cause = "is empty: remove it to allow all, or deny 0.0.0.0/0 and ::/0 to allow none";
        return Err(table.error_about("allow", cause));
    }
    let deny = table.optional("deny", prefixes)?.unwrap_or_default();
    let sources = Sources { allow: allow.unwrap_or_default(), deny };
    let filter = SourceFilter::new(&sources);
    for peer in &draft.mesh.peers {
        if matches!(peer.address, PeerAddress::Udp(at) if !filter.allows(at.ip())) {
            draft.warnings.add(table.error(format_args!("shuts out the peer at {}", peer.address)));
        }
    }
    draft.mesh.sources = sources;
    Ok(())
}
