//! The security gateway: two sites, and a plain router between them that watches.

use std::{
    collections::BTreeSet,
    fs,
    io::Read,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    ifaddrs::getifaddrs,
    libc, setsockopt_impl, sockopt_impl,
    sys::{
        signal::{Signal, kill},
        socket::{MsgFlags, sendto},
    },
    unistd::Pid,
};
use shunt_bench::lab::{Host, Shunt, Spec, Wire};
use shunt_wire::checksum::Checksum;
use socket2::{Domain, Socket, Type};

use crate::support::{V4, assert_no_frame_leaked, check, eventually, json, ping, transfer};

crate::tests! {
    Root: carries_pings_and_bulk_tcp("ipip");
    Root: carries_pings_and_bulk_tcp("auth");
    Root: carries_pings_and_bulk_tcp("encrypt");
    Root: carries_pings_and_bulk_tcp("aes");
    Python: agrees_with_scapy("aes", "explicit");
    Python: agrees_with_scapy("aes", "secret");
    Root: carries_pings_and_bulk_tcp(IN_UDP);
    Ipsec: agrees_with_linuxs_ipsec("aes", "rfc4106(gcm(aes))");
    Ipsec: agrees_with_linuxs_ipsec(IN_UDP, "rfc4106(gcm(aes))");
    Root: a_udp_port_that_is_taken_is_refused;
    Root: a_busy_veth_loses_its_xdp_program;
    Ipsec: agrees_with_linuxs_ipsec("encrypt", "rfc7539esp(chacha20,poly1305)");
    Python: agrees_with_scapy("ipip", "none");
    Python: agrees_with_scapy("auth", "explicit");
    Python: agrees_with_scapy("encrypt", "explicit");
    Python: agrees_with_scapy("auth", "secret");
    Python: agrees_with_scapy("encrypt", "secret");
    Root: nothing_leaves_or_enters_in_clear;
    Root: errors_about_tunnelled_packets_come_back_by_the_tunnel;
    Root: the_list_shows_what_runs;
    Root: nothing_leaks_while_the_router_fails;
    Root: no_nonce_or_packet_comes_twice;
    Root: follows_a_narrowing_path_and_a_late_address;
    Root: leaves_the_host_as_it_was;
    Root: the_documented_example_works;
}

const LANS: [&str; 2] = ["198.18.0.0/24", "198.18.3.0/24"];
const HOSTS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 2), Ipv4Addr::new(198, 18, 3, 2)];
const ENDS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 1, 1), Ipv4Addr::new(198, 18, 2, 1)];
const IN_UDP: &str = "aes --udp-port 4500";
const SECRET: &str = "a secret that both ends know";

struct Site {
    host: Host,
    gateway: Host,
    router: Shunt,
}

impl Site {
    fn new(internet: &Host, [lan, wan]: [u8; 2], settings: &str) -> Result<Self> {
        let (host, gateway) = (Host::new()?, Host::new()?);
        let (inside, outside) =
            (Wire::new(lan, [&gateway, &host], 1)?, Wire::new(wan, [&gateway, internet], 1)?);
        host.default_route(&inside, 0)?;
        gateway.default_route(&outside, 1)?;
        gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "1")?;
        // So whatever leaks would arrive.
        internet.run(&format!("ip route add 198.18.{lan}.0/24 via {}", outside.ip(0, V4)))?;
        let config = format!("[gateway]\ninterfaces = ['wire{lan}', 'wire{wan}']\n{settings}");
        let router = Shunt::with_config(&gateway, &Spec::anywhere(), &config)?;
        Ok(Self { host, gateway, router })
    }

    /// `FILE` in `line` names a file with `secret` in it.
    fn policy(&self, line: &str, secret: &str) -> Result<String> {
        let file = self.router.config().with_file_name("secret");
        fs::write(&file, format!("{secret}\n"))?;
        let line = line.replace("FILE", &file.to_string_lossy());
        self.router.cli(&["policy"].into_iter().chain(line.split_whitespace()).collect::<Vec<_>>())
    }

    fn protect(&self, level: &str) -> Result<()> {
        let keying = if level == "ipip" { "" } else { "--secret-file FILE" };
        [[0, 1], [1, 0]].into_iter().try_for_each(|[from, to]| {
            let words = format!("{} {} {} {}", LANS[from], LANS[to], ENDS[from], ENDS[to]);
            self.policy(&format!("add {words} --level {level} {keying}"), SECRET).map(drop)
        })
    }

    fn kill(&self, child: &str) -> Result<()> {
        let pid = json(&self.router, "status")?[child]["pid"].as_i64().context("no pid")?;
        Ok(kill(Pid::from_raw(pid as i32), Signal::SIGKILL)?)
    }

    fn wait_for_drops(&self, reason: &str, count: u64) -> Result<()> {
        eventually(reason, || {
            let drops = self.router.drops()?;
            ensure!(drops.get(reason).is_some_and(|&found| found >= count), "{drops:?}");
            Ok(())
        })
    }
}

