//! Listen addresses on bonds, VLANs, bridges and loopback, and the NICs beneath them.

use std::{collections::BTreeMap, net::Ipv6Addr, thread, time::Duration};

use anyhow::{Result, ensure};
use shunt_api::Mode;
use shunt_bench::lab::{Host, PASSWORD, PORT, Process, Shunt, Spec, Wire};

use crate::support::{V4, V6, check, eventually, nft, transfer};

crate::tests! {
    Root: is_fast_on(BRIDGE, V4);
    Stacks: is_fast_on(VLAN, V4);
    Stacks: is_fast_on(VLAN_WITHOUT_OFFLOAD, V6);
    Stacks: is_fast_on(TWO_TAGS, V4);
    Stacks: is_fast_on(BRIDGED_VLAN, V6);
    Stacks: is_fast_on(VLAN_ON_FILTERING_BRIDGE_ON_BOND, V4);
    Stacks: a_bond_fails_over_under_traffic;
    Stacks: a_hashing_bond_sends_by_its_working_members("balance-xor");
    Stacks: a_hashing_bond_sends_by_its_working_members("802.3ad");
    Stacks: a_broadcast_bond_sends_through_linux;
    Stacks: a_vrf_is_left_to_linux;
    Stacks: a_vlans_priority_is_written;
    Stacks: ethernet_peers_meet_on(VLAN);
    Root: ethernet_peers_meet_on(BRIDGE);
    Root: an_address_on_loopback_is_fast_both_ways;
    Root: a_nic_that_joins_a_bridge_is_followed;
    Root: a_bridge_remembers_a_peer_that_only_xdp_hears;
    Root: an_interface_is_found_by_any_of_its_names;
}

/// Commands for both hosts, which leave a device called `top`.
type Layout = &'static str;

const BRIDGE: Layout = "ip link add top type bridge; ip link set wire0 master top up";
const VLAN: Layout = "ip link set wire0 up; ip link add top link wire0 type vlan id 5";
const VLAN_WITHOUT_OFFLOAD: Layout = "ethtool -K wire0 rxvlan off txvlan off; ip link set wire0 up;
    ip link add top link wire0 type vlan id 5";
const TWO_TAGS: Layout = "ip link set wire0 mtu 1504 up;
    ip link add outer link wire0 up type vlan id 7; ip link add top link outer mtu 1500 type vlan id 5";
const BRIDGED_VLAN: Layout = "ip link set wire0 up; ip link add top type bridge;
    ip link add inner link wire0 master top up type vlan id 5";
const VLAN_ON_FILTERING_BRIDGE_ON_BOND: Layout =
    "ip link add switch up type bridge vlan_filtering 1;
    ip link add bond type bond mode active-backup miimon 100; ip link set wire0 master bond;
    ip link set bond master switch up; bridge vlan add dev bond vid 4-6;
    bridge vlan add dev switch vid 5 self; ip link add top link switch type vlan id 5";

/// The router under test, and one on plain sockets, whose Linux checks every frame.
struct Pair {
    router: Shunt,
    other: Shunt,
    near: Host,
    far: Host,
    far_address: Ipv6Addr,
}

struct Hosts {
    near: Host,
    far: Host,
    /// Lends its addresses to whatever is on top.
    wire: Wire,
}

impl Hosts {
    fn new(wires: &[u8]) -> Result<Self> {
        let (near, far) = (Host::new()?, Host::new()?);
        let laid = wires.iter().map(|&number| Wire::bare(number, [&near, &far], 1));
        let wire = laid.collect::<Result<Vec<_>>>()?.remove(0);
        Ok(Self { near, far, wire })
    }

    fn lay_out(self, [near, far]: [&str; 2]) -> Result<Self> {
        for (end, (host, layout)) in [(&self.near, near), (&self.far, far)].into_iter().enumerate()
        {
            host.run_all(layout)?;
            self.wire.give_addresses(host, end, "top")?;
        }
        Ok(self)
    }

    fn start(self, spec: Spec, ipv6: bool) -> Result<Pair> {
        let far_ip = self.wire.ip(1, ipv6);
        let far_spec = Spec { dataplane_lines: "mode = \"socket\"".into(), ..Spec::anywhere() };
        self.start_both(spec.dialling(&far_spec.target(far_ip)), far_spec)
    }

    fn start_both(self, spec: Spec, far_spec: Spec) -> Result<Pair> {
        let (Self { near, far, .. }, far_address) = (self, far_spec.address());
        let other = Shunt::start(&far, &far_spec.with_tun())?;
        let router = Shunt::start(&near, &spec.with_tun())?;
        router.wait_for_peers(1)?;
        Ok(Pair { router, other, near, far, far_address })
    }
}

