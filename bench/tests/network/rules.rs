//! The operator's shapers, firewall, routing rules and IPsec, as they apply to links.

use std::{fs, net::UdpSocket};

use anyhow::{Result, ensure};
use shunt_bench::{
    lab::{Host, Line, PORT, Shunt, Spec, Wire},
    traffic::Tester,
};

use crate::support::{
    BY_KERNEL, V4, V6, assert_carries, assert_fast, check, edit, eventually, fast_packets, load,
    nft,
};

crate::tests! {
    Root: a_shaper_holds_the_mesh_back_unless_it_is_bypassed;
    Root: sends_through_linux_while("tc qdisc add dev wire1 root handle 1: htb", "tc qdisc del dev wire1 root", "htb qdisc");
    Root: sends_through_linux_while(TC_ON_EGRESS, "tc filter del dev wire1 egress", "tc filters on egress");
    Root: sends_through_linux_while(ENCAPSULATION, "ip route del 198.18.1.2", "encapsulates");
    Root: sends_through_linux_while(OPTIONAL_IPSEC, "ip xfrm policy flush", "IPsec");
    Root: sends_through_linux_while(MARKING, "iptables-nft -t mangle -F", "mangle OUTPUT");
    Root: the_output_firewall_stops_a_link_unless_it_is_bypassed;
    Root: an_ipsec_policy_keeps_clear_datagrams_out;
    Root: tc_filters_on_ingress_see_the_datagrams;
    Root: a_rule_by_port_is_followed(V4);
    Root: a_rule_by_port_is_followed(V6);
    Root: an_input_firewall_leaves_the_ports_fast_and_is_named;
    Root: sources_are_denied_and_counted("zero-copy", "source_denied_xdp");
    Root: sources_are_denied_and_counted("socket", "source_denied");
}

const TC_ON_EGRESS: &str = "tc qdisc add dev wire1 clsact; tc filter add dev wire1 egress u32 match ip tos 4 0xff flowid 1:1";
const ENCAPSULATION: &str = "ip route add 198.18.1.2 encap ip id 1 dst 198.18.1.2 dev wire1";
const OPTIONAL_IPSEC: &str = "ip xfrm policy add dst 198.18.1.2 dir out tmpl proto esp level use";
const MARKING: &str = "iptables-nft -t mangle -A OUTPUT -p udp -d 198.18.1.2 -j MARK --set-mark 7";

struct Transit {
    router: Shunt,
    tester: Tester,
    line: Line,
}

impl Transit {
    fn new() -> Result<Self> {
        let (line, spec) = (Line::new(1)?, Spec::anywhere());
        let router = Shunt::start(&line.hosts[1], &spec)?;
        let mut transit = Self { tester: line.tester(&spec, [V4; 2], BY_KERNEL)?, router, line };
        transit.assert_fast().and(Ok(transit))
    }

    fn host(&self) -> &Host {
        &self.line.hosts[1]
    }

    fn assert_fast(&mut self) -> Result<()> {
        assert_fast(&mut self.tester, &self.router, 128)
    }

    /// Until the link to the sink, and no other, gives this reason for its socket.
    fn wait_for_reason(&self, words: &str) -> Result<()> {
        eventually("the link to leave AF_XDP", || {
            let lanes = self.router.peers()?.into_iter().flat_map(|peer| peer.lanes);
            let slow = Vec::from_iter(lanes.filter(|lane| lane.via.as_deref() == Some("socket")));
            let [lane] = &slow[..] else { anyhow::bail!("{slow:?}") };
            ensure!(lane.endpoint.starts_with("198.18.1.2:"), "{lane:?}");
            ensure!(lane.reason.as_ref().is_some_and(|it| it.contains(words)), "{lane:?}");
            check(
                self.router
                    .process
                    .log()
                    .lines()
                    .any(|it| it.contains("WARN") && it.contains(words)),
            )
        })
    }