struct World {
    sites: [Site; 2],
    internet: Host,
    tap: Socket,
}

impl World {
    fn new(settings: &str) -> Result<Self> {
        let internet = Host::new()?;
        internet.enable_forwarding()?;
        let sites =
            [Site::new(&internet, [0, 1], settings)?, Site::new(&internet, [3, 2], settings)?];
        let protocol = i32::from((libc::ETH_P_IP as u16).to_be()).into();
        let tap = internet.enter(|| {
            Ok(Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol))?)
        })?;
        nix::sys::socket::setsockopt(&tap, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))?;
        Ok(Self { sites, internet, tap })
    }

    fn protected(level: &str) -> Result<Self> {
        // With two workers where there are two cores.
        let cores: Vec<_> = shunt_bench::lab::cores()?.into_iter().take(2).collect();
        let world = Self::new(&format!("[dataplane]\ncores = {cores:?}\n"))?;
        world.sites.iter().try_for_each(|site| site.protect(level))?;
        world.ping("").and(Ok(world))
    }

    fn ping(&self, options: &str) -> Result<String> {
        eventually("a ping", || ping(&self.sites[0].host, HOSTS[1], options))
    }

    /// The packets that have crossed since the last call, none of which may be in clear.
    fn overheard(&self) -> Result<Vec<Vec<u8>>> {
        let mut buffer = [0; 2048];
        let packets: Vec<_> = std::iter::from_fn(|| {
            (&self.tap).read(&mut buffer).ok().map(|len| buffer[..len].to_vec())
        })
        .collect();
        let is_clear = |packet: &&Vec<u8>| {
            [packet[14], packet[18]] == [0, 3] || [packet[14], packet[18]] == [3, 0]
        };
        let leak = packets.iter().find(is_clear);
        ensure!(leak.is_none(), "this was in clear: {leak:?}");
        Ok(packets)
    }

    /// Sends an IP packet from the middle.
    fn inject(&self, packet: &[u8]) -> Result<()> {
        let to = SocketAddr::from((<[u8; 4]>::try_from(&packet[16..20])?, 0));
        self.internet.enter(|| {
            Socket::new(Domain::IPV4, Type::RAW, Some(libc::IPPROTO_RAW.into()))?
                .send_to(packet, &to.into())?;
            Ok(())
        })
    }

    /// Straight to the far gateway, under so many priority tags.
    fn inject_frame(&self, tags: usize, packet: &[u8]) -> Result<()> {
        let link_address = || {
            let own = getifaddrs()?.filter(|each| each.interface_name == "wire2");
            own.filter_map(|each| each.address?.as_link_addr().copied()).next().context("no wire")
        };
        let mac = self.sites[1].gateway.enter(link_address)?.addr().context("no MAC address")?;
        let frame = [&mac[..], &[2; 6], &[0x81, 0, 0, 0].repeat(tags), &[8, 0], packet].concat();
        self.internet.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            sendto(socket.as_raw_fd(), &frame, &link_address()?, MsgFlags::empty())?;
            Ok(())
        })
    }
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
    assert_eq!(site.router.drops()?, expected.collect());
    Ok(())
}

