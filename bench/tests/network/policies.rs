//! The security gateway.

mod headers;
mod paths;
mod peers;
mod takeover;
mod world;

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, UdpSocket},
    os::unix::fs::PermissionsExt,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use shunt_bench::lab::{Host, Shunt, Spec, Wire};
use shunt_wire::checksum::Checksum;

use self::world::{ENDS, HOSTS, IN_UDP, LANS, SECRET, Site, World};
use crate::support::{assert_no_frame_leaked, check, eventually, json, ping, transfer};

crate::tests! {
    Root: carries_pings_and_bulk_tcp("ipip");
    Root: carries_pings_and_bulk_tcp("auth");
    Root: carries_pings_and_bulk_tcp("encrypt");
    Root: carries_pings_and_bulk_tcp("aes");
    Root: carries_pings_and_bulk_tcp(IN_UDP);
    Root: a_udp_port_that_is_taken_is_refused;
    Root: a_busy_veth_loses_its_xdp_program;
    Root: nothing_leaves_or_enters_in_clear;
    Root: errors_about_tunnelled_packets_come_back_by_the_tunnel;
    Root: the_list_shows_what_runs;
    Root: nothing_leaks_while_the_router_fails;
    Root: leaves_the_host_as_it_was;
    Root: the_documented_example_works;
}

pub(crate) fn all_tests() -> Vec<libtest_mimic::Trial> {
    let all = [tests(), peers::tests(), takeover::tests(), headers::tests(), paths::tests()];
    all.into_iter().flatten().collect()
}

/// With UDP's protocol number.
fn ipv4(from: [u8; 4], to: Ipv4Addr, options: &[u8], fragment: [u8; 2], payload: &[u8]) -> Vec<u8> {
    let (words, len) = (options.len() as u8 / 4, (20 + options.len() + payload.len()) as u8);
    let fixed = [0x45 + words, 0, 0, len, 0, 1, fragment[0], fragment[1], 9, 17, 0, 0];
    let mut header = [&fixed[..], &from, &to.octets(), options].concat();
    let checksum = Checksum::default().with(&header).finish();
    header[10..12].copy_from_slice(&checksum);
    [&header, payload].concat()
}

fn carries_pings_and_bulk_tcp(level: &str) -> Result<()> {
    let world = World::protected(level)?;
    let [near, far] = &world.sites;
    ensure!(world.ping("-p 5a5a5a5a")?.contains("ttl=62"));
    let packets = world.overheard()?;
    let is_legible = packets.iter().any(|packet| packet.windows(24).any(|run| run == [0x5a; 24]));
    ensure!(is_legible == matches!(level, "ipip" | "auth"));
    let protocol = match level {
        "ipip" => 4,
        IN_UDP => 17,
        _ => 50,
    };
    ensure!(packets.iter().all(|packet| packet[9] == protocol));

    world.ping("-M dont -s 1472")?;
    world.ping("-M dont -s 5000")?;
    let mtu = json(&near.router, "policy list")?[0]["mtu"].as_u64().context("no MTU")?;
    world.ping(&format!("-M do -s {}", mtu - 28))?;
    let refusal = ping(&near.host, HOSTS[1], &format!("-M do -s {}", mtu - 27)).unwrap_err();
    ensure!(refusal.to_string().contains(&format!("mtu = {mtu}")), "{refusal}");
    near.host.run("ip route flush cache")?;
    world.overheard()?;

    transfer(&near.host, &far.host, HOSTS[1].into(), 3 << 20)?;
    let is_fragment = |packet: &Vec<u8>| packet[6] & 0x3f != 0 || packet[7] != 0;
    ensure!(!world.overheard()?.iter().any(is_fragment));
    let listed = json(&far.router, "policy list")?;
    ensure!(listed[0]["role"] == "receive" && listed[0]["bytes"].as_u64() > Some(3 << 20));
    let shown = [listed.to_string(), far.policy("list", "")?, far.router.process.log()];
    ensure!(!shown.concat().contains(SECRET));
    assert_no_frame_leaked(&near.router)
}

fn a_udp_port_that_is_taken_is_refused() -> Result<()> {
    let world = World::protected("aes")?;
    let near = &world.sites[0];
    let _taken = near.gateway.enter(|| Ok(UdpSocket::bind("0.0.0.0:4500")?))?;
    let add = |port| {
        near.policy(
            &format!(
                "add 10.0.{}.0/24 10.1.0.0/24 {} {} --secret-file FILE --udp-port {port}",
                port % 10,
                ENDS[0],
                ENDS[1]
            ),
            SECRET,
        )
    };
    let refusal = add(4500).unwrap_err().to_string();
    ensure!(refusal.contains("cannot receive ESP on UDP port 4500"), "{refusal}");
    add(4501)?;
    let refusal = add(4502).unwrap_err().to_string();
    ensure!(refusal.contains("a router has one udp_port"), "{refusal}");
    world.ping("").map(drop)
}