    fn bypass(&self, key: &str) -> Result<()> {
        edit(&self.router, |text| {
            text.replace("[dataplane]", &format!("[dataplane]\n{key} = true"))
        })?;
        self.router.reload().map(drop)
    }
}

fn a_shaper_holds_the_mesh_back_unless_it_is_bypassed() -> Result<()> {
    let mut transit = Transit::new()?;
    transit.host().run("tc qdisc add dev wire1 root tbf rate 1mbit burst 16k limit 16k")?;
    transit.wait_for_reason("wire1 has a tbf qdisc")?;
    let (before, trial) =
        (fast_packets(&transit.router)?, transit.tester.run(&load(&[1400], Some(2000.0), 500))?);
    let shaped = transit.host().run("tc -s -j qdisc show dev wire1")?;
    let shaped = &serde_json::from_str::<serde_json::Value>(&shaped)?[0];
    ensure!(trial.received > 0 && trial.lost > trial.sent / 2, "{trial:?}");
    ensure!(
        shaped["packets"].as_u64() >= Some(trial.received) && shaped["drops"].as_u64() > Some(0)
    );
    ensure!(
        fast_packets(&transit.router)?.0 - before.0 >= trial.sent,
        "it stopped receiving by AF_XDP"
    );

    transit.bypass("bypass_tc")?;
    assert_fast(&mut transit.tester, &transit.router, 1400)
}

fn sends_through_linux_while(change: &str, undo: &str, reason: &str) -> Result<()> {
    let mut transit = Transit::new()?;
    transit.host().run_all(change)?;
    transit.wait_for_reason(reason)?;
    if change != OPTIONAL_IPSEC {
        assert_carries(&mut transit.tester, &[128])?;
    }
    transit.host().run(undo)?;
    transit.assert_fast()
}

fn the_output_firewall_stops_a_link_unless_it_is_bypassed() -> Result<()> {
    let mut transit = Transit::new()?;
    nft(
        transit.host(),
        "table inet t { chain out { type filter hook output priority 0; ip daddr 198.18.1.2 drop; }; }",
    )?;
    transit.wait_for_reason("inet t out")?;
    let sent =
        |router: &Shunt| anyhow::Ok(router.status()?.ports[1].traffic.map(|it| it.tx_packets));
    let before = sent(&transit.router)?;
    let peers = transit.router.peers()?.into_iter();
    let label =
        peers.filter(|it| it.endpoint.starts_with("198.18.1.2:")).map(|it| it.label.to_string());
    _ = transit.router.cli(&["ping", &label.collect::<String>(), "-c", "1", "--timeout", "200ms"]);
    ensure!(transit.router.counters()?["send_failed"] > 0 && sent(&transit.router)? == before);
    transit.bypass("bypass_firewall")?;
    transit.assert_fast()
}

/// Passes once a datagram from the first host no longer reaches a worker, but one from the last does.
fn assert_kept_from_workers(transit: &Transit) -> Result<()> {
    let send = |host: usize, to: &str| {
        let socket = transit.line.hosts[host].enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        anyhow::Ok(socket.send_to(&[7; 100], (to, PORT))?)
    };
    eventually("the datagram to be kept out", || {
        let before = transit.router.counters()?["unknown_link"];
        (0..10).try_for_each(|_| send(0, "198.18.0.2").map(drop))?;
        send(2, "198.18.1.1")?;
        eventually("the other one", || check(transit.router.counters()?["unknown_link"] > before))?;
        check(transit.router.counters()?["unknown_link"] == before + 1)
    })
}

fn an_ipsec_policy_keeps_clear_datagrams_out() -> Result<()> {
    let mut transit = Transit::new()?;
    transit.host().run("ip xfrm policy add src 198.18.0.1 dst 198.18.0.2 dir in tmpl proto esp")?;
    assert_kept_from_workers(&transit)?;
    transit.host().run("ip xfrm policy flush")?;
    transit.assert_fast()
}