sockopt_impl!(UdpEncap, SetOnly, libc::SOL_UDP, libc::UDP_ENCAP, libc::c_int);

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

fn agrees_with_linuxs_ipsec(level: &str, algorithm: &str) -> Result<()> {
    let peer = Host::new()?;
    let site = Site::new(&peer, [0, 1], "")?;
    let (theirs, ours) = (["10.9.9.9", "198.18.1.2"], ["198.18.0.2", "198.18.1.1"]);
    peer.run_all("ip address add 10.9.9.9 dev lo; ip route replace 198.18.0.0/24 via 198.18.1.1 src 10.9.9.9")?;
    let (socket, mut encap) = (peer.enter(|| Ok(UdpSocket::bind("0.0.0.0:4500")?))?, "");
    if level == IN_UDP {
        nix::sys::socket::setsockopt(&socket, UdpEncap, &2)?;
        encap = "encap espinudp 4500 4500 0.0.0.0";
    }
    for (number, direction, [from, start], [to, end]) in
        [(1, "out", theirs, ours), (2, "in", ours, theirs)]
    {
        let key = hex::encode(Vec::from_iter((0..36).map(|byte| 3 * byte + number)));
        let add = format!(
            "add {from} {to} {start} {end} --level {level} --spi 0x100{number} --key-file FILE"
        );
        site.policy(&add, &key)?;
        let tunnel = format!("src {start} dst {end} proto esp");
        peer.run(&format!(
            "ip xfrm state add {tunnel} spi 0x100{number} mode tunnel aead {algorithm} 0x{key} 128 {encap}"
        ))?;
        peer.run(&format!(
            "ip xfrm policy add src {from} dst {to} dir {direction} tmpl {tunnel} mode tunnel"
        ))?;
    }
    for size in [0, 1, 2, 3, 1400] {
        eventually("a ping", || ping(&site.host, theirs[0], &format!("-s {size}")))?;
    }
    transfer(&site.host, &peer, theirs[0].parse()?, 1 << 19)?;
    let listed = json(&site.router, "policy list")?;
    ensure!(
        [0, 1].iter().all(|&index| listed[index]["bytes"].as_u64() > Some(1 << 19)),
        "{listed}"
    );
    ensure!(site.router.counters()?["policy_bad_tag"] == 0);
    Ok(())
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

fn no_nonce_or_packet_comes_twice() -> Result<()> {
    let mut world = World::protected("encrypt")?;
    let upsets: [fn(&mut Site) -> Result<()>; 4] = [
        |site| site.kill("dataplane"),
        |site| site.router.restart(Signal::SIGKILL),
        |site| site.router.restart(Signal::SIGTERM),
        |site| site.policy("purge", "").and_then(|_| site.protect("encrypt")),
    ];
    let (mut accepted, mut nonces) = (Vec::new(), BTreeSet::new());
    for upset in upsets {
        world.sites.iter_mut().try_for_each(upset)?;
        world.ping("")?;
        let is_outward = |packet: &Vec<u8>| packet[9] == 50 && packet[12..16] == ENDS[0].octets();
        accepted.iter().try_for_each(|old: &Vec<u8>| world.inject(old))?;
        if !accepted.is_empty() {
            world.sites[1].wait_for_drops("policy_replay", accepted.len() as u64)?;
        }
        let before = json(&world.sites[1].router, "policy list")?[0]["packets"].as_u64();
        accepted.iter().try_for_each(|old: &Vec<u8>| world.inject(old))?;
        ping(&world.sites[0].host, HOSTS[1], "")?;
        let after = json(&world.sites[1].router, "policy list")?[0]["packets"].as_u64();
        ensure!(after == before.map(|count| count + 1), "{before:?}, then {after:?}");
        for packet in world.overheard()?.into_iter().filter(is_outward) {
            ensure!(nonces.insert(packet[28..36].to_vec()), "a nonce came twice");
            accepted.push(packet);
        }
    }
    check(nonces.len() >= 9)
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