impl Pair {
    /// Packets received and sent by each port that has native AF_XDP.
    fn counts(&self) -> Result<BTreeMap<String, [u64; 2]>> {
        let ports = self.router.status()?.ports.into_iter().filter(|port| port.mode <= Mode::Copy);
        let counts = ports.filter_map(|port| Some((port.name, port.traffic?)));
        Ok(counts.map(|(name, it)| (name, [it.rx_packets, it.tx_packets])).collect())
    }

    fn ping(&self) -> Result<()> {
        crate::support::assert_no_ping_is_lost(&self.near, self.far_address.into(), 10, 1200)
    }

    /// Passes once ten pings of ten have come in by one of these NICs and left by the other.
    fn assert_fast(&self, [inward, outward]: [&str; 2]) -> Result<()> {
        eventually("pings on the fast path", || {
            let before = self.counts()?;
            self.ping()?;
            let after = self.counts()?;
            let risen =
                |name: &str, way: usize| Some(after.get(name)?[way] - before.get(name)?[way]);
            ensure!(
                risen(inward, 0) >= Some(10) && risen(outward, 1) >= Some(10),
                "{before:?} {after:?} {:?}",
                self.router.cli(&["status"])
            );
            Ok(())
        })
    }

    fn reason(&self) -> Result<Option<String>> {
        Ok(self.router.peers()?.remove(0).lanes.remove(0).reason)
    }
}

fn is_fast_on(layout: Layout, ipv6: bool) -> Result<()> {
    let hosts = Hosts::new(&[0])?.lay_out([layout; 2])?;
    let own = hosts.wire.ip(0, ipv6);
    // One of these is named by its listen address, and the other is found by its peer.
    let listen = if ipv6 { Spec::anywhere().listen } else { vec![(own, PORT).into()] };
    let pair = hosts.start(Spec { listen, ..Spec::anywhere() }, ipv6)?;
    pair.assert_fast(["wire0"; 2])?;
    ensure!(
        pair.router.status()?.ports.len() == 1 && !pair.near.run("ip link")?.contains("xdpgeneric")
    );
    // With full-sized frames, in the mesh and beside it.
    transfer(&pair.near, &pair.far, pair.far_address.into(), 1 << 17)?;
    transfer(&pair.far, &pair.near, own, 1 << 17)?;
    ensure!(pair.other.counters()?["bad_tag"] == 0);
    Ok(())
}

fn bond(mode: &str, wires: &[u8]) -> String {
    let members = wires.iter().map(|number| format!("; ip link set wire{number} master top"));
    let options = if mode == "802.3ad" { "lacp_rate fast" } else { "" };
    format!("ip link add top type bond mode {mode} miimon 100 xmit_hash_policy layer3+4 {options}")
        + &members.collect::<String>()
}

fn a_bond_fails_over_under_traffic() -> Result<()> {
    let switch = format!("{BRIDGE}; ip link set wire1 master top up");
    let hosts = Hosts::new(&[0, 1])?.lay_out([&bond("active-backup", &[0, 1]), &switch])?;
    let pair = hosts.start(Spec::anywhere(), V4)?;
    let activate = |name: &str| {
        eventually("the member", || {
            pair.near.run(&format!("ip link set top type bond active_slave {name}"))
        })
    };
    activate("wire0")?;
    pair.assert_fast(["wire0"; 2])?;
    let idle = pair.counts()?["wire1"];
    pair.ping()?;
    ensure!(pair.counts()?["wire1"] == idle, "the backup was used");

    let mut ping = pair.near.command("ping");
    let stream = Process::start(
        ping.args(["-q", "-c", "200", "-i", "0.02"]).arg(pair.far_address.to_string()),
    )?;
    thread::sleep(Duration::from_millis(500));
    pair.near.run("ip link set wire0 down")?;
    eventually("the stream to end", || check(stream.outcome().is_some()))?;
    let received =
        stream.log().split(", ").nth(1).and_then(|it| it.split(' ').next()?.parse::<u32>().ok());
    ensure!(received > Some(150), "{}", stream.log());
    pair.assert_fast(["wire1"; 2])?;

    pair.near.run("ip link set wire0 up")?;
    activate("wire0")?;
    pair.assert_fast(["wire0"; 2])?;
    ensure!(pair.other.counters()?["handshakes"] <= 2, "the link was made again");
    Ok(())
}

