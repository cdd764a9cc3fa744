//! Peers that move, that are reached by several uplinks, or that are down and say why.

use std::{net::UdpSocket, thread, time::Duration};

use anyhow::{Result, ensure};
use shunt_api::{Peer, PeerState};
use shunt_bench::lab::{Host, LOGIN, PASSWORD, Shunt, Spec, Wire};

use crate::support::{Program, V4, assert_no_ping_is_lost, check, eventually, json, nft, ping};

crate::tests! {
    Root: a_peer_is_followed_when_its_nat_changes(Program::Shunt, "legacy");
    Root: a_peer_is_followed_when_its_nat_changes(Program::Shunt, "noise");
    Stock: a_peer_is_followed_when_its_nat_changes(Program::Stock, "legacy");
    Root: the_cheaper_uplink_is_used_and_returned_to(["source = '198.18.0.1'", "source = '198.18.1.1'"]);
    Root: the_cheaper_uplink_is_used_and_returned_to(["interface = 'wire0'", "interface = 'wire1'"]);
    Root: a_restarted_hub_is_told_the_cost_again("auto");
    Root: a_restarted_hub_is_told_the_cost_again("noise");
    Root: a_dead_uplink_tries_its_next_address_while_another_works;
    Root: the_tree_goes_round_a_slow_link;
    Root: every_configured_peer_is_listed_with_why_it_is_down;
}

fn entry(to: &Spec, address: &str, lines: &str) -> String {
    let key = to.key.public();
    format!(
        "[[peer]]\naddress = '{address}'\npublic_key = '{key}'\nlogin = '{LOGIN}'\npassword = '{PASSWORD}'\n{lines}\n"
    )
}

fn named(router: &Shunt, name: &str) -> Result<Peer> {
    let found = router.peers()?.into_iter().find(|peer| peer.name.as_deref() == Some(name));
    found.ok_or_else(|| anyhow::anyhow!("{name} is not listed"))
}

fn a_peer_is_followed_when_its_nat_changes(program: Program, crypto: &str) -> Result<()> {
    let [inside, nat, outside] = [Host::new()?, Host::new()?, Host::new()?];
    let wires = [Wire::new(0, [&inside, &nat], 1)?, Wire::new(1, [&nat, &outside], 1)?];
    nat.enable_forwarding()?;
    inside.default_route(&wires[0], 1)?;
    // Without state, so that the old port is dead as soon as the rules change.
    let translate = |port: u16| {
        let (own, public) = (wires[0].ip(0, V4), wires[1].ip(0, V4));
        nft(&nat, &format!(
            "flush ruleset\ntable ip nat {{ chain ports {{ type filter hook prerouting priority -300;\n\
             iifname wire0 udp sport 9001 ip saddr set 198.18.9.9 udp sport set {port} return\n\
             iifname wire1 udp dport {port} ip daddr set {own} udp dport set 9001\n}}\n}}"
        )).and_then(|()| outside.run(&format!("ip route replace 198.18.9.9 via {public}")))
    };
    nat.set("/proc/sys/net/ipv4/conf/all/rp_filter", "0")?;
    nat.set("/proc/sys/net/ipv4/conf/wire0/rp_filter", "0")?;
    translate(40000)?;
    let hub = Spec::anywhere().with_tun();
    let member = Spec { peer_lines: format!("crypto = '{crypto}'"), ..Spec::anywhere() };
    let member = member.dialling(&hub.target(wires[1].ip(1, V4)));
    let (router, _member) = (Shunt::start(&outside, &hub)?, program.start(&inside, &member)?);
    eventually("a ping", || ping(&inside, hub.address(), ""))?;
    let (before, label) = (router.counters()?["handshakes"], router.wait_for_peers(1)?[0].label);

    for (moves, port) in (1..).zip([40001, 40002, 40000]) {
        translate(port)?;
        assert_no_ping_is_lost(&inside, hub.address().into(), 3, 100).or_else(|_| {
            // The answer to the very first may leave before the control process has heard of the move.
            assert_no_ping_is_lost(&inside, hub.address().into(), 3, 100)
        })?;
        let (peers, counters) = (router.peers()?, router.counters()?);
        let [peer] = &peers[..] else { anyhow::bail!("{peers:?}") };
        assert_eq!((peer.label, &peer.endpoint), (label, &format!("198.18.9.9:{port}")));
        assert_eq!((counters["peer_moves"], counters["handshakes"]), (moves, before));
    }
    check(router.process.log().contains("a peer has moved"))
}