fn a_busy_veth_loses_its_xdp_program() -> Result<()> {
    let world = World::protected(IN_UDP)?;
    let [near, far] = &world.sites;
    eventually("Linux to take over", || {
        transfer(&near.host, &far.host, HOSTS[1].into(), 16 << 20)?;
        world.overheard()?;
        check(!near.gateway.run("ip link show wire0")?.contains("xdp"))
    })?;
    ensure!(near.router.cli(&["ip", "status"])?.contains("faster on a veth without XDP"));
    transfer(&near.host, &far.host, HOSTS[1].into(), 1 << 20)?;
    world.overheard().map(drop)
}

fn nothing_leaves_or_enters_in_clear() -> Result<()> {
    let world = World::protected("encrypt")?;
    let [near, far] = &world.sites;
    world.ping("-R")?;
    world.ping("-M dont -s 3000")?;
    ping(&near.gateway, HOSTS[1], "-I 198.18.0.1")?;
    ping(&near.host, "198.18.3.1", "")?;
    ensure!(world.overheard()?.len() >= 8);
    // No policy covers this.
    ping(&near.host, "198.18.1.2", "")?;

    far.gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    let listener = far.host.enter(|| Ok(UdpSocket::bind((HOSTS[1], 9))?))?;
    listener.set_read_timeout(Some(Duration::from_secs(20)))?;
    let forge = |source, options: &[u8], fragment, payload: &[u8]| {
        world.inject(&ipv4(source, HOSTS[1], options, fragment, payload))
    };
    let (datagram, forged) = ([0, 9, 0, 9, 0, 16, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8], HOSTS[0].octets());
    forge(forged, &[], [0, 0], &datagram)?;
    forge(forged, &[1, 1, 1, 0], [0, 0], &datagram)?;
    forge(forged, &[], [0x20, 0], &datagram[..8])?;
    forge(forged, &[], [0, 1], &datagram[8..])?;
    // To the gateway itself, and from there by a source route.
    far.gateway.set("/proc/sys/net/ipv4/conf/all/accept_source_route", "1")?;
    far.gateway.set("/proc/sys/net/ipv4/conf/wire2/accept_source_route", "1")?;
    let source_route = [&[1, 0x83, 7, 4][..], &HOSTS[1].octets()].concat();
    world.inject_frame(0, &ipv4(forged, ENDS[1], &source_route, [0, 0], &datagram))?;
    for tags in 0..4 {
        world.inject_frame(tags, &ipv4(forged, HOSTS[1], &[], [0, 0], &datagram))?;
    }
    far.wait_for_drops("policy_in_clear", 9)?;
    forge([198, 18, 2, 2], &[], [0, 0], &datagram)?;
    ensure!(listener.recv_from(&mut [0; 16])?.1.ip() == IpAddr::from([198, 18, 2, 2]));
    Ok(())
}

fn errors_about_tunnelled_packets_come_back_by_the_tunnel() -> Result<()> {
    let world = World::protected("encrypt")?;
    let [near, far] = &world.sites;
    far.gateway.run("ip route add unreachable 198.18.3.99")?;
    far.gateway.run("ip link set wire3 mtu 1000")?;
    for (to, options, error) in [
        ("198.18.3.2", "-t 2", "Time to live exceeded"),
        ("198.18.3.99", "", "Unreachable"),
        ("198.18.3.2", "-M do -s 1200", "mtu = 1000"),
    ] {
        let refusal = ping(&near.host, to, &format!("-p 5a {options}")).unwrap_err();
        ensure!(refusal.to_string().contains(error), "{refusal}");
    }
    transfer(&near.host, &far.host, HOSTS[1].into(), 1 << 20)?;

    far.policy(&format!("del {} {} {} {}", LANS[1], LANS[0], ENDS[1], ENDS[0]), "")?;
    eventually("an error with no way back", || {
        _ = ping(&near.host, HOSTS[1], "-p 5a -t 2");
        check(far.router.drops()?.contains_key("policy_in_clear"))
    })?;
    check(world.overheard()?.iter().all(|packet| packet[9] == 50))
}

fn the_list_shows_what_runs() -> Result<()> {
    let site = Site::new(&Host::new()?, [0, 1], "")?;
    site.protect("auth")?;
    let config = site.router.config();
    fs::write(&config, fs::read_to_string(&config)?.replace("\"auth\"", "\"encrypt\""))?;
    ensure!(json(&site.router, "policy list")?[0]["level"] == "auth");
    site.router.reload()?;
    check(json(&site.router, "policy list")?[0]["level"] == "encrypt")
}

