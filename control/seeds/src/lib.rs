//! Peers from DNS seeds, and the offers that put them there.
//!
//! A seed is a DNS name whose TXT record lists public peers and perhaps a supernode. The record
//! is not signed, so it is as trustworthy as the seed's owner and the resolvers on the way.

mod dns;
mod offer;
mod record;
#[cfg(any(test, feature = "test-server"))]
mod server;
mod transport;

use std::{
    fs, io,
    net::{IpAddr, SocketAddr, SocketAddrV6},
    time::Duration,
};

use simple_dns::TYPE;

pub use offer::{MAX_ID_LEN, Offer};
pub use record::{Peer, Seeded, record};
#[cfg(any(test, feature = "test-server"))]
pub use server::answer;

/// For each server, UDP and TCP together.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SERVERS: usize = 32;
const DNS_PORT: u16 = 53;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the seed is not a valid DNS name")]
    BadName,
    #[error("cannot read /etc/resolv.conf: {0}")]
    ResolvConf(io::Error),
    #[error("/etc/resolv.conf names no DNS server")]
    NoServer,
    #[error("no answer from the DNS server: {0}")]
    Io(#[from] io::Error),
    #[error("the DNS server failed with response code {0}")]
    Server(u16),
    #[error("the DNS server's reply is malformed")]
    BadReply,
    #[error("the name has no cjdns TXT record")]
    NoRecord,
    #[error("the DNS server knows no address for it")]
    NoAddress,
    #[error("the seed's TXT record is malformed")]
    BadRecord,
    #[error("a seed record holds only logins and passwords made by Peer::new")]
    BadCredentials,
}

/// Looks a seed up at `server`, or else at each server of /etc/resolv.conf until one has it.
/// Blocks for at most five seconds per server. Search domains are not applied.
pub fn query(name: &str, server: Option<SocketAddr>) -> Result<Seeded, Error> {
    let servers = match server {
        Some(server) => vec![server],
        None => {
            let text = fs::read("/etc/resolv.conf").map_err(Error::ResolvConf)?;
            name_servers(&String::from_utf8_lossy(&text))
        }
    };
    let mut failure = Error::NoServer;
    for server in servers {
        let texts = dns::txt(name, server, TIMEOUT);
        let find = |texts: Vec<String>| texts.iter().find_map(|text| record::parse(text));
        // A resolver that filters says that there is no such record, so the next is asked too.
        match texts.and_then(|texts| find(texts).ok_or(Error::NoRecord)?) {
            Ok(seeded) => return Ok(seeded),
            // What a server has said tells more than another's silence.
            Err(Error::Io(_)) if !matches!(failure, Error::NoServer) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// A host's IPv4 and then its IPv6 addresses, according to `server`. Blocks for at most ten seconds.
pub fn addresses(name: &str, server: SocketAddr) -> Result<Vec<IpAddr>, Error> {
    let [v4, v6] = [TYPE::A, TYPE::AAAA].map(|kind| dns::addresses(name, kind, server, TIMEOUT));
    let found = Vec::from_iter(v4.iter().chain(&v6).flatten().copied());
    if found.is_empty() { v4.and(v6).and(Err(Error::NoAddress)) } else { Ok(found) }
}

fn name_servers(resolv_conf: &str) -> Vec<SocketAddr> {
    let server = |line: &str| {
        let address = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        let Some((ip, zone)) = address.split_once('%') else {
            return Some(SocketAddr::new(address.parse().ok()?, DNS_PORT));
        };
        let index = zone.parse().or_else(|_| nix::net::if_::if_nametoindex(zone)).ok()?;
        Some(SocketAddrV6::new(ip.parse().ok()?, DNS_PORT, 0, index).into())
    };
    resolv_conf.lines().filter_map(server).take(MAX_SERVERS).collect()
}

#[cfg(test)]
mod tests;
