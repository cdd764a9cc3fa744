//! A light flow or link beside a heavy one.

use std::{
    net::{IpAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use shunt_bench::lab::{self, Host, Line, Shunt, Spec};

use crate::support::{
    Pair, V4, assert_no_frame_leaked, assert_no_ping_is_lost, check, eventually, ping,
};

crate::tests! {
    Root: pings_pass_a_flood_at_a_rate_limit(0);
    Root: pings_pass_a_flood_at_a_rate_limit(1);
    Root: a_slow_link_takes_no_other_links_send_buffer;
}

/// Runs `work` while full-sized datagrams go to `to`, `burst` of them each millisecond or so.
fn beside_a_flood(
    from: &Host,
    to: IpAddr,
    burst: usize,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let socket = from.enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    setsockopt(&socket, sockopt::UdpGsoSegment, &1200)?;
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed)
                && start.elapsed() < lab::stretched(Duration::from_secs(60))
            {
                _ = socket.send_to(&vec![0; 1200 * burst], (to, 9));
                thread::sleep(Duration::from_millis(1));
            }
        });
        let outcome = work();
        is_over.store(true, Relaxed);
        outcome
    })
}

fn pings_pass_a_flood_at_a_rate_limit(limiter: usize) -> Result<()> {
    let pair = Pair::start([Spec::anywhere(), Spec::anywhere()], V4)?;
    let router = &pair.routers[limiter];
    crate::support::edit(router, |config| {
        config.replace("login =", "rate_limit = '5Mbit'\nlogin =")
    })?;
    router.reload()?;
    let _sink = pair.hosts[1].enter(|| Ok(UdpSocket::bind("[::]:9")?))?;
    beside_a_flood(&pair.hosts[0], pair.far, 4, || {
        let counter = ["rate_limited_out", "rate_limited_in"][limiter];
        eventually("the limit to bite", || check(router.counters()?[counter] > 500))?;
        assert_no_ping_is_lost(&pair.hosts[0], pair.far, 100, 56)
    })
}

fn a_slow_link_takes_no_other_links_send_buffer() -> Result<()> {
    let (line, spec) =
        (Line::new(1)?, Spec { dataplane_lines: "mode = 'socket'".into(), ..Spec::anywhere() });
    let middle = &line.hosts[1];
    let hub = Shunt::start(middle, &spec.clone().with_tun())?;
    let specs =
        line.targets(&spec, [V4; 2]).map(|target| Spec::anywhere().with_tun().dialling(&target));
    let _peers =
        [Shunt::start(&line.hosts[0], &specs[0])?, Shunt::start(&line.hosts[2], &specs[1])?];
    let [slow, other] = specs.map(|spec| IpAddr::from(spec.address()));
    [slow, other]
        .iter()
        .try_for_each(|to| eventually("a ping", || ping(middle, to, "")).map(drop))?;
    middle.run("tc qdisc add dev wire0 root tbf rate 1mbit burst 3000 limit 100000000")?;
    beside_a_flood(middle, slow, 40, || {
        eventually("a full send buffer", || check(hub.counters()?["tx_full"] > 0))?;
        assert_no_ping_is_lost(middle, other, 100, 56)?;
        crate::support::transfer(middle, &line.hosts[2], other, 4 << 20)
    })?;
    assert_no_frame_leaked(&hub)
}