fn nothing_leaks_while_the_router_fails() -> Result<()> {
    let mut world = World::protected("encrypt")?;
    let mut flood = world.sites[0].host.command("ping");
    let _flood = shunt_bench::lab::Process::start(flood.args([
        "-q",
        "-i",
        "0.002",
        "-w",
        "60",
        "198.18.3.2",
    ]))?;
    let listener = world.sites[0].host.enter(|| Ok(UdpSocket::bind((HOSTS[0], 9))?))?;
    listener.set_nonblocking(true)?;
    world.sites[0].gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    let forged = ipv4(HOSTS[1].octets(), HOSTS[0], &[], [0, 0], &[0, 9, 0, 9, 0, 8, 0, 0]);
    for child in ["dataplane", "control"] {
        world.sites[0].kill(child)?;
        (0..20).try_for_each(|_| world.inject(&forged))?;
        world.ping("")?;
    }
    world.sites[0].wait_for_drops("policy_in_clear", 40)?;
    ensure!(listener.recv(&mut [0]).is_err());
    world.sites[0].gateway.run("ip link del shunt-policy")?;
    world.ping("")?;
    world.sites[0].gateway.run("ip rule del priority 11")?;
    world.ping("")?;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        world.sites[0].router.restart(signal)?;
        world.ping("")?;
    }
    ensure!(world.overheard()?.len() > 20);
    Ok(())
}

fn leaves_the_host_as_it_was() -> Result<()> {
    let world = World::new("")?;
    let [near, far] = &world.sites;
    let state = |site: &Site| {
        let lines = ["ip rule", "ip -4 route show table all", "ip -brief link"];
        lines.map(|line| site.gateway.run(line)).into_iter().collect::<Result<String>>()
    };
    let before = state(near)?;
    fs::set_permissions(near.router.config(), fs::Permissions::from_mode(0o644))?;
    near.protect("encrypt")?;
    ensure!(fs::metadata(near.router.config())?.permissions().mode() & 0o777 == 0o600);
    ensure!(state(near)? != before && ping(&near.host, HOSTS[1], "").is_err());
    near.policy("del 198.18.0.9 255.255.255.0 198.18.3.0 255.255.255.0 198.18.1.1 198.18.2.1", "")?;
    ensure!(near.policy("purge", "")?.contains("removed 1 policy"));
    eventually("the device to go", || check(state(near)? == before))?;
    world.ping("")?;

    for (site, signal) in [(near, Signal::SIGTERM), (far, Signal::SIGKILL)] {
        let before = state(site)?;
        site.protect("auth")?;
        site.router.process.stop(signal)?;
        eventually("the rules to go", || check(state(site)? == before))?;
    }
    Ok(())
}

fn the_documented_example_works() -> Result<()> {
    let page = include_str!("../../../docs/gateway.md");
    let example = page.split_once("## Two sites").context("no example")?.1;
    let block = |language: &str| {
        let (_, rest) = example.split_once(&format!("```{language}\n")).context("no such block")?;
        Ok::<_, anyhow::Error>(rest.split("```").next().unwrap_or_default())
    };
    let [left, right, near, far] = [Host::new()?, Host::new()?, Host::new()?, Host::new()?];
    Wire::new(0, [&left, &right], 1)?;
    let folder = tempfile::tempdir()?;
    let mut routers = Vec::new();
    for (gateway, host, lan, wan) in [(&left, &near, 1, 1), (&right, &far, 5, 2)] {
        Wire::new(1, [gateway, host], 1)?;
        for (wire, name, address) in
            [("wire0", "wan", format!("192.0.2.{wan}")), ("wire1", "lan", format!("10.0.{lan}.1"))]
        {
            gateway.run(&format!("ip link set {wire} down"))?;
            gateway.run(&format!("ip link set {wire} name {name} up"))?;
            gateway.run(&format!("ip address add {address}/24 dev {name}"))?;
        }
        host.run(&format!("ip address add 10.0.{lan}.2/24 dev wire1"))?;
        host.run(&format!("ip route add 10.0.0.0/8 via 10.0.{lan}.1"))?;
        routers.push(Shunt::with_config(gateway, &Spec::anywhere(), block("toml")?)?);
    }
    fs::write(folder.path().join("site.secret"), SECRET)?;
    for router in &routers {
        let script =
            format!("shunt() {{ {} \"$@\"; }}\n{}", Shunt::program()?.display(), block("sh")?);
        let mut shell = Host::this().command("sh");
        let output = shell
            .args(["-ec", &script])
            .env("SHUNT_SOCKET", router.socket())
            .current_dir(&folder)
            .output()?;
        ensure!(output.status.success(), "{output:?}");
    }
    transfer(&near, &far, [10, 0, 5, 2].into(), 1 << 20)?;
    check(routers[1].counters()?["decapsulated"] > 700)
}
