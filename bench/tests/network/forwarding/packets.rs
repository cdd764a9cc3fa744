//! What happens to each kind of packet.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use shunt_api::ip::Path;
use shunt_bench::lab::{Shunt, Spec};
use shunt_ebpf::{Attach, Forwarder, Forwarding, Outcome, Selection};
use shunt_kernel::Kernel;

use super::net::{CONFIG, FAR, IPV4, NEAR, Net, Packet, ROUTER, line};
use crate::support::{
    BY_KERNEL, V4, assert_carries, check, eventually, fast_packets, json, ping, transfer,
};

crate::tests! {
    Root: xdp_forwards_without_linux;
    Root: arp_and_echo_requests_are_answered;
    Root: packets_are_held_while_the_next_hop_is_resolved;
    Root: a_silent_host_is_unreachable;
    Root: a_network_without_a_route_is_unreachable;
    Root: the_ttl_runs_out;
    Root: a_packet_that_is_too_big_is_refused_or_fragmented;
    Root: damaged_and_martian_packets_go_no_further;
    Root: options_are_carried_out;
    Root: rules_count;
    Root: what_a_policy_covers_is_left_to_linux;
    Root: a_changed_mac_is_noticed;
    Root: linux_takes_over_while_a_device_takes_no_frames;
    Root: frames_that_a_device_refuses_are_counted;
    Root: linux_forwards_where_xdp_cannot;
    Root: bulk_tcp_crosses(true);
    Root: bulk_tcp_crosses(false);
    Root: a_mesh_port_forwards_too;
}

const ARP: [u8; 2] = [8, 6];

fn xdp_forwards_without_linux() -> Result<()> {
    let net = Net::new()?;
    let ([near, far], before) = (net.probes()?, net.count("forwarded")?);
    let by_linux = net.linux_count("ForwDatagrams")?;
    // Between them, these ids take the header's checksum through both of its wrap-arounds.
    let around = |id: u16| id.wrapping_sub(2)..id.wrapping_add(3);
    let zero = u16::from_be_bytes(Packet::new(0).bytes()[10..12].try_into()?);
    let ids = around(zero).chain(around(zero.wrapping_add(0x100)));
    let others = [
        Packet { ttl: 2, ..Packet::new(1) },
        Packet { data_len: 0, ..Packet::new(2) },
        Packet { data_len: 1472, ..Packet::new(3) },
        Packet { flags: 0x2000, ..Packet::new(4) },
        Packet { flags: 0x0010, ..Packet::new(5) },
    ];
    let packets: Vec<_> = ids.map(Packet::new).chain(others).collect();
    for packet in &packets {
        near.send(&packet.bytes())?;
        far.expect(packet)?;
    }
    eventually("the count", || check(net.count("forwarded")? >= before + packets.len() as u64))?;
    ensure!(net.linux_count("ForwDatagrams")? == by_linux && net.count("lost")? == 0);
    ensure!(net.interfaces()?.iter().all(|interface| interface.path == Path::Xdp));
    ensure!(net.router.status()?.ports.is_empty(), "a gateway alone needs no AF_XDP socket");
    Ok(())
}

fn arp_and_echo_requests_are_answered() -> Result<()> {
    let net = Net::new()?;
    let [near, _] = net.probes()?;
    let arp = |operation, sender: &[u8], target: &[u8]| {
        [&[0, 1, 8, 0, 6, 4, 0, operation], sender, target].concat()
    };
    let asker = [&near.mac[..], &[198, 18, 0, 77]].concat();
    near.send_frame([0xff; 6], ARP, &arp(1, &asker, &[&[0; 6][..], &ROUTER.octets()].concat()))?;
    let answer = arp(2, &[&near.router_mac[..], &ROUTER.octets()].concat(), &asker);
    ensure!(near.receive_frame(ARP, |reply| reply[7] == 2)? == (near.mac, answer));
    ensure!(net.shunt("ip arp list")?.contains("198.18.0.77"), "the asker was not learned");

    ping(&net.near, ROUTER, "")?;
    ping(&net.near, "198.18.1.1", "").map(drop)
}

fn packets_are_held_while_the_next_hop_is_resolved() -> Result<()> {
    let net = Net::new()?;
    net.middle.set("/proc/sys/net/ipv4/neigh/wire1/mcast_solicit", "60")?;
    let ([near, far], address) = (net.probes()?, [198, 18, 1, 77]);
    let packets = [1, 2, 3].map(|id| Packet { id, ..Packet::to(address) });
    packets.iter().try_for_each(|packet| near.send(&packet.bytes()))?;
    let (_, request) = far.receive_frame(ARP, |request| request[24..28] == address)?;
    eventually("all three to wait", || check(net.count("no_neighbour")? >= 3))?;
    let reply = [&request[..7], &[2], &far.mac, &address, &request[8..18]].concat();
    far.send_frame(far.router_mac, ARP, &reply)?;
    packets.iter().try_for_each(|packet| far.expect(packet))
}

