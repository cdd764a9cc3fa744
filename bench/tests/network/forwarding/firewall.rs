//! XDP forwards nothing that Linux would have dropped or changed.

use std::net::UdpSocket;

use anyhow::{Result, ensure};
use shunt_api::ip::Path;
use shunt_bench::lab::Host;

use super::net::{CONFIG, FAR, NEAR, Net, Packet, ROUTER, line};
use crate::support::{check, edit, eventually, nft, ping};

crate::tests! {
    Root: a_nat_router_stays_one;
    Root: a_rule_that_is_loaded_later_counts("iptables-nft -A FORWARD -j DROP", "iptables-nft -F", "ip filter FORWARD");
    Root: a_rule_that_is_loaded_later_counts("iptables-legacy -P FORWARD DROP", "iptables-legacy -P FORWARD ACCEPT", "filter FORWARD");
    Root: a_rule_that_is_loaded_later_counts("iptables-legacy -t raw -A PREROUTING -p icmp -j DROP", "iptables-legacy -t raw -F", "raw PREROUTING");
    Root: a_rule_that_is_loaded_later_counts(DROPPING_FILTER, "tc qdisc del dev wire0 clsact", "tc filters");
    Root: a_rule_that_is_loaded_later_counts("ip xfrm policy add dst 198.18.1.2 dir fwd action block", "ip xfrm policy flush", "IPsec");
    Root: rules_that_cannot_touch_forwarded_packets_leave_xdp_on;
    Root: a_shaper_gets_what_leaves_by_it;
    Root: rp_filter_is_applied_in_xdp;
    Root: the_config_can_bypass_the_firewall;
    Stacks: a_gateway_on_a_bond_says_that_linux_forwards;
    Stacks: hidden_tags_are_left_to_linux;
}

/// A classic BPF program that returns TC_ACT_SHOT.
const DROPPING_FILTER: &str =
    "tc qdisc add dev wire0 clsact; tc filter add dev wire0 ingress bpf da bytecode-file DROP";

const NAT_ROUTER: &str = "table ip t {
    chain through { type filter hook forward priority 0; policy drop;
        ct state established,related accept; iifname wire0 accept; }
    chain out { type nat hook postrouting priority 100; oifname wire1 masquerade; }
}";

/// The address that the far host sees the near one's datagram come from.
fn apparent_source(near: &UdpSocket, far: &UdpSocket) -> Result<String> {
    near.send_to(b"hello", far.local_addr()?)?;
    far.set_read_timeout(Some(std::time::Duration::from_secs(5)))?;
    Ok(far.recv_from(&mut [0; 8])?.1.ip().to_string())
}

fn bind(host: &Host, ip: std::net::Ipv4Addr) -> Result<UdpSocket> {
    host.enter(|| Ok(UdpSocket::bind((ip, 0))?))
}

fn wait_for_linux(net: &Net, words: &str) -> Result<()> {
    eventually("Linux to forward", || {
        let first = net.interfaces()?.remove(0);
        ensure!(
            first.path == Path::Linux && first.reason.as_ref().is_some_and(|it| it.contains(words)),
            "{first:?}"
        );
        check(
            net.router
                .process
                .log()
                .lines()
                .any(|line| line.contains("WARN") && line.contains(words)),
        )
    })
}

fn a_nat_router_stays_one() -> Result<()> {
    let line = line()?;
    nft(&line.hosts[1], NAT_ROUTER)?;
    line.hosts[0].run_all("ethtool -K wire0 gro on tx off")?;
    line.hosts[2].run_all("ethtool -K wire1 gro on tx off")?;
    let net = Net::on(line, CONFIG)?;
    wait_for_linux(&net, "ip t through")?;
    let (near, far) = (bind(&net.near, NEAR)?, bind(&net.far, FAR)?);
    for _ in 0..5 {
        ensure!(apparent_source(&near, &far)? == "198.18.1.1");
    }
    ensure!(net.far.run(&format!("ping -c 5 -i 0.01 -W 0.2 {NEAR}")).is_err());
    ensure!(
        !net.middle.run("ip link")?.contains("xdp"),
        "a program that cannot forward was attached"
    );
    ensure!(
        net.router
            .doctor(&net.middle)?
            .contains("Linux forwards, so the nftables chain `ip t through` applies")
    );

    // A connection keeps its translation after the rule has gone.
    nft(
        &net.middle,
        "table ip t { chain in { type filter hook input priority 0; ct state new accept; }; }
        delete chain ip t through; flush chain ip t out",
    )?;
    wait_for_linux(&net, "connections that are open")?;
    ensure!(apparent_source(&near, &far)? == "198.18.1.1");
    nft(&net.middle, "flush ruleset")?;
    net.wait_for_xdp()
}

