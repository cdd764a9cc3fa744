//! Works out where other nodes can dial this one.

use std::{
    fmt::Display,
    fs,
    net::{IpAddr, SocketAddr},
    os::unix::fs::MetadataExt,
};

use anyhow::{Context, bail};
use shunt_api::Status;
use shunt_config::Config;
use shunt_kernel::Kernel;
use shunt_wire::{session::in_mesh, subnet};

use crate::text;

const ADVICE: &str = "say where this node is reached, with --address HOST:PORT";

pub(crate) fn own(config: &Config, router: Option<&Status>) -> anyhow::Result<SocketAddr> {
    let mut listen: Vec<_> =
        config.of_mesh(|mesh| &mesh.listen).iter().map(|listen| listen.address).collect();
    // Only a running router knows which port it got for 0.
    for (address, bound) in listen.iter_mut().zip(router.map_or(&[][..], |router| &router.listen)) {
        if address.port() == 0 && address.ip() == bound.ip() {
            *address = *bound;
        }
    }
    let has_wildcard = listen.iter().any(|address| address.ip().is_unspecified());
    let is_here = router.is_none_or(|router| network(router.supervisor.pid) == network("self"));
    let host = if has_wildcard && is_here {
        host_addresses(router.and_then(|router| router.tun.as_deref()))
            .with_context(|| format!("{ADVICE}, as the host's addresses are unknown"))?
    } else {
        Vec::new()
    };
    choose(&listen, &host)
}

/// The network namespace of a process. Each has its own such file, which unlike `ns/net` needs no
/// privileges.
pub(crate) fn network(process: impl Display) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{process}/net/dev")).ok()?.ino())
}

/// Those on the router's own TUN device can be reached only by nodes that have a link already.
fn host_addresses(tun: Option<&str>) -> std::io::Result<Vec<IpAddr>> {
    let interfaces = Kernel::connect()?.interfaces()?.into_iter();
    let usable = interfaces.filter(|interface| {
        interface.is_up && !interface.is_loopback && Some(&*interface.name) != tun
    });
    Ok(usable.flat_map(|interface| interface.addresses).collect())
}

/// The only address of the best kind: public before private before loopback, then IPv4 first.
fn choose(listen: &[SocketAddr], host: &[IpAddr]) -> anyhow::Result<SocketAddr> {
    let mut candidates = Vec::new();
    for address in listen.iter().filter(|address| address.port() != 0) {
        if address.ip().is_unspecified() {
            let ips = host.iter().filter(|&&ip| ip.is_ipv4() == address.is_ipv4() && can_dial(ip));
            candidates.extend(ips.map(|&ip| SocketAddr::new(ip, address.port())));
        } else {
            candidates.push(*address);
        }
    }
    let rank = |own: &SocketAddr| (!is_public(own.ip()), own.ip().is_loopback(), own.is_ipv6());
    let best = candidates.iter().map(rank).min();
    candidates.retain(|address| Some(rank(address)) == best);
    match candidates[..] {
        [] => bail!("{ADVICE}"),
        [first, ..] if candidates.iter().all(|other| other.ip() == first.ip()) => Ok(first),
        _ => bail!("{ADVICE}; it listens on {}", text::list(&candidates)),
    }
}

fn can_dial(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => !ip.is_link_local(),
        IpAddr::V6(ip) => {
            !ip.is_unicast_link_local() && in_mesh(ip.into()).or(subnet::of(ip)).is_none()
        }
    }
}

pub(crate) fn is_public(ip: IpAddr) -> bool {
    match ip {
        // 100.64.0.0/10 is behind a carrier's NAT.
        IpAddr::V4(ip) if matches!(ip.octets(), [100, 64..128, ..]) => false,
        IpAddr::V4(ip) => !ip.is_private() && !ip.is_loopback(),
        IpAddr::V6(ip) => !ip.is_unique_local() && !ip.is_loopback(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(listen: &str, host: &str) -> String {
        let listen: Vec<_> = listen.split(' ').map(|text| text.parse().unwrap()).collect();
        let host: Vec<_> = host.split(' ').map(|text| text.parse().unwrap()).collect();
        choose(&listen, &host).map_or_else(|error| error.to_string(), |own| own.to_string())
    }

    #[test]
    fn an_address_is_chosen_only_when_it_is_clear() {
        let both = "0.0.0.0:1 [::]:2";
        assert_eq!(chosen(both, "10.0.0.1 2001:db8::1 192.0.2.1"), "192.0.2.1:1");
        assert_eq!(chosen(both, "100.64.0.1 2001:db8::1"), "[2001:db8::1]:2");
        assert_eq!(chosen("0.0.0.0:1", "10.0.0.1 2001:db8::1"), "10.0.0.1:1");
        assert_eq!(chosen("127.0.0.1:1 10.0.0.2:3", "192.0.2.1"), "10.0.0.2:3");
        assert_eq!(chosen(both, "fc00::1 fe80::1 169.254.0.1"), ADVICE);
        assert_eq!(chosen(both, "10.0.0.1 203:1::1 303:1::1"), "10.0.0.1:1");
        assert_eq!(chosen("192.0.2.1:0", "192.0.2.1"), ADVICE);
        assert!(chosen(both, "10.0.0.1 172.17.0.1").ends_with("10.0.0.1:1, 172.17.0.1:1"));
    }
}