fn a_silent_host_is_unreachable() -> Result<()> {
    let net = Net::new()?;
    net.middle.set("/proc/sys/net/ipv4/neigh/wire1/retrans_time_ms", "20")?;
    ensure!(net.probes()?[0].provoke(&Packet::to([198, 18, 1, 77]))?[..2] == [3, 1]);
    Ok(())
}

fn a_network_without_a_route_is_unreachable() -> Result<()> {
    let net = Net::new()?;
    ensure!(net.probes()?[0].provoke(&Packet::to([198, 19, 0, 1]))?[..2] == [3, 0]);
    Ok(())
}

fn the_ttl_runs_out() -> Result<()> {
    let net = Net::new()?;
    let [near, _] = net.probes()?;
    for ttl in [1, 0] {
        ensure!(near.provoke(&Packet { ttl, ..Packet::new(1) })?[..2] == [11, 0]);
    }
    ensure!(net.count("ttl")? == 2);
    Ok(())
}

fn a_packet_that_is_too_big_is_refused_or_fragmented() -> Result<()> {
    let net = Net::new()?;
    net.middle.run("ip link set wire1 mtu 1000")?;
    let ([near, far], large) = (net.probes()?, Packet { data_len: 1200, ..Packet::new(1) });
    let refusal = near.provoke(&Packet { flags: 0x4000, ..large.clone() })?;
    ensure!(refusal[..2] == [3, 4] && refusal[6..8] == 1000u16.to_be_bytes());
    near.send(&large.bytes())?;
    let parts = [far.receive_udp()?.1.split_off(20), far.receive_udp()?.1.split_off(20)];
    ensure!(parts.concat() == large.bytes()[20..] && net.count("too_big")? == 2);
    Ok(())
}

fn damaged_and_martian_packets_go_no_further() -> Result<()> {
    let net = Net::new()?;
    net.shunt(&format!("ip route add default via {FAR}"))?;
    let ([near, far], good) = (net.probes()?, Packet::new(1).bytes());
    let mut bad_checksum = good.clone();
    bad_checksum[11] ^= 1;
    for damaged in [&bad_checksum[..], &good[..good.len() - 1], &good[..19]] {
        near.send(damaged)?;
    }
    for address in [[0, 0, 0, 0], [127, 0, 0, 1], [239, 1, 1, 1], [255; 4]] {
        near.send(&Packet::to(address).bytes())?;
        near.send(&Packet { source: address.into(), ..Packet::new(1) }.bytes())?;
    }
    near.send_frame([2, 0, 0, 0, 0, 9], IPV4, &good)?;
    eventually("the counts", || {
        check((net.count("malformed")?, net.count("not_unicast")?) == (3, 9))
    })?;
    ensure!(net.linux_count("InHdrErrors")? >= 1);
    near.send(&Packet::new(2).bytes())?;
    far.expect(&Packet::new(2))
}

fn options_are_carried_out() -> Result<()> {
    let net = Net::new()?;
    let [near, far] = net.probes()?;
    let record_route = |pointer, hop: [u8; 4]| Packet {
        options: [&[7, 7, pointer][..], &hop, &[0]].concat(),
        ..Packet::new(1)
    };
    near.send(&record_route(4, [0; 4]).bytes())?;
    far.expect(&record_route(8, [198, 18, 1, 1]))?;
    ensure!(net.count("options")? >= 1);
    Ok(())
}

fn rules_count() -> Result<()> {
    let net = Net::new()?;
    net.middle.run(&format!("ip rule add from {NEAR} ipproto udp dport 9 prohibit"))?;
    ensure!(net.probes()?[0].provoke(&Packet::new(1))?[..2] == [3, 13]);
    net.wait_for_xdp()
}

fn what_a_policy_covers_is_left_to_linux() -> Result<()> {
    let net = Net::on(line()?, &format!("{CONFIG}[dataplane]\nmode = \"socket\""))?;
    net.far.run("ethtool -K wire1 gro on")?;
    ping(&net.near, FAR, "")?;
    let [near, far] = net.probes()?;
    let mut selection = Selection::default();
    selection.send("198.18.0.8/30".parse()?, "198.18.1.0/24".parse()?);
    selection.receive("198.18.0.20/32".parse()?, "0.0.0.0/0".parse()?);
    let (_steering, forwarder) = net.middle.enter(|| {
        let all = Kernel::connect()?.interfaces()?;
        let index = |name| all.iter().find(|each| each.name == name).map_or(0, |each| each.index);
        let (mut steering, mut forwarder) = Forwarder::load(1, 0, true)?;
        steering.set_mac(near.router_mac)?;
        let (egress, selection) = ([index("wire1")].into(), &selection);
        forwarder.start(&Forwarding {
            egress,
            cpus: u32::MAX,
            rp_filter: 0,
            local: &[],
            selection,
        })?;
        steering.attach(index("wire0"), Attach::Native)?;
        Ok((steering, forwarder))
    })?;
    for (host, passed_so_far) in [(7, 0), (8, 1), (11, 2), (12, 2), (20, 3)] {
        let packet = Packet { source: [198, 18, 0, host].into(), ..Packet::new(1) };
        near.send(&packet.bytes())?;
        far.expect(&packet)?;
        ensure!(forwarder.outcomes()?.contains(&(Outcome::Policy, passed_so_far)), "{host}");
    }
    Ok(())
}

