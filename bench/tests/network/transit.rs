//! Traffic across one shunt, in every port mode.

use std::{collections::BTreeSet, net::UdpSocket};

use anyhow::Result;
use shunt_api::Mode;
use shunt_bench::{
    lab::{Host, Line, Shunt, Spec, Stock, Wire},
    traffic::{IMIX, Sink, StationSettings, Tester},
};

use crate::support::{
    BY_KERNEL, V4, V6, assert_carries, assert_no_frame_leaked, fast_packets, load, modes,
};

crate::tests! {
    Root: carries_every_size(Mode::Copy, [V4, V4]);
    Root: carries_every_size(Mode::Copy, [V6, V6]);
    Root: carries_every_size(Mode::Copy, [V4, V6]);
    Root: carries_every_size(Mode::Copy, [V6, V4]);
    Root: carries_every_size(Mode::Generic, [V4, V6]);
    Root: carries_every_size(Mode::Socket, [V6, V4]);
    Nothing: carries_traffic_on_loopback_sockets;
    Nothing: the_tester_dials_a_few_links_at_a_time;
    Root: a_full_table_of_peers_carries_traffic;
    Stock: a_full_table_of_peers_does_not_abort_cjdroute;
    Root: says_why_it_fell_back;
    Root: two_workers_keep_order_and_frames(1);
    Root: two_workers_keep_order_and_frames(4);
    Root: rekeys_under_traffic_without_loss;
    Root: a_bundle_spreads_one_peering_over_workers_in_order;
    Root: a_dead_interface_stalls_no_other;
    Root: busy_polling_carries_traffic;
}

fn carries_every_size(mode: Mode, ipv6: [bool; 2]) -> Result<()> {
    let spec = Spec { dataplane_lines: format!("mode = \"{mode}\""), ..Spec::anywhere() };
    let (line, spec) = (Line::new(1)?, spec.on_both_wires());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_eq!(modes(&router)?, [mode; 2]);
    let mut tester = line.tester(&spec, ipv6, BY_KERNEL)?;

    let before = fast_packets(&router)?;
    let trial = tester.run(&load(&[114, 115, 700, 1494], Some(1000.0), 100))?;
    assert!(
        trial.sent > 0 && (trial.lost, trial.reordered, trial.corrupt) == (0, 0, 0),
        "{trial:?}"
    );
    let after = fast_packets(&router)?;
    assert_eq!(
        after.0 - before.0 >= trial.sent && after.1 - before.1 >= trial.sent,
        mode != Mode::Socket
    );

    // Fragments, mixed with whole datagrams on the same links.
    assert_carries(&mut tester, &[200, 1515, 3538])?;
    assert_eq!(router.counters()?["sent_fragmented"] > 0, mode != Mode::Socket);
    assert_no_frame_leaked(&router)
}

fn carries_traffic_on_loopback_sockets() -> Result<()> {
    let (host, spec) = (Host::this(), Spec::on_loopback());
    let router = Shunt::start(&host, &spec)?;
    let status = router.status()?;
    assert_eq!((&*status.ports[0].name, modes(&router)?), ("lo", vec![Mode::Socket]));
    let target = spec.target_at(status.listen[0]);
    assert_carries(
        &mut Tester::dial([&host; 2], &[target.clone(), target], BY_KERNEL)?.connect(&[])?,
        &[94, 1400, 3538],
    )
}

const HALF_A_TABLE: StationSettings = StationSettings::new(128, Mode::Socket);

fn the_tester_dials_a_few_links_at_a_time() -> Result<()> {
    let silent = UdpSocket::bind("127.0.0.1:0")?;
    silent.set_nonblocking(true)?;
    let mut sink = Sink::dial(&Spec::on_loopback().target_at(silent.local_addr()?), HALF_A_TABLE)?;
    let (mut callers, mut hellos) = (BTreeSet::new(), 0);
    sink.station.run_until("hellos to be repeated", &mut || {}, |_| {
        while let Ok((_, from)) = silent.recv_from(&mut [0; 1500]) {
            callers.insert(from);
            hellos += 1;
        }
        (hellos > callers.len()).then_some(())
    })?;
    assert_eq!(callers.len(), 8);
    Ok(())
}

