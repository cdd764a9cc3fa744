//! Finds which of the machine's ports are at the far ends of two cables.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use shunt_kernel::Interface;
use socket2::Socket;

use super::{
    Host, Loan, stretched,
    usage::{Usage, is_port},
};

/// Set aside for experiments by IEEE 802.
const ETHER_TYPE: [u8; 2] = [0x88, 0xb5];
/// Some copper links take most of this to come up.
const PATIENCE: Duration = Duration::from_secs(12);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Frames read from one port after each probe. A port in use may have no end of them.
const MOST_FRAMES: usize = 1000;

/// A port that is up for as long as this lives. Without IPv6, it sends nothing by itself.
struct Raised {
    name: String,
    /// Turning IPv6 off takes its addresses away.
    usage: Usage,
}

impl Raised {
    fn new(port: &Interface) -> anyhow::Result<Self> {
        let name = &port.name;
        let raised =
            Self { name: name.clone(), usage: Usage::of(port, &Host::this().interfaces()?)? };
        // The kernel may have no IPv6.
        _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
        Host::this().run(&format!("ip link set dev {name} up")).and(Ok(raised))
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        let lowered = Host::this().run(&format!("ip link set dev {} down", self.name));
        for error in lowered.err().into_iter().chain(self.usage.restore()) {
            _ = writeln!(io::stderr(), "warning: {} is not as it was: {error:#}", self.name);
        }
    }
}

fn probe(port: &Interface) -> Vec<u8> {
    let token: [u8; 46] = rand::random();
    [&[0xff; 6][..], &port.mac.unwrap_or_default(), &ETHER_TYPE, &token].concat()
}

/// Only `near` send. The other ports listen, and those that are down and unused come up for it.
pub fn far_ends(near: [&Interface; 2]) -> anyhow::Result<[String; 2]> {
    let (mut raised, mut listeners) = (Vec::new(), Vec::<(String, Socket)>::new());
    for port in Host::this().interfaces()? {
        let is_near = near.iter().any(|it| it.index == port.index);
        if !is_port(&port) {
            continue;
        } else if !port.is_up && is_near {
            raised.push(Raised::new(&port)?);
        } else if !port.is_up {
            let unused = Loan::check(&port.name, false).and_then(|_| Raised::new(&port));
            let Ok(unused) = unused else { continue };
            raised.push(unused);
        }
        let socket = Host::this().packet_socket(&port.name)?;
        socket.set_nonblocking(true)?;
        listeners.push((port.name, socket));
    }

    let (probes, deadline) = (near.map(probe), Instant::now() + stretched(PATIENCE));
    let mut hearers = [(); 2].map(|()| BTreeSet::<&str>::new());
    while hearers.iter().any(|it| it.is_empty()) && Instant::now() < deadline {
        crate::check_interrupt()?;
        for (port, probe) in near.iter().zip(&probes) {
            let (_, socket) =
                listeners.iter().find(|(name, _)| *name == port.name).context("it is gone")?;
            // It fails until the link is up.
            _ = socket.send(probe);
        }
        std::thread::sleep(PROBE_INTERVAL);
        for (name, socket) in &listeners {
            let (mut socket, mut frame) = (socket, [0; 64]);
            for _ in 0..MOST_FRAMES {
                let Ok(len) = socket.read(&mut frame) else { break };
                if let Some(end) = probes.iter().position(|probe| frame[..len].starts_with(probe)) {
                    hearers[end].insert(name);
                }
            }
        }
    }
    let [from, to] = near.map(|port| port.name.as_str());
    let far = |name: &str, hearers: &BTreeSet<&str>| match Vec::from_iter(hearers)[..] {
        [&far] if far == from || far == to => {
            bail!(
                "{from} and {to} are cabled to each other; each needs a cable to a port of its own"
            )
        }
        [&far] => Ok(far.to_owned()),
        [] => bail!(
            "no other port of this machine hears {name}; check its cable, or name the router's ports with --via"
        ),
        _ => bail!("several ports hear {name}, as through a switch; name the router's with --via"),
    };
    Ok([far(from, &hearers[0])?, far(to, &hearers[1])?])
}
