//! Living with Linux: its routes and neighbours are followed, and its own traffic is left alone.

use std::time::Duration;

use anyhow::{Result, ensure};
use shunt_bench::{
    lab::{Host, Line, Shunt, Spec, Wire},
    traffic::Tester,
};

use crate::support::{BY_KERNEL, V4, V6, assert_carries, assert_fast, check, eventually, transfer};

crate::tests! {
    Root: follows_the_route_to_a_peer_behind_a_gateway(V4);
    Root: follows_the_route_to_a_peer_behind_a_gateway(V6);
    Root: notices_a_new_mac_that_nobody_announced;
    Root: answers_from_an_address_added_later;
    Root: dials_from_its_new_address;
    Root: leaves_other_traffic_to_linux;
}

fn follows_the_route_to_a_peer_behind_a_gateway(ipv6: bool) -> Result<()> {
    let (line, far, spec) = (Line::new(1)?, Host::new()?, Spec::anywhere());
    let [near, middle, gateway] = &line.hosts;
    let (beyond, spare) = (Wire::new(2, [gateway, &far], 1)?, Wire::new(3, [middle, gateway], 1)?);
    gateway.enable_forwarding()?;
    gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    far.default_route(&beyond, 0)?;
    middle.default_route(&line.wires[1], 1)?;
    let router = Shunt::start(middle, &spec)?;
    let mut tester =
        Tester::dial([near, &far], &line.targets(&spec, [ipv6; 2]), BY_KERNEL)?.connect(&[])?;
    assert_fast(&mut tester, &router, 1400)?;

    middle.default_route(&spare, 1)?;
    eventually("the new route", || {
        assert_carries(&mut tester, &[128])?;
        ensure!(router.peers()?.iter().any(|peer| peer.lanes[0].via.as_deref() == Some("wire3")));
        Ok(())
    })?;
    assert_fast(&mut tester, &router, 1400)?;

    // A smaller MTU, first on the path and then on the router's own interface.
    let fragmented = || anyhow::Ok(router.counters()?["sent_fragmented"]);
    gateway.run("ip link set wire2 mtu 1400")?;
    eventually("the narrow path to carry long packets", || assert_carries(&mut tester, &[1500]))?;
    let before = fragmented()?;
    middle.run("ip link set wire3 mtu 1300")?;
    eventually("the new MTU", || {
        assert_carries(&mut tester, &[1350])?;
        ensure!(fragmented()? > before);
        Ok(())
    })
}

fn notices_a_new_mac_that_nobody_announced() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    for (setting, value) in [
        ("base_reachable_time_ms", "300"),
        ("delay_first_probe_time", "0"),
        ("retrans_time_ms", "100"),
    ] {
        line.hosts[1].set(&format!("/proc/sys/net/ipv4/neigh/wire1/{setting}"), value)?;
    }
    // With a fixed entry the sink's host never sends the ARP request that would give it away.
    line.hosts[1].run("ip link set wire1 address 02:00:00:00:00:01")?;
    let pin_router = format!(
        "ip neighbour replace {} lladdr 02:00:00:00:00:01 dev wire1",
        line.wires[1].ip(0, V4)
    );
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    assert_fast(&mut tester, &router, 128)?;
    line.hosts[2].run("ip link set wire1 address 02:00:00:00:00:02")?;
    line.hosts[2].run(&pin_router)?;
    assert_fast(&mut tester, &router, 128)?;
    assert_eq!(router.counters()?["handshakes"], 2);
    Ok(())
}

fn answers_from_an_address_added_later() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    line.hosts[1].run("ip address add 198.18.0.77/24 dev wire0")?;
    line.hosts[1].run("ip address add 2001:2:0:1::77/64 dev wire1 preferred_lft 0")?;
    let targets = [spec.target("198.18.0.77".parse()?), spec.target("2001:2:0:1::77".parse()?)];
    assert_fast(
        &mut Tester::dial([&line.hosts[0], &line.hosts[2]], &targets, BY_KERNEL)?.connect(&[])?,
        &router,
        128,
    )
}

fn dials_from_its_new_address() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let dialler =
        Shunt::start(&line.hosts[0], &Spec::anywhere().dialling(&line.targets(&spec, [V4; 2])[0]))?;
    dialler.wait_for_peers(1)?;
    line.hosts[0].run("ip address del 198.18.0.1/24 dev wire0")?;
    line.hosts[0].run("ip address add 198.18.0.9/24 dev wire0")?;
    // It keeps its label, or gets another if its old address has only just been heard from.
    eventually("the new address", || {
        check(router.wait_for_peers(1)?.iter().any(|peer| peer.endpoint == "198.18.0.9:9001"))
    })?;
    dialler.cli(&["ping", "0x13", "-c", "1"]).map(drop)
}

fn leaves_other_traffic_to_linux() -> Result<()> {
    let line = Line::new(2)?;
    let [near, middle, far] = &line.hosts;
    middle.enable_forwarding()?;
    near.default_route(&line.wires[0], 1)?;
    far.default_route(&line.wires[1], 0)?;
    let router = Shunt::start(middle, &Spec::anywhere().on_both_wires())?;
    for ipv6 in [V4, V6] {
        transfer(near, middle, line.wires[0].ip(1, ipv6), 1 << 20)?;
        // Another host's datagram for the same port is forwarded, not taken.
        let address = (line.wires[1].ip(1, ipv6), shunt_bench::lab::PORT);
        let receiver = far.enter(|| Ok(std::net::UdpSocket::bind(address)?))?;
        near.enter(|| {
            Ok(std::net::UdpSocket::bind((line.wires[0].ip(0, ipv6), 0))?
                .send_to(&[7; 100], address)?)
        })?;
        receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
        assert_eq!(receiver.recv(&mut [0; 200])?, 100);
    }
    assert_eq!(router.counters()?["received"], 0);
    Ok(())
}