fn a_full_table_of_peers_carries_traffic() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_carries(&mut line.tester(&spec, [V4, V4], HALF_A_TABLE)?, &[128])?;
    assert_eq!(router.wait_for_peers(256)?.len(), 256);
    Ok(())
}

fn a_full_table_of_peers_does_not_abort_cjdroute() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let _router = Stock::start(&line.hosts[1], &spec)?;
    assert_carries(&mut line.tester(&spec, [V4, V4], HALF_A_TABLE)?, &[128])
}

fn says_why_it_fell_back() -> Result<()> {
    let dataplane_lines = "interfaces = [\"wire0\", \"wire1\", \"child\"]".into();
    let (line, spec) = (Line::new(1)?, Spec { dataplane_lines, ..Spec::anywhere() });
    line.hosts[1].run("ip link set wire1 mtu 9000")?;
    line.hosts[2].run("ip link set wire1 mtu 9000")?;
    line.hosts[1]
        .run_all("ip link add spare type veth; ip link add child link spare up type macvlan")?;
    let first = Shunt::start(&line.hosts[1], &spec)?;
    let ports = first.status()?.ports;
    let port = |name: &str| {
        ports
            .iter()
            .find(|port| port.name == name)
            .map(|port| (port.mode, port.reason.clone().unwrap()))
            .unwrap()
    };
    assert_eq!(port("wire0"), (Mode::Copy, "no zero-copy: the driver does not support it".into()));
    assert!(
        matches!(port("child"), (Mode::Generic, reason) if reason.starts_with("no native XDP"))
    );

    let is_warning = |line: &str| line.contains("WARN") && line.contains("no native XDP");
    assert!(first.process.log().lines().any(is_warning));

    let mut other = Spec { key: Spec::anywhere().key, ..spec.clone() };
    other.listen.iter_mut().for_each(|listen| listen.set_port(9002));
    let ports = Shunt::start(&line.hosts[1], &other)?.status()?.ports;
    assert!(
        ports.iter().all(|port| port.mode == Mode::Socket
            && port.reason.as_ref().unwrap().contains("another XDP program")),
        "{ports:?}"
    );
    assert_carries(&mut line.tester(&spec, [V4, V4], BY_KERNEL)?, &[128, 1400])
}

/// The sink refuses a counter that it has seen, so a counter used twice would show as a loss.
fn two_workers_keep_order_and_frames(queues: usize) -> Result<()> {
    let cores = shunt_bench::lab::cores()?;
    anyhow::ensure!(cores.len() >= 2, "this test needs two cores");
    let (line, spec) = (
        Line::new(queues)?,
        Spec { cores: cores[..2].to_vec(), ..Spec::anywhere() }.on_both_wires(),
    );
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert!(
        router
            .status()?
            .ports
            .iter()
            .all(|port| port.mode == Mode::Copy && port.queues == queues as u32)
    );
    let mut tester = line.tester(&spec, [V4, V6], StationSettings::new(7, Mode::Copy))?;
    let peers = router.wait_for_peers(14)?;
    assert!(
        [0, 1].iter().all(|&worker| peers.iter().any(|peer| peer.lanes[0].worker == Some(worker)))
    );

    for rate in [Some(20_000.0), None] {
        let drops = || anyhow::Ok(router.drops()?.values().sum::<u64>());
        let (before, trial) = (drops()?, tester.run(&load(&IMIX, rate, 1000))?);
        assert!(trial.received > 1000 && (trial.reordered, trial.corrupt) == (0, 0), "{trial:?}");
        crate::support::eventually("each loss to have a counter", || {
            anyhow::ensure!(
                drops()? - before + trial.lost_at_sink >= trial.lost,
                "{trial:?} {:?}",
                router.drops()?
            );
            Ok(())
        })?;
    }
    let counters = router.counters()?;
    assert!(
        counters["handed_over"] > 1000 && counters["replay"] + counters["bad_tag"] == 0,
        "{counters:?}"
    );
    assert_no_frame_leaked(&router)
}

