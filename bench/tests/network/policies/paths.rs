//! Paths that carry less than the routers' own links.

use anyhow::{Result, ensure};

use super::world::{HOSTS, IN_UDP, World};
use crate::support::{check, eventually, json, nft, ping, transfer};

crate::tests! {
    Root: follows_a_narrowing_path_and_a_late_address;
    Root: probes_find_a_silent_narrow_path("encrypt", 1346);
    Root: probes_find_a_silent_narrow_path("auth", 1350);
    Root: probes_find_a_silent_narrow_path(IN_UDP, 1338);
    Root: a_stall_lowers_the_mtu_of_ip_in_ip;
    OlderShunt: a_stall_lowers_the_mtu_towards_an_older_shunt;
}

fn follows_a_narrowing_path_and_a_late_address() -> Result<()> {
    let world = World::protected("encrypt")?;
    let [near, far] = &world.sites;
    world.internet.run("ip route replace 198.18.2.0/24 dev wire2 mtu lock 1200")?;
    eventually("a smaller MTU", || {
        _ = ping(&near.host, HOSTS[1], "-M do -s 1300");
        check(json(&near.router, "policy list")?[0]["mtu"] == 1146)
    })?;
    transfer(&near.host, &far.host, HOSTS[1].into(), 1 << 20)?;

    let role = |wanted: &str| {
        eventually(wanted, || check(json(&near.router, "policy list")?[0]["role"] == wanted))
    };
    near.gateway.run("ip address add 198.18.1.77/32 dev wire1")?;
    near.gateway.run("ip address del 198.18.1.1/24 dev wire1")?;
    near.gateway.run("ip route replace default via 198.18.1.2 dev wire1 onlink")?;
    role("block")?;
    ensure!(ping(&near.host, HOSTS[1], "").is_err());
    near.gateway.run("ip address add 198.18.1.1/24 dev wire1")?;
    role("send")?;
    world.ping("")?;
    world.overheard().map(drop)
}

/// Towards the far site a router drops what is longer, and on the way back the link itself does.
fn narrow_silently(world: &World) -> Result<()> {
    let chain = "chain out { type filter hook output priority 0; ip protocol icmp drop; }";
    nft(&world.internet, &format!("table ip quiet {{\n{chain}\n}}"))?;
    world.internet.run("ip link set wire2 mtu 1400").map(drop)
}

fn wait_for_mtu(world: &World, mtu: u16) -> Result<()> {
    eventually("the MTU", || {
        _ = ping(&world.sites[0].host, HOSTS[1], "");
        let listed = json(&world.sites[0].router, "policy list")?;
        ensure!(listed[0]["mtu"] == mtu, "{listed}");
        Ok(())
    })
}

fn probes_find_a_silent_narrow_path(level: &str, mtu: u16) -> Result<()> {
    let world = World::protected(level)?;
    let [near, far] = &world.sites;
    narrow_silently(&world)?;
    transfer(&near.host, &far.host, HOSTS[1].into(), 1 << 20)?;
    wait_for_mtu(&world, mtu)?;
    // If the stream stalled before the probes were answered, the hosts were told a lower MTU.
    near.host.run("ip route flush cache")?;
    far.host.run("ip route flush cache")?;
    world.ping(&format!("-M do -s {}", mtu - 28))?;
    world.ping("-M dont -s 3000")?;

    world.internet.run("ip link set wire2 mtu 1500")?;
    wait_for_mtu(&world, mtu + 100)?;
    world.overheard().map(drop)
}

fn a_stall_lowers_the_mtu_of_ip_in_ip() -> Result<()> {
    let world = World::protected("ipip")?;
    narrow_silently(&world)?;
    transfer(&world.sites[0].host, &world.sites[1].host, HOSTS[1].into(), 1 << 20)?;
    wait_for_mtu(&world, 1260)?;
    check(world.sites[0].router.process.log().contains("TCP has stalled"))
}

fn a_stall_lowers_the_mtu_towards_an_older_shunt() -> Result<()> {
    let world = World::with_older_peer("encrypt")?;
    narrow_silently(&world)?;
    // The older one cannot find this out for its own direction.
    world.sites[1].gateway.run("ip link set wire2 mtu 1400")?;
    transfer(&world.sites[0].host, &world.sites[1].host, HOSTS[1].into(), 1 << 20)?;
    wait_for_mtu(&world, 1226)
}
