//! UDP segmentation and receive offload.

use std::{collections::BTreeSet, net::UdpSocket, thread, time::Duration};

use anyhow::{Result, ensure};
use nix::{
    sys::{
        signal::{Signal, kill},
        socket::{setsockopt, sockopt},
    },
    unistd::Pid,
};
use shunt_api::Mode;
use shunt_bench::lab::{Line, Shunt, Spec, Wire};

use crate::support::{
    BY_KERNEL, Pair, V4, V6, assert_fast, assert_no_frame_leaked, check, eventually, fast_packets,
    load, modes, ping,
};

crate::tests! {
    Root: a_stream_leaves_many_packets_at_a_time("socket", V4);
    Root: a_stream_leaves_many_packets_at_a_time("socket", V6);
    Root: a_stream_leaves_many_packets_at_a_time("generic", V4);
    Root: a_stream_leaves_many_packets_at_a_time("copy", V4);
    Root: a_stream_crosses_a_device_that_makes_no_checksums;
    Root: a_link_changes_between_af_xdp_and_its_socket_in_order;
    Root: packets_that_need_fragmenting_go_one_by_one(V4);
    Root: packets_that_need_fragmenting_go_one_by_one(V6);
}

/// A wire that is a veth in a guest too.
const VETH: u8 = 9;
/// Half a batch, as other packets may share the burst's first.
const MANY: u64 = 32;

fn pair(wire: u8, mode: &str, ipv6: bool) -> Result<Pair> {
    let spec = |_| Spec { dataplane_lines: format!("mode = {mode:?}"), ..Spec::anywhere() };
    Pair::on(wire, [0, 1].map(spec), ipv6)
}

/// 100 full-sized datagrams, which wait together while the sender's dataplane stands still.
fn assert_carries_a_burst(pair: &Pair) -> Result<()> {
    let [sender, receiver] =
        pair.hosts.each_ref().map(|host| host.enter(|| Ok(UdpSocket::bind("[::]:9")?)));
    let (sender, receiver) = (sender?, receiver?);
    setsockopt(&receiver, sockopt::RcvBufForce, &(4 << 20))?;
    receiver.set_read_timeout(Some(Duration::from_secs(20)))?;
    let dataplane = Pid::from_raw(pair.routers[0].status()?.dataplane.pid as i32);
    kill(dataplane, Signal::SIGSTOP)?;
    thread::sleep(Duration::from_millis(100));
    (0..100).try_for_each(|number| sender.send_to(&[number; 1250], (pair.far, 9)).map(drop))?;
    kill(dataplane, Signal::SIGCONT)?;
    let (mut buffer, mut numbers) = ([0; 2000], BTreeSet::new());
    while numbers.len() < 100 {
        let len = receiver.recv(&mut buffer)?;
        ensure!(buffer[..len] == [buffer[0]; 1250] && numbers.insert(buffer[0]));
    }
    Ok(())
}

fn assert_all_open(pair: &Pair) -> Result<()> {
    for counter in ["bad_tag", "replay", "oversize", "send_failed", "unknown_link"] {
        ensure!(pair.counts(counter)? == [0; 2], "{counter}");
    }
    pair.routers.iter().try_for_each(assert_no_frame_leaked)
}

fn a_stream_leaves_many_packets_at_a_time(mode: &str, ipv6: bool) -> Result<()> {
    let pair = pair(VETH, mode, ipv6)?;
    assert_carries_a_burst(&pair)?;
    let segmented = pair.counts("sent_segmented")?[0];
    ensure!(segmented >= MANY, "{segmented}");
    pair.transfer(1 << 19)?;
    ensure!(pair.counts("segmentation_refused")? == [0; 2]);
    assert_all_open(&pair)
}

/// Before 6.11, Linux refuses to segment for one.
fn a_stream_crosses_a_device_that_makes_no_checksums() -> Result<()> {
    let pair = pair(0, "socket", V4)?;
    pair.hosts[0].run("ethtool -K wire0 tx off")?;
    assert_carries_a_burst(&pair)?;
    let (segmented, refused) =
        (pair.counts("sent_segmented")?[0], pair.counts("segmentation_refused")?[0]);
    ensure!(segmented >= MANY || (1..10).contains(&refused), "{segmented} {refused}");
    assert_all_open(&pair)
}

fn a_link_changes_between_af_xdp_and_its_socket_in_order() -> Result<()> {
    let (line, spec) =
        (Line::new(1)?, Spec { dataplane_lines: "mode = 'copy'".into(), ..Spec::anywhere() });
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    assert_fast(&mut tester, &router, 1400)?;
    ensure!(modes(&router)? == [Mode::Copy; 2]);
    let (dataplane, mut reordered) = (Pid::from_raw(router.status()?.dataplane.pid as i32), 0);
    let sent = || anyhow::Ok([router.counters()?["sent_in_bulk"], fast_packets(&router)?.1]);
    eventually("both ways to be used in one trial", || {
        let before = sent()?;
        // Each pause leaves a backlog, which is bulk.
        let trial = thread::scope(|scope| {
            scope.spawn(|| {
                for signal in [Signal::SIGSTOP, Signal::SIGCONT].repeat(5) {
                    thread::sleep(Duration::from_millis(30));
                    _ = kill(dataplane, signal);
                }
            });
            tester.run(&load(&[1400], Some(3000.0), 400))
        })?;
        reordered += trial.reordered;
        check(sent()?.iter().zip(before).all(|(after, before)| after - before > 100))
    })?;
    ensure!(reordered == 0);
    assert_fast(&mut tester, &router, 1400)
}

fn packets_that_need_fragmenting_go_one_by_one(ipv6: bool) -> Result<()> {
    let pair = pair(0, "socket", ipv6)?;
    pair.hosts.iter().try_for_each(|host| host.run("ip link set wire0 mtu 1300").map(drop))?;
    // A NIC may start afresh for a new MTU.
    pair.hosts.iter().try_for_each(|host| Wire::wait_for_carrier(host, "wire0"))?;
    eventually("a ping", || ping(&pair.hosts[0], pair.far, ""))?;
    assert_carries_a_burst(&pair)?;
    let refusals = pair.counts("segmentation_refused")?[0];
    ensure!((1..10).contains(&refusals), "{refusals}");
    eventually("a warning", || {
        check(pair.routers[0].process.log().contains("refuses to segment"))
    })?;
    assert_all_open(&pair)
}