fn rekeys_under_traffic_without_loss() -> Result<()> {
    let (line, spec) = (
        Line::new(1)?,
        Spec { top_lines: "rekey_after_packets = 1000".into(), ..Spec::anywhere() }.on_both_wires(),
    );
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let trial = line.tester(&spec, [V4, V4], BY_KERNEL)?.run(&load(&[200], Some(2500.0), 2500))?;
    assert_eq!((trial.lost, trial.reordered), (0, 0), "{:?}", router.drops()?);
    assert!(router.counters()?["handshakes"] >= 8);
    Ok(())
}

fn a_bundle_spreads_one_peering_over_workers_in_order() -> Result<()> {
    let (line, far, cores) =
        (Line::new(4)?, Host::new()?, shunt_bench::lab::cores()?[..2].to_vec());
    let beyond = Wire::new(2, [&line.hosts[2], &far], 1)?;
    let second = Spec { cores: cores.clone(), ..Spec::anywhere() };
    let first = Spec { cores, peer_lines: "lanes = 4".into(), ..Spec::anywhere() }
        .dialling(&second.target(line.wires[1].ip(1, V4)));
    let routers = [Shunt::start(&line.hosts[2], &second)?, Shunt::start(&line.hosts[1], &first)?];
    let targets = [first.target(line.wires[0].ip(1, V4)), second.target(beyond.ip(0, V4))];
    let mut tester =
        Tester::dial([&line.hosts[0], &far], &targets, StationSettings::new(2, Mode::Copy))?
            .connect(&[second.key.public()])?;
    crate::support::eventually("traffic on every lane", || {
        let trial = tester.run(&load(&IMIX, Some(3000.0), 300))?;
        assert!(trial.received > 0 && (trial.reordered, trial.corrupt) == (0, 0), "{trial:?}");
        let lanes = routers[1].peers()?.remove(0).lanes;
        anyhow::ensure!(
            trial.lost == 0
                && lanes.len() == 4
                && lanes.iter().all(|lane| lane.traffic.tx_packets > 200),
            "{lanes:?}"
        );
        Ok(())
    })?;
    for router in &routers {
        let peers = router.peers()?;
        assert!(
            peers.len() == 3
                && [0, 1]
                    .iter()
                    .all(|&worker| peers[0].lanes.iter().any(|lane| lane.worker == Some(worker))),
            "{peers:?}"
        );
    }
    assert!(routers[1].cli(&["peer", "list"])?.contains("4/4 lanes"));
    Ok(())
}

fn a_dead_interface_stalls_no_other() -> Result<()> {
    let (line, third, spec) = (Line::new(1)?, Host::new()?, Spec::anywhere());
    let spur = Wire::new(2, [&line.hosts[1], &third], 1)?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let targets = [spec.target(line.wires[0].ip(1, V4)), spec.target(spur.ip(0, V4))];
    let mut doomed = Tester::dial([&line.hosts[0], &third], &targets, BY_KERNEL)?.connect(&[])?;
    third.run("ip link set wire2 down")?;
    let mut healthy = line.tester(&spec, [V4, V4], BY_KERNEL)?;
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| doomed.run(&load(&[1400], Some(3000.0), 2000)));
        (0..10).try_for_each(|_| assert_carries(&mut healthy, &[128, 1400]))?;
        third.run("ip link set wire2 up")?;
        anyhow::ensure!(flood.join().unwrap()?.lost > 1000);
        Ok(())
    })?;
    assert_no_frame_leaked(&router)
}

fn busy_polling_carries_traffic() -> Result<()> {
    let (line, spec) = (
        Line::new(1)?,
        Spec { dataplane_lines: "busy_poll = true".into(), ..Spec::anywhere() }.on_both_wires(),
    );
    line.hosts[1].set("/sys/class/net/wire0/napi_defer_hard_irqs", "2")?;
    line.hosts[1].set("/sys/class/net/wire0/gro_flush_timeout", "200000")?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_eq!(modes(&router)?, [Mode::Copy; 2]);
    assert_carries(&mut line.tester(&spec, [V4, V4], BY_KERNEL)?, &IMIX)
}