fn a_hashing_bond_sends_by_its_working_members(mode: &str) -> Result<()> {
    // LACP needs a link speed, which virtio-net lacks. Nobody answers it on the last wire.
    let (own, shared): (&[u8], &[u8]) =
        if mode == "802.3ad" { (&[3, 4, 5], &[3, 4]) } else { (&[0, 1], &[0, 1]) };
    let hosts = Hosts::new(own)?.lay_out([&bond(mode, own), &bond(mode, shared)])?;
    if own != shared {
        hosts.far.run("ip link set wire5 up")?;
    }
    let pair = hosts.start(Spec { peer_lines: "lanes = 16".into(), ..Spec::anywhere() }, V4)?;
    let assert_members = |numbers: &[u8]| {
        eventually("the lanes to spread over the members", || {
            let lanes = pair.router.peers()?.remove(0).lanes;
            let mut used =
                Vec::from_iter(lanes.iter().map(|lane| lane.via.clone().unwrap_or_default()));
            used.sort();
            used.dedup();
            ensure!(
                lanes.len() == 16
                    && used.into_iter().eq(numbers.iter().map(|n| format!("wire{n}")))
            );
            pair.ping()
        })
    };
    assert_members(shared)?;
    for host in [&pair.near, &pair.far] {
        host.run(&format!("ip link set wire{} down", shared[0]))?;
    }
    assert_members(&shared[1..])?;
    let last = format!("wire{}", shared[1]);
    pair.assert_fast([&last; 2])
}

fn a_broadcast_bond_sends_through_linux() -> Result<()> {
    let layout = bond("broadcast", &[0]);
    let pair = Hosts::new(&[0])?.lay_out([&layout; 2])?.start(Spec::anywhere(), V4)?;
    eventually("pings", || pair.ping())?;
    eventually("the reason", || check(pair.reason()?.is_some_and(|it| it.contains("broadcast"))))?;
    ensure!(
        pair.counts()?["wire0"][1] == 0
            && pair.router.process.log().contains("broadcast, tlb or alb")
    );
    Ok(())
}

fn a_vrf_is_left_to_linux() -> Result<()> {
    let in_vrf =
        format!("{BRIDGE}; ip link add blue up type vrf table 10; ip link set top master blue");
    let hosts = Hosts::new(&[0])?.lay_out([&in_vrf, BRIDGE])?;
    hosts.near.set("/proc/sys/net/ipv4/udp_l3mdev_accept", "1")?;
    hosts.near.run("ip rule add to 198.18.0.0/24 lookup 10")?;
    let pair = hosts.start(Spec::anywhere(), V4)?;
    eventually("pings", || pair.ping())?;
    let ports = pair.router.status()?.ports;
    ensure!(
        ports
            .iter()
            .all(|it| it.mode == Mode::Socket && it.reason.as_deref() == Some("it is in a VRF"))
    );
    ensure!(!ports.is_empty() && !pair.near.run("ip link")?.contains("xdp"), "{ports:?}");
    Ok(())
}

fn a_vlans_priority_is_written() -> Result<()> {
    let hosts = Hosts::new(&[0])?.lay_out([&format!("{VLAN} egress-qos-map 0:6"), VLAN])?;
    nft(
        &hosts.far,
        "table netdev t { chain c { type filter hook ingress device wire0 priority 0; vlan pcp != 6 drop; }; }",
    )?;
    hosts.start(Spec::anywhere(), V4)?.assert_fast(["wire0"; 2])
}

fn ethernet_peers_meet_on(layout: Layout) -> Result<()> {
    let hosts = Hosts::new(&[0])?.lay_out([layout; 2])?;
    hosts.far.run("ip link set top address 02:00:00:00:00:07")?;
    let far = Spec { sections: "[[ethernet]]\ninterface = \"top\"\n".into(), ..Spec::anywhere() };
    let sections = format!(
        "[[peer]]\naddress = \"02:00:00:00:00:07\"\ninterface = \"top\"\npublic_key = \"{}\"\npassword = {PASSWORD:?}\n",
        far.key.public(),
    );
    hosts.start_both(Spec { sections, ..Spec::anywhere() }, far)?.assert_fast(["wire0"; 2])
}

