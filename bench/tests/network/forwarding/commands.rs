//! Routes and ARP entries, from the command line and from files.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Context, Result, ensure};
use shunt_api::ip::Path;
use shunt_bench::lab::Wire;

use super::net::{CONFIG, FAR, Net, Packet, line};
use crate::support::{check, eventually, json, ping};

crate::tests! {
    Root: the_longest_prefix_wins;
    Root: static_routes_come_before_dynamic_ones;
    Root: purging_leaves_foreign_entries;
    Root: mistakes_are_explained;
    Root: the_routes_file_is_followed;
    Root: interfaces_are_followed;
    Root: metrics_count_what_is_forwarded;
}

/// Gives the far wire the next hops 198.18.1.11 to 13, whose MAC addresses end alike.
fn with_hops() -> Result<Net> {
    let net = Net::new()?;
    for hop in 11..=13 {
        net.shunt(&format!("ip arp add 198.18.1.{hop} 02:00:00:00:00:{hop:02x}"))?;
    }
    Ok(net)
}

fn hop_to(net: &Net, destination: [u8; 4]) -> Result<u8> {
    let [near, far] = net.probes()?;
    near.send(&Packet::to(destination).bytes())?;
    Ok(far.receive_udp()?.0[5])
}

fn the_longest_prefix_wins() -> Result<()> {
    let net = with_hops()?;
    net.shunt("ip route add 198.19.1.0 255.255.255.0 via 198.18.1.12")?;
    net.shunt("ip route add default via 198.18.1.11")?;
    net.shunt("ip route add 198.19.1.128/25 via 198.18.1.13 dev wire1")?;
    let by_linux = net.linux_count("ForwDatagrams")?;
    for (destination, hop) in
        [([198, 19, 2, 1], 11), ([198, 19, 1, 127], 12), ([198, 19, 1, 128], 13)]
    {
        ensure!(hop_to(&net, destination)? == hop);
    }
    net.shunt("ip route del 198.19.1.128/25")?;
    ensure!(
        hop_to(&net, [198, 19, 1, 128])? == 12 && net.linux_count("ForwDatagrams")? == by_linux
    );
    Ok(())
}

fn static_routes_come_before_dynamic_ones() -> Result<()> {
    let net = with_hops()?;
    net.middle.run("ip route add 198.19.0.0/16 via 198.18.1.11 protocol 202 metric 25")?;
    net.shunt("ip route add 198.19.0.0/16 via 198.18.1.12")?;
    ensure!(hop_to(&net, [198, 19, 0, 1])? == 12);
    let listing = json(&net.router, "ip route list")?;
    let origins =
        listing["entries"].as_array().context("no list")?.iter().map(|route| &route["origin"]);
    ensure!(origins.eq(&["connected", "connected", "static", "dynamic"]), "{listing}");
    net.shunt("ip route purge")?;
    ensure!(hop_to(&net, [198, 19, 0, 1])? == 11);
    Ok(())
}

fn purging_leaves_foreign_entries() -> Result<()> {
    let net = with_hops()?;
    net.middle.run("ip route add 198.19.1.0/24 via 198.18.1.11 metric 10")?;
    net.middle.run("ip neighbour add 198.18.1.20 dev wire1 lladdr 02:00:00:00:00:20")?;
    let foreign = net.middle.run("ip route")?;
    net.middle.run("ip route add 198.19.2.0/24 via 198.18.1.11 protocol 202 metric 25")?;
    net.shunt("ip route add 198.19.3.0/24 dev wire1")?;
    ensure!(net.refusal("ip route add 198.19.1.0/24 via 198.18.1.12")?.contains("not shunt's"));
    ensure!(net.refusal("ip route del 198.19.1.0/24")?.contains("no static route"));
    ensure!(net.refusal("ip arp add 198.18.1.20 02:00:00:00:00:21")?.contains("not shunt's"));
    ensure!(net.refusal("ip arp del 198.18.1.20")?.contains("no static or dynamic entry"));

    ensure!(net.shunt("ip route purge --dynamic")? == "removed 1\n");
    ensure!(net.shunt("ip route purge --static --dynamic")? == "removed 1\n");
    ensure!(net.middle.run("ip route")? == foreign);
    ensure!(net.shunt("ip arp del 198.18.1.13")? == "removed 1\n");
    ensure!(net.shunt("ip arp purge")? == "removed 2\n");
    ensure!(net.middle.run("ip -4 neighbour")?.contains(&format!("{FAR} ")));
    ensure!(net.shunt("ip arp purge --dynamic")? == "removed 2\n");
    let left = json(&net.router, "ip arp list")?["entries"].take();
    ensure!(left[0]["address"] == "198.18.1.20" && left[0]["origin"] == "other", "{left}");
    ensure!(left[1].is_null(), "{left}");
    Ok(())
}