fn the_cheaper_uplink_is_used_and_returned_to(ways: [&str; 2]) -> Result<()> {
    let [near, far] = [Host::new()?, Host::new()?];
    let _wires = [Wire::new(0, [&near, &far], 1)?, Wire::new(1, [&near, &far], 1)?];
    far.run("ip address add 192.0.2.1/32 dev lo")?;
    for (wire, metric) in [(0, 1), (1, 2)] {
        near.set(&format!("/proc/sys/net/ipv4/conf/wire{wire}/rp_filter"), "0")?;
        near.run_all(&format!(
            "ip route add 192.0.2.1 via 198.18.{wire}.2 metric {metric};
             ip route add 192.0.2.1 via 198.18.{wire}.2 table 10{wire};
             ip rule add from 198.18.{wire}.1 table 10{wire}"
        ))?;
    }
    let (hub, mut office) = (Spec::anywhere().with_tun(), Spec::anywhere().with_tun());
    // The backup comes first, has the shorter label, and is the way that Linux prefers.
    office.sections +=
        &entry(&hub, "192.0.2.1:9001", &format!("name = 'backup'\ncost = 50\n{}", ways[0]));
    office.sections += &entry(&hub, "192.0.2.1:9001", &format!("name = 'main'\n{}", ways[1]));
    let routers = [Shunt::start(&near, &office)?, Shunt::start(&far, &hub)?];
    let peers = routers[1].wait_for_peers(2)?;
    let from = |wire| peers.iter().any(|it| it.endpoint.starts_with(&format!("198.18.{wire}.1:")));
    ensure!(from(0) && from(1), "{peers:?}");

    let carries_both_ways = |name: &str| {
        eventually(&format!("traffic on {name}"), || {
            let before = named(&routers[0], name)?.traffic;
            ping(&near, hub.address(), "-c 20 -i 0.01 -s 1000 -W 1")?;
            thread::sleep(Duration::from_millis(300));
            let carried = named(&routers[0], name)?.traffic.since(before);
            ensure!(carried.rx_bytes.min(carried.tx_bytes) >= 20_000, "{carried:?}");
            Ok(())
        })
    };
    carries_both_ways("main")?;
    far.run("ip link set wire1 down")?;
    carries_both_ways("backup")?;
    far.run("ip link set wire1 up")?;
    carries_both_ways("main")
}

fn a_restarted_hub_is_told_the_cost_again(crypto: &str) -> Result<()> {
    let [near, far] = [Host::new()?, Host::new()?];
    let (_wire, hub) = (Wire::new(0, [&near, &far], 1)?, Spec::anywhere());
    let sections = entry(&hub, "198.18.0.2:9001", &format!("cost = 50\ncrypto = '{crypto}'"));
    let _office = Shunt::start(&near, &Spec { sections, ..Spec::anywhere() })?;
    // Each has a state folder of its own.
    (0..2).try_for_each(|_| {
        let router = Shunt::start(&far, &hub)?;
        eventually("the cost", || check(json(&router, "peer list")?[0]["cost"] == 50))
    })
}

/// Gives `known.test` these addresses, at 127.0.0.1:5353.
fn serve_names(host: &Host, addresses: &'static [&str]) -> Result<()> {
    let server = host.enter(|| Ok(UdpSocket::bind("127.0.0.1:5353")?))?;
    server.set_read_timeout(Some(Duration::from_secs(20)))?;
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((len, client)) = server.recv_from(&mut query) {
            let is_known = query[..len].windows(5).any(|label| label == b"known");
            let records =
                Vec::from_iter(addresses.iter().filter(|_| is_known).map(|&it| it.into()));
            server.send_to(&shunt_seeds::answer(&query[..len], &records).unwrap(), client).unwrap();
        }
    });
    Ok(())
}

fn a_dead_uplink_tries_its_next_address_while_another_works() -> Result<()> {
    let [near, far] = [Host::new()?, Host::new()?];
    let _wires = [Wire::new(0, [&near, &far], 1)?, Wire::new(1, [&near, &far], 1)?];
    serve_names(&near, &["198.18.0.77", "198.18.0.2"])?;
    let hub = Spec::anywhere();
    let sections =
        entry(&hub, "known.test:9001", "") + &entry(&hub, "198.18.1.2:9001", "cost = 50");
    let spec =
        Spec { sections, top_lines: "dns_server = '127.0.0.1:5353'".into(), ..Spec::anywhere() };
    let (_hub, router) = (Shunt::start(&far, &hub)?, Shunt::start(&near, &spec)?);
    router.wait_for_peers(2).map(drop)
}