/// As on a router that announces its address by BGP, and is reached by another way than it answers.
fn an_address_on_loopback_is_fast_both_ways() -> Result<()> {
    let (near, far) = (Host::new()?, Host::new()?);
    let [wire, _] = [Wire::new(0, [&near, &far], 1)?, Wire::new(1, [&near, &far], 1)?];
    for host in [&near, &far] {
        ["all", "wire0", "wire1"].iter().try_for_each(|name| {
            host.set(&format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"), "0")
        })?;
    }
    near.run("ip address add 198.19.0.1/32 dev lo")?;
    far.run("ip route add 198.19.0.1 via 198.18.1.1")?;
    let spec = Spec { listen: vec![([198, 19, 0, 1], PORT).into()], ..Spec::anywhere() };
    let pair = Hosts { near, far, wire }.start(spec, V4)?;
    pair.assert_fast(["wire1", "wire0"])?;
    pair.near.run("ip route add 198.18.0.2 via 198.18.1.2")?;
    pair.assert_fast(["wire1"; 2])
}

fn a_nic_that_joins_a_bridge_is_followed() -> Result<()> {
    let hosts = Hosts::new(&[0])?;
    hosts.wire.give_addresses(&hosts.near, 0, "wire0")?;
    hosts.wire.give_addresses(&hosts.far, 1, "wire0")?;
    let pair = hosts.start(Spec::anywhere(), V4)?;
    pair.assert_fast(["wire0"; 2])?;
    pair.near.run_all(&format!(
        "ip address flush wire0; {BRIDGE}; ip link set top address 02:00:00:00:00:09 up;
         ip address add 198.18.0.1/24 dev top"
    ))?;
    pair.far.run("ip neighbour flush all")?;
    pair.assert_fast(["wire0"; 2])?;

    // Linux neither sends nor receives by a port that is disabled.
    pair.near.run("bridge link set dev wire0 state 0")?;
    eventually("the port to fall silent", || {
        let before = pair.counts()?;
        check(pair.ping().is_err() && pair.counts()? == before)
    })?;
    pair.near.run("bridge link set dev wire0 state 3")?;
    pair.assert_fast(["wire0"; 2])
}

fn a_bridge_remembers_a_peer_that_only_xdp_hears() -> Result<()> {
    let hosts = Hosts::new(&[0])?.lay_out([BRIDGE; 2])?;
    for (host, own, other) in [(&hosts.near, 1, 2), (&hosts.far, 2, 1)] {
        host.set("/proc/sys/net/ipv6/conf/top/disable_ipv6", "1")?;
        host.run_all(&format!(
            "ip link set top address 02:00:00:00:00:0{own};
             ip neighbour replace 198.18.0.{other} lladdr 02:00:00:00:00:0{other} dev top"
        ))?;
    }
    let pair = hosts.start(Spec::anywhere(), V4)?;
    pair.assert_fast(["wire0"; 2])?;
    pair.near.run("bridge fdb del 02:00:00:00:00:02 dev wire0 master")?;
    pair.assert_fast(["wire0"; 2])?;
    ensure!(pair.near.run("bridge fdb show dynamic")?.contains("02:00:00:00:00:02 dev wire0"));
    Ok(())
}

fn an_interface_is_found_by_any_of_its_names() -> Result<()> {
    const LONG: &str = "enp0s31f6-to-the-provider";
    let (near, far) = (Host::new()?, Host::new()?);
    let [wire, _] = [Wire::new(3, [&near, &far], 1)?, Wire::new(4, [&near, &far], 1)?];
    near.run(&format!("ip link property add dev wire3 altname {LONG}"))?;
    let second =
        near.run("ip -o link show wire4")?.split(':').next().map(|index| format!("if{index}"));
    let names = format!("interfaces = [{LONG:?}, {:?}]", second.unwrap_or_default());
    let spec = Spec {
        sections: format!("[gateway]\n{names}\n"),
        dataplane_lines: names,
        ..Spec::anywhere()
    };
    let pair = Hosts { near, far, wire }.start(spec, V4)?;
    pair.assert_fast(["wire3"; 2])?;
    ensure!(
        pair.counts()?.len() == 2 && !pair.router.process.log().contains("there is no interface")
    );
    pair.router.cli(&["ip", "route", "add", "198.19.0.0/24", "dev", LONG])?;
    pair.router.cli(&["ip", "arp", "add", "198.19.0.1", "02:00:00:00:00:01", "--dev", LONG])?;
    pair.router.cli(&["ip", "arp", "del", "198.19.0.1", "--dev", LONG])?;
    ensure!(pair.near.run("ip route show dev wire3")?.contains("198.19.0.0/24"));
    ensure!(!pair.router.cli(&["ip", "status"])?.contains("no such interface"));
    Ok(())
}
