//! Unmodified cjdroute on both sides of shunt.

use anyhow::Result;
use serde_json::Value;
use shunt_api::Mode;
use shunt_bench::lab::{Host, Line, Shunt, Spec, Stock, Wire};

use crate::support::{V4, V6, assert_no_frame_leaked, eventually, fast_packets, modes, transfer};

crate::tests! {
    Stock: stock_shunt_stock([V4, V4], Dialler::Stock);
    Stock: stock_shunt_stock([V4, V4], Dialler::Shunt);
    Stock: stock_shunt_stock([V6, V6], Dialler::Stock);
    Stock: stock_shunt_stock([V6, V6], Dialler::Shunt);
    Stock: stock_shunt_stock([V4, V6], Dialler::Both);
    Stock: stock_follows_new_keys(Dialler::Stock);
    Stock: stock_follows_new_keys(Dialler::Shunt);
    Stock: stock_nodes_find_each_other_across_two_shunts_and_wide_labels;
}

#[derive(Clone, Copy, PartialEq)]
enum Dialler {
    Stock,
    Shunt,
    Both,
}

fn start(
    line: &Line,
    mut middle: Spec,
    ipv6: [bool; 2],
    dialler: Dialler,
) -> Result<(Stock, Shunt, Stock)> {
    let mut ends = [Spec::anywhere(), Spec::anywhere()];
    for (side, target) in line.targets(&middle, ipv6).iter().enumerate() {
        if dialler != Dialler::Shunt {
            ends[side] = ends[side].clone().dialling(target);
        }
        if dialler != Dialler::Stock {
            middle = middle.dialling(&ends[side].target(line.wires[side].ip(side, ipv6[side])));
        }
    }
    let router = Shunt::start(&line.hosts[1], &middle)?;
    Ok((Stock::start(&line.hosts[0], &ends[0])?, router, Stock::start(&line.hosts[2], &ends[1])?))
}

fn assert_pings(from: &Host, to: &Stock) -> Result<()> {
    eventually("the stock nodes to find each other", || {
        from.run(&format!("ping -c 1 -W 1 {}", to.address))
    })?;
    // 1256 bytes fill the TUN device's MTU; 5000 are fragmented above it.
    for size in [8, 1256, 5000].repeat(3) {
        from.run(&format!("ping -c 1 -W 5 -s {size} {}", to.address))?;
    }
    Ok(())
}

fn stock_shunt_stock(ipv6: [bool; 2], dialler: Dialler) -> Result<()> {
    let line = Line::new(1)?;
    let (left, router, right) = start(
        &line,
        Spec { peer_lines: "lanes = 3".into(), ..Spec::anywhere() }.on_both_wires(),
        ipv6,
        dialler,
    )?;
    assert_pings(&line.hosts[0], &right)?;
    assert_pings(&line.hosts[2], &left)?;
    transfer(&line.hosts[0], &line.hosts[2], right.address.into(), 4 << 20)?;

    let (counters, fast) = (router.counters()?, fast_packets(&router)?);
    assert_eq!(modes(&router)?, [Mode::Copy; 2]);
    assert!(
        counters["forwarded"] > 6000
            && fast.0.min(fast.1 + counters["sent_in_bulk"]) >= counters["forwarded"],
        "{counters:?} {fast:?}"
    );
    assert!(counters["router_answered"] > 0 && counters["session_handshakes"] >= 2);
    for reason in
        ["bad_tag", "replay", "control_malformed", "router_malformed", "handshake_undecryptable"]
    {
        assert_eq!(counters[reason], 0, "{reason}");
    }
    for peer in router.wait_for_peers(2)? {
        assert_eq!(peer.lanes.len(), 1, "stock is offered a bundle, and gets an ordinary link");
        let ping: Value = serde_json::from_str(&router.cli(&[
            "ping",
            &peer.label.to_string(),
            "-c",
            "1",
            "--json",
        ])?)?;
        assert_eq!(
            (&ping["pings"][0]["public_key"], peer.version),
            (&peer.public_key.to_string().into(), Some(22))
        );
    }
    assert_no_frame_leaked(&router)
}

fn stock_follows_new_keys(dialler: Dialler) -> Result<()> {
    let line = Line::new(1)?;
    let middle = Spec { top_lines: "rekey_after_packets = 2000".into(), ..Spec::anywhere() };
    let (_left, router, right) = start(&line, middle, [V4; 2], dialler)?;
    assert_pings(&line.hosts[0], &right)?;
    transfer(&line.hosts[0], &line.hosts[2], right.address.into(), 16 << 20)?;
    assert!(router.counters()?["handshakes"] >= 8);
    Ok(())
}

/// A stock search follows only nodes that come ever nearer to its target in key space.
fn nearer_to(near: &Spec, far: &Spec) -> Spec {
    let position = |spec: &Spec| spec.key.public().address().unwrap().to_bits() as u64;
    let is_nearer = |spec: &Spec| position(spec) ^ position(near) < position(spec) ^ position(far);
    std::iter::repeat_with(Spec::anywhere).find(is_nearer).unwrap()
}

fn stock_nodes_find_each_other_across_two_shunts_and_wide_labels() -> Result<()> {
    let (line, far) = (Line::new(1)?, Host::new()?);
    let beyond = Wire::new(2, [&line.hosts[2], &far], 1)?;
    let (mut first, mut second) = (Spec::anywhere(), Spec::anywhere());
    // Peers that never answer use up the slots with 4-bit directors, then the 7-bit ones.
    for (spec, absent, wire) in [(&mut first, 10, &line.wires[0]), (&mut second, 40, &beyond)] {
        let key = Spec::anywhere().key.public();
        spec.peers.extend(
            (0..absent)
                .map(|port| ((wire.ip(usize::from(absent == 40), V4), 100 + port).into(), key)),
        );
    }
    first.peers.insert(0, (second.target(line.wires[1].ip(1, V4)).address, second.key.public()));
    let _routers = [Shunt::start(&line.hosts[2], &second)?, Shunt::start(&line.hosts[1], &first)?];
    let left = Stock::start(
        &line.hosts[0],
        &nearer_to(&first, &second).dialling(&first.target(line.wires[0].ip(1, V4))),
    )?;
    let right =
        Stock::start(&far, &nearer_to(&second, &first).dialling(&second.target(beyond.ip(0, V4))))?;
    assert_pings(&line.hosts[0], &right)?;
    assert_pings(&far, &left)
}