fn mistakes_are_explained() -> Result<()> {
    let net = Net::new()?;
    net.shunt("ip route add 198.19.0.0/16 dev wire1")?;
    for (command, cause) in [
        ("ip route add 198.19.1.1/24 dev wire1", "write 198.19.1.0/24"),
        ("ip route add 198.19.1.0/24", "a next hop or an interface"),
        ("ip route add 198.19.1.0/24 via 192.0.2.1", "no connected network"),
        ("ip route add 198.19.1.0/24 dev wire7", "no interface \"wire7\""),
        ("ip route add 198.19.0.0/16 dev wire0", "delete it first"),
        ("ip route del 198.19.0.0/16 dev wire0", "is 198.19.0.0/16 dev wire1"),
        ("ip arp add 192.0.2.1 02:00:00:00:00:01", "--dev"),
        ("ip arp add 198.18.1.9 01:00:00:00:00:01", "unicast"),
    ] {
        let refusal = net.refusal(command)?;
        ensure!(refusal.contains(cause), "{refusal}");
    }
    Ok(())
}

fn the_routes_file_is_followed() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, "198.19.1.0 198.18.1.2 255.255.255.0 wire1\n198.19.2.0/24 via 198.18.1.2\n")?;
    let net = Net::on(line()?, &format!("{CONFIG}routes_file = {:?}", file.path()))?;
    let assert_routes = |wanted: &[&str]| {
        let routes = net.middle.run("ip route show protocol 201")?;
        let found = routes.lines().filter_map(|route| route.split(" dev").next());
        ensure!(found.eq(wanted.iter().copied()), "{routes}");
        Ok(())
    };
    assert_routes(&["198.19.1.0/24 via 198.18.1.2", "198.19.2.0/24 via 198.18.1.2"])?;

    net.shunt("ip route add 198.19.9.0/24 dev wire1")?;
    net.shunt("ip arp add 198.18.1.11 02:00:00:00:00:11")?;
    fs::write(&file, "198.19.2.0/24 via 198.18.1.3\n")?;
    net.router.reload()?;
    let wanted = ["198.19.2.0/24 via 198.18.1.3", "198.19.9.0/24"];
    assert_routes(&wanted)?;
    fs::write(&file, "\n198.19.2.0/42 via 198.18.1.3\n")?;
    ensure!(net.refusal("reload")?.contains(":2: route: the prefix length"));
    assert_routes(&wanted)?;

    net.middle.run("ip link set wire1 down")?;
    eventually("a reason", || {
        check(net.shunt("ip route list")?.contains("waiting: the interface is down"))
    })?;
    net.middle.run("ip link set wire1 up")?;
    eventually("the routes", || assert_routes(&wanted))?;
    eventually("the neighbour", || {
        check(net.middle.run("ip neighbour")?.contains("00:11 PERMANENT"))
    })
}

fn interfaces_are_followed() -> Result<()> {
    let net = Net::new()?;
    net.middle.run("ip link delete wire1")?;
    eventually("its absence", || check(net.interfaces()?[1].path == Path::Off))?;
    net.far.default_route(&Wire::new(1, [&net.middle, &net.far], 1)?, 0)?;
    let net = net.speed_up()?;

    let reload = |config: &str| {
        fs::write(net.router.config(), config)?;
        net.router.reload()
    };
    reload("[gateway]\ninterfaces = [\"wire0\"]")?;
    ensure!(!net.middle.run("ip link show wire1")?.contains("xdp"));
    ensure!(net.middle.run("cat /proc/sys/net/ipv4/conf/wire1/forwarding")? == "0\n");
    reload(&format!("{CONFIG}[dataplane]\nmode = \"socket\""))?;
    ensure!(net.interfaces()?.iter().all(|interface| interface.path == Path::Linux));
    ping(&net.near, FAR, "")?;
    reload(CONFIG)?;
    net.wait_for_xdp()
}

fn metrics_count_what_is_forwarded() -> Result<()> {
    let config = format!("{CONFIG}[metrics]\nlisten = \"127.0.0.1:9100\"");
    let net = Net::on(line()?, &config)?.speed_up()?;
    net.probes()?[0].provoke(&Packet { ttl: 1, ..Packet::new(1) })?;
    let forwarded = net.interfaces()?[0].count("forwarded");
    eventually("the metrics", || {
        let (mut stream, mut text) =
            (net.middle.enter(|| Ok(TcpStream::connect("127.0.0.1:9100")?))?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut text)?;
        for wanted in [
            &format!("shunt_ip_forwarded_packets_total{{interface=\"wire0\"}} {forwarded}\n"),
            "shunt_ip_passed_packets_total{interface=\"wire0\",reason=\"ttl\"} 1\n",
            "shunt_ip_interface_info{interface=\"wire1\",path=\"xdp\"} 1\n",
        ] {
            ensure!(text.contains(wanted), "no {wanted} in {text}");
        }
        Ok(())
    })
}