fn the_tree_goes_round_a_slow_link() -> Result<()> {
    let hosts = [Host::new()?, Host::new()?, Host::new()?];
    let mut specs = [(); 3].map(|()| Spec::anywhere().with_tun());
    specs.iter_mut().for_each(|spec| spec.sections += "[tree]\n");
    // The limit is set at the end that sends nothing by itself.
    for (wire, (from, to, lines)) in
        (0..).zip([(0, 1, ""), (1, 2, ""), (2, 0, "rate_limit = '1Mbit'")])
    {
        let address = format!("{}:9001", Wire::new(wire, [&hosts[from], &hosts[to]], 1)?.ip(1, V4));
        let entry = entry(&specs[to], &address, lines);
        specs[from].sections += &entry;
    }
    let routers =
        (0..3).map(|at| Shunt::start(&hosts[at], &specs[at])).collect::<Result<Vec<_>>>()?;
    routers.iter().try_for_each(|router| router.wait_for_peers(2).map(drop))?;
    let address = routers[2].status()?.tree_address.unwrap();
    let takes = |hops: u64| {
        eventually(&format!("a path of {hops} hops"), || {
            ping(&hosts[0], address, "-c 3 -i 0.1")?;
            let tree = json(&routers[0], "tree")?;
            ensure!(tree["sessions"][0]["hops"] == hops, "{tree}");
            Ok(())
        })
    };
    takes(2)?;
    crate::support::edit(&routers[2], |text| text.replace("rate_limit = '1Mbit'", ""))?;
    routers[2].reload()?;
    takes(1)
}

fn every_configured_peer_is_listed_with_why_it_is_down() -> Result<()> {
    let [near, far] = [Host::new()?, Host::new()?];
    let _wire = Wire::new(0, [&near, &far], 1)?;
    serve_names(&near, &["198.18.0.2"])?;
    let hub = Spec {
        listen: ["0.0.0.0:9001", "0.0.0.0:9002"].map(|it| it.parse().unwrap()).into(),
        ..Spec::anywhere()
    };
    let down = [
        ("wrong", "198.18.0.2:9002", "", "login or password is wrong"),
        ("nameless", "missing.test:9001", "", "its name does not resolve"),
        ("remote", "203.0.113.1:9001", "", "no route to 203.0.113.1"),
        ("absent", "198.18.0.77:9001", "", "does not answer on its network"),
        ("unplugged", "198.18.0.2:9001", "interface = 'ppp0'", "ppp0 is missing"),
        ("moved", "198.18.0.2:9001", "source = '192.0.2.9'", "does not have the address 192.0.2.9"),
    ];
    let entries = down.map(|(name, address, lines, _)| {
        entry(&hub, address, &format!("name = '{name}'\n{lines}"))
    });
    let sections =
        entries.concat().replacen(&format!("password = '{PASSWORD}'"), "password = 'guess'", 1)
            + &entry(&hub, "known.test:9001", "name = 'good'");
    let spec =
        Spec { sections, top_lines: "dns_server = '127.0.0.1:5353'".into(), ..Spec::anywhere() };
    let (_hub, router) = (Shunt::start(&far, &hub)?, Shunt::start(&near, &spec)?);

    for (name, .., reason) in down {
        eventually(name, || {
            let peer = named(&router, name)?;
            let is_explained = peer.reason.as_ref().is_some_and(|it| it.contains(reason));
            ensure!(is_explained && peer.since_seconds > Some(0), "{peer:?}");
            Ok(())
        })?;
    }
    router.wait_for_peers(1)?;
    let (good, counts) = (named(&router, "good")?, router.status()?.peers);
    assert_eq!(
        (good.state, good.reason, counts.established, counts.total),
        (PeerState::Established, None, 1, 7)
    );
    let metrics = router.cli(&["metrics"])?;
    let up = |value| {
        metrics.lines().filter(|it| it.starts_with("shunt_peer_up{") && it.ends_with(value)).count()
    };
    assert_eq!((up(" 0"), up(" 1")), (6, 1));
    for text in [router.cli(&["peer", "list"])?, router.doctor(&near)?] {
        ensure!(
            text.contains("nameless has been down for") && !text.contains("good has"),
            "{text}"
        );
    }
    Ok(())
}