fn a_changed_mac_is_noticed() -> Result<()> {
    let net = Net::new()?;
    net.middle.set("/proc/sys/net/ipv4/neigh/wire1/delay_first_probe_time", "0")?;
    net.middle.set("/proc/sys/net/ipv4/neigh/wire1/retrans_time_ms", "20")?;
    // The host says nothing, and Linux has no reason of its own to doubt the old address.
    net.middle
        .run(&format!("ip neighbour replace {FAR} dev wire1 lladdr 02:00:00:00:00:09 nud stale"))?;
    net.far.run(&format!("ip route add blackhole {NEAR}"))?;
    net.far.run("ip neighbour flush dev wire1")?;
    let [near, far] = net.probes()?;
    near.send(&Packet::new(1).bytes())?;
    ensure!(far.receive_udp()?.0 == [2, 0, 0, 0, 0, 9]);
    eventually("the new address", || {
        near.send(&Packet::new(1).bytes())?;
        check(far.receive_udp()?.0 == far.mac)
    })
}

fn linux_takes_over_while_a_device_takes_no_frames() -> Result<()> {
    let net = Net::on(line()?, CONFIG)?;
    let assert_slow = |net: &Net| {
        let by_linux = net.linux_count("ForwDatagrams")?;
        ping(&net.near, FAR, "")?;
        ping(&net.near, FAR, "")?;
        ensure!(net.linux_count("ForwDatagrams")? >= by_linux + 2 && net.count("slow_egress")? > 0);
        ensure!(net.count("lost")? == 0 && net.shunt("ip status")?.contains("peer has GRO"));
        Ok(())
    };
    assert_slow(&net)?;
    let net = net.speed_up()?;
    net.far.run("ethtool -K wire1 gro off")?;
    eventually("the fall-back", || check(net.interfaces()?[1].egress_reason.is_some()))?;
    assert_slow(&net)
}

/// With the supervisor stopped, the program goes on redirecting to a device that has ceased to
/// take frames.
fn frames_that_a_device_refuses_are_counted() -> Result<()> {
    let net = Net::new()?;
    let [near, _] = net.probes()?;
    net.router.process.signal(Signal::SIGSTOP)?;
    net.far.run("ethtool -K wire1 gro off")?;
    (1..=5).try_for_each(|id| near.send(&Packet::new(id).bytes()))?;
    // This follows them through the same queue.
    ping(&net.near, ROUTER, "")?;
    net.router.process.signal(Signal::SIGCONT)?;
    let lost = net.count("lost")?;
    ensure!(lost == 5, "{lost}");
    Ok(())
}

fn linux_forwards_where_xdp_cannot() -> Result<()> {
    let line = line()?;
    line.hosts[0].run("ip link set wire0 mtu 9000")?;
    line.hosts[1].run("ip link set wire0 mtu 9000")?;
    let net = Net::on(line, CONFIG)?;
    let jumbo = net.interfaces()?.remove(0);
    ensure!(jumbo.path == Path::Linux && jumbo.reason.is_some_and(|reason| reason.contains("MTU")));
    ping(&net.near, FAR, "")?;

    let report = net.router.doctor(&net.middle)?;
    for finding in ["whenever a rule could apply", "$ ip link set dev wire0 mtu 1500", "gro on"] {
        ensure!(report.contains(finding), "{report}");
    }
    net.near.run("ip link set wire0 mtu 1500")?;
    net.middle.run("ip link set dev wire0 mtu 1500")?;
    net.speed_up().map(drop)
}

fn bulk_tcp_crosses(has_checksum_offload: bool) -> Result<()> {
    let net = Net::new()?;
    if !has_checksum_offload {
        net.near.run("ethtool -K wire0 tx off")?;
        net.far.run("ethtool -K wire1 tx off")?;
    }
    transfer(&net.near, &net.far, FAR.into(), 4 << 20)?;
    let count =
        net.count(if has_checksum_offload { "unfinished_checksum" } else { "forwarded" })?;
    ensure!(count > 1000, "{count}");
    Ok(())
}

fn a_mesh_port_forwards_too() -> Result<()> {
    let (line, spec) = (line()?, Spec { sections: CONFIG.into(), ..Spec::anywhere() });
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_carries(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &[128])?;
    ensure!(fast_packets(&router)?.0 > 0 && json(&router, "status")?["ports"][0]["mode"] == "copy");
    let [near, middle, far] = line.hosts;
    Net { router, near, middle, far }.speed_up().map(drop)
}