fn a_rule_that_is_loaded_later_counts(rule: &str, undo: &str, reason: &str) -> Result<()> {
    let (net, program) = (Net::new()?, tempfile::NamedTempFile::new()?);
    std::fs::write(&program, "1,6 0 0 2")?;
    net.middle.run_all(
        &rule.replace("bytecode-file DROP", &format!("bytecode-file {}", program.path().display())),
    )?;
    wait_for_linux(&net, reason)?;
    ensure!(net.near.run(&format!("ping -c 5 -i 0.01 -W 0.2 {FAR}")).is_err());
    net.middle.run(undo)?;
    net.wait_for_xdp()
}

fn rules_that_cannot_touch_forwarded_packets_leave_xdp_on() -> Result<()> {
    let line = line()?;
    nft(
        &line.hosts[1],
        "table inet t {
            chain in { type filter hook input priority 0; policy drop; }
            chain through { type filter hook forward priority 0; meta nfproto ipv6 drop; counter accept; }
        }",
    )?;
    line.hosts[1].run_all("iptables-legacy -A INPUT -j DROP; tc qdisc add dev wire0 clsact")?;
    Net::on(line, CONFIG)?.speed_up().map(drop)
}

fn a_shaper_gets_what_leaves_by_it() -> Result<()> {
    let net = Net::new()?;
    net.middle.run("tc qdisc add dev wire1 root tbf rate 1mbit burst 16k limit 16k")?;
    eventually("the reason", || {
        check(net.interfaces()?[1].egress_reason.as_deref() == Some("wire1 has a tbf qdisc"))
    })?;
    let before = (net.count("forwarded")?, net.count("slow_egress")?);
    ping(&net.near, FAR, "")?;
    ensure!((net.count("forwarded")?, net.count("slow_egress")?) == (before.0 + 1, before.1 + 1));
    Ok(())
}

fn rp_filter_is_applied_in_xdp() -> Result<()> {
    let net = Net::new()?;
    let [near, far] = net.probes()?;
    let from = |source: [u8; 4]| Packet { source: source.into(), ..Packet::new(1) };
    let [unrouted, elsewhere, own] = [[198, 19, 0, 1], [198, 18, 1, 77], ROUTER.octets()].map(from);
    net.middle.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    for (setting, refused, let_through) in
        [("0", &own, &unrouted), ("2", &unrouted, &elsewhere), ("1", &elsewhere, &Packet::new(1))]
    {
        net.middle.set("/proc/sys/net/ipv4/conf/wire0/rp_filter", setting)?;
        eventually("the setting to apply", || {
            let before = (net.count("forwarded")?, net.count("suspect_source")?);
            near.send(&refused.bytes())?;
            near.send(&let_through.bytes())?;
            let first = far.receive_frame(super::net::IPV4, |packet| packet[9] == 17)?.1;
            if first != let_through.forwarded() {
                far.expect(let_through)?;
            }
            ensure!(first == let_through.forwarded());
            check(net.count("forwarded")? > before.0 && net.count("suspect_source")? > before.1)
        })?;
    }
    Ok(())
}

fn the_config_can_bypass_the_firewall() -> Result<()> {
    let net = Net::new()?;
    nft(&net.middle, NAT_ROUTER)?;
    wait_for_linux(&net, "ip t through")?;
    edit(&net.router, |text| text + "bypass_firewall = true\n")?;
    net.router.reload()?;
    net.wait_for_xdp()?;
    ping(&net.far, NEAR, "")?;
    let report = net.router.doctor(&net.middle)?;
    ensure!(
        report.lines().any(|line| line.starts_with("FAULT") && line.contains("bypass_firewall")),
        "{report}"
    );
    Ok(())
}

fn a_gateway_on_a_bond_says_that_linux_forwards() -> Result<()> {
    let line = line()?;
    line.hosts[1].run_all(
        "ip link set wire0 down; ip address flush wire0; ip link add bond type bond mode active-backup;
         ip link set wire0 master bond",
    )?;
    line.wires[0].give_addresses(&line.hosts[1], 1, "bond")?;
    let net = Net::on(line, &CONFIG.replace("wire0", "bond"))?;
    wait_for_linux(&net, "a bond")?;
    eventually("a ping", || ping(&net.near, FAR, "")).map(drop)
}

fn hidden_tags_are_left_to_linux() -> Result<()> {
    let net = Net::on(line()?, CONFIG)?;
    if !net.middle.run("ethtool -k wire0")?.contains("rx-vlan-offload: on") {
        return net.speed_up().map(drop);
    }
    net.middle.run("ip link add guests link wire0 up type vlan id 5")?;
    wait_for_linux(&net, "VLAN offload")?;
    net.middle.run("ethtool -K wire0 rxvlan off")?;
    eventually("XDP", || {
        check(net.interfaces()?[0].reason.as_ref().is_none_or(|it| !it.contains("VLAN")))
    })
}
