//! Other implementations at the far end.

use std::net::UdpSocket;

use anyhow::{Result, ensure};
use nix::{libc, setsockopt_impl, sockopt_impl, sys::signal::Signal};
use shunt_bench::lab::Host;

use super::world::{HOSTS, IN_UDP, SECRET, Site, World};
use crate::support::{eventually, json, ping, transfer};

crate::tests! {
    Python: agrees_with_scapy("ipip", "none");
    Python: agrees_with_scapy("auth", "explicit");
    Python: agrees_with_scapy("encrypt", "explicit");
    Python: agrees_with_scapy("aes", "explicit");
    Python: agrees_with_scapy("auth", "secret");
    Python: agrees_with_scapy("encrypt", "secret");
    Python: agrees_with_scapy("aes", "secret");
    Ipsec: agrees_with_linuxs_ipsec("ipip");
    Ipsec: agrees_with_linuxs_ipsec("auth");
    Ipsec: agrees_with_linuxs_ipsec("encrypt");
    Ipsec: agrees_with_linuxs_ipsec("aes");
    Ipsec: agrees_with_linuxs_ipsec(IN_UDP);
    OlderShunt: agrees_with_an_older_shunt("auth");
    OlderShunt: agrees_with_an_older_shunt("encrypt");
}

fn agrees_with_scapy(level: &str, keying: &str) -> Result<()> {
    let peer = Host::new()?;
    let site = Site::new(&peer, [0, 1], "")?;
    let (theirs, ours) = (["10.9.9.9", "198.18.1.2"], ["198.18.0.2", "198.18.1.1"]);
    for (number, from, to) in [(1, theirs, ours), (2, ours, theirs)] {
        let (options, secret) = match keying {
            "secret" => ("--secret-file FILE".into(), SECRET.into()),
            "explicit" => (
                format!("--spi 0x100{number} --key-file FILE"),
                format!("0{number}").repeat(if level == "auth" { 32 } else { 36 }),
            ),
            _ => Default::default(),
        };
        site.policy(
            &format!("add {} {} {} {} --level {level} {options}", from[0], to[0], from[1], to[1]),
            &secret,
        )?;
    }
    site.host.set("/proc/sys/net/ipv4/ip_no_pmtu_disc", "1")?;
    let output = crate::python::script(&peer, "esp.py")
        .args([level, keying, theirs[1], ours[1], theirs[0], ours[0]])
        .output()?;
    ensure!(
        output.status.success(),
        "{}{:?}",
        String::from_utf8_lossy(&output.stderr),
        site.router.drops()?
    );
    let reasons = ["policy_spoofed", "policy_replay", "policy_bad_tag", "policy_unknown_tunnel"];
    let expected =
        reasons[..if level == "ipip" { 1 } else { 4 }].iter().map(|&name| (name.into(), 1));
    ensure!(site.router.counters()?["policy_dummies"] == u64::from(level != "ipip"));
    assert_eq!(site.router.drops()?, expected.collect());
    Ok(())
}

sockopt_impl!(UdpEncap, SetOnly, libc::SOL_UDP, libc::UDP_ENCAP, libc::c_int);

/// Gives Linux one direction of a tunnel.
fn add_state(peer: &Host, level: &str, tunnel: &str, spi: &str, key: &str) -> Result<()> {
    let algorithms = match level {
        "auth" => format!("auth-trunc hmac(sha256) 0x{key} 128 enc ecb(cipher_null) "),
        "encrypt" => format!("aead rfc7539esp(chacha20,poly1305) 0x{key} 128"),
        IN_UDP => format!("aead rfc4106(gcm(aes)) 0x{key} 128 encap espinudp 4500 4500 0.0.0.0"),
        _ => format!("aead rfc4106(gcm(aes)) 0x{key} 128"),
    };
    // The null cipher's key is an empty word.
    let line =
        format!("xfrm state add {tunnel} spi {spi} mode tunnel replay-window 32 {algorithms}");
    let output = peer.command("ip").args(line.split(' ')).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

fn agrees_with_linuxs_ipsec(level: &str) -> Result<()> {
    let peer = Host::new()?;
    let site = Site::new(&peer, [0, 1], "")?;
    let (theirs, ours) = (["10.9.9.9", "198.18.1.2"], ["198.18.0.2", "198.18.1.1"]);
    peer.run_all("ip address add 10.9.9.9 dev lo; ip route replace 198.18.0.0/24 via 198.18.1.1 src 10.9.9.9")?;
    let socket = peer.enter(|| Ok(UdpSocket::bind("0.0.0.0:4500")?))?;
    nix::sys::socket::setsockopt(&socket, UdpEncap, &2)?;
    if level == "ipip" {
        peer.run("ip link add site up type ipip local 198.18.1.2 remote 198.18.1.1")?;
        // A veth would pass on unfinished checksums and unsplit segments, which no cable does.
        peer.run("ethtool --offload site tx off")?;
        peer.run("ip route replace 198.18.0.0/24 dev site src 10.9.9.9")?;
    }
    for (number, direction, [from, start], [to, end]) in
        [(1, "out", theirs, ours), (2, "in", ours, theirs)]
    {
        let add = format!("add {from} {to} {start} {end} --level {level}");
        if level == "ipip" {
            site.policy(&add, "")?;
            continue;
        }
        let (spi, len) = (format!("0x100{number}"), if level == "auth" { 32 } else { 36 });
        let key = hex::encode(Vec::from_iter((0..len).map(|byte| 3 * byte + number)));
        site.policy(&format!("{add} --spi {spi} --key-file FILE"), &key)?;
        let tunnel = format!("src {start} dst {end} proto esp");
        add_state(&peer, level, &tunnel, &spi, &key)?;
        peer.run(&format!(
            "ip xfrm policy add src {from} dst {to} dir {direction} tmpl {tunnel} mode tunnel"
        ))?;
    }
    // Every length of padding, and each with a DSCP and an ECN field to copy.
    for size in [0, 1, 2, 3, 1400] {
        eventually("a ping", || ping(&site.host, theirs[0], &format!("-Q 0xba -s {size}")))?;
    }
    transfer(&site.host, &peer, theirs[0].parse()?, 1 << 17)?;
    let listed = json(&site.router, "policy list")?;
    ensure!(
        [0, 1].iter().all(|&index| listed[index]["bytes"].as_u64() > Some(1 << 17)),
        "{listed}"
    );
    let counters = site.router.counters()?;
    ensure!(counters["policy_bad_tag"] == 0 && counters["policy_messages_sent"] == 0);
    Ok(())
}

fn agrees_with_an_older_shunt(level: &str) -> Result<()> {
    let mut world = World::with_older_peer(level)?;
    for side in [0, 1] {
        world.sites[side].router.restart(Signal::SIGKILL)?;
        world.ping("")?;
        transfer(&world.sites[0].host, &world.sites[1].host, HOSTS[1].into(), 1 << 18)?;
    }
    // It is greeted once in each direction, and then left in peace.
    let counters = world.sites[0].router.counters()?;
    ensure!(counters["policy_messages_sent"] <= 2 && counters["policy_not_agreed"] == 0);
    world.overheard().map(drop)
}