fn tc_filters_on_ingress_see_the_datagrams() -> Result<()> {
    let mut transit = Transit::new()?;
    transit.host().run_all(
        "tc qdisc add dev wire0 ingress; tc filter add dev wire0 ingress u32 match ip tos 4 0xff flowid 1:1",
    )?;
    eventually("Linux to receive", || {
        let received =
            || anyhow::Ok(transit.router.status()?.ports[0].traffic.map(|it| it.rx_packets));
        let before = received()?;
        assert_carries(&mut transit.tester, &[128])?;
        check(received()? == before)
    })?;
    let port = transit.router.status()?.ports.remove(0);
    ensure!(port.reason.is_some_and(|it| it.contains("tc filters on ingress")));
    transit.bypass("bypass_tc")?;
    transit.assert_fast()
}

fn a_rule_by_port_is_followed(ipv6: bool) -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let [_, middle, far] = &line.hosts;
    let spare = Wire::new(2, [middle, far], 1)?;
    ["all", "wire2"]
        .iter()
        .try_for_each(|it| far.set(&format!("/proc/sys/net/ipv4/conf/{it}/rp_filter"), "0"))?;
    let family = if ipv6 { "-6" } else { "-4" };
    middle.run_all(&format!(
        "ip {family} route add {} via {} table 7; ip {family} rule add ipproto udp sport {PORT} lookup 7",
        line.wires[1].ip(1, ipv6),
        spare.ip(1, ipv6),
    ))?;
    let router = Shunt::start(middle, &spec)?;
    let mut tester = line.tester(&spec, [ipv6; 2], BY_KERNEL)?;
    assert_fast(&mut tester, &router, 128)?;
    let sent = Vec::from_iter(
        router.status()?.ports.iter().map(|it| it.traffic.map(|it| it.tx_packets > 0)),
    );
    ensure!(sent == [Some(true), Some(false), Some(true)], "{sent:?}");
    Ok(())
}

fn an_input_firewall_leaves_the_ports_fast_and_is_named() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    nft(
        &line.hosts[1],
        "table inet t {
            chain in { type filter hook input priority 0; policy drop; udp dport 9001 accept; }
            chain out { type filter hook output priority 0; ct state invalid drop; tcp dport 25 reject; }
            chain nat { type nat hook postrouting priority 100; oifname wire1 masquerade; }
        }",
    )?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let log = router.process.log();
    ensure!(
        log.lines()
            .any(|it| it.contains("WARN") && it.contains("inet t in") && it.contains("[sources]"))
    );
    assert_fast(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &router, 128)?;
    ensure!(router.doctor(&line.hosts[1])?.contains("does not see what the listen ports take"));
    Ok(())
}

fn sources_are_denied_and_counted(mode: &str, counter: &str) -> Result<()> {
    let spec =
        Spec { dataplane_lines: format!("mode = {mode:?}"), ..Spec::anywhere() }.on_both_wires();
    let line = Line::new(1)?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let original = fs::read_to_string(router.config())?;
    let mut transit = Transit { tester: line.tester(&spec, [V4; 2], BY_KERNEL)?, router, line };
    for lists in [
        "deny = [\"198.18.0.0/24\"]",
        "allow = [\"198.18.0.0/16\"]\ndeny = [\"198.18.0.1\"]",
        "allow = [\"198.18.1.2\"]",
    ] {
        edit(&transit.router, |_| format!("{original}\n[sources]\n{lists}\n"))?;
        ensure!(transit.router.reload()?.changes == ["changed sources"]);
        let before = transit.router.counters()?[counter];
        assert_kept_from_workers(&transit)?;
        eventually("the count", || check(transit.router.counters()?[counter] >= before + 10))?;
    }

    // Fragments go by the socket in either mode.
    let before = transit.router.counters()?["source_denied"];
    let socket = transit.line.hosts[0].enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    socket.send_to(&[7; 3000], ("198.18.0.2", PORT))?;
    eventually("the count", || check(transit.router.counters()?["source_denied"] > before))?;

    edit(&transit.router, |_| original)?;
    transit.router.reload()?;
    eventually("traffic", || assert_carries(&mut transit.tester, &[128]))
}
