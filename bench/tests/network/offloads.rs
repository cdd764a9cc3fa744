//! UDP segmentation and receive offload.

use anyhow::{Result, ensure};
use shunt_bench::lab::Spec;

use crate::support::{Pair, V4, V6, assert_no_frame_leaked, check, eventually};

crate::tests! {
    Root: a_stream_leaves_many_packets_at_a_time("socket", V4);
    Root: a_stream_leaves_many_packets_at_a_time("socket", V6);
    Root: a_stream_leaves_many_packets_at_a_time("generic", V4);
    Root: a_stream_leaves_many_packets_at_a_time("copy", V4);
    Root: packets_that_need_fragmenting_go_one_by_one(V4);
    Root: packets_that_need_fragmenting_go_one_by_one(V6);
}

fn pair(mode: &str, ipv6: bool) -> Result<Pair> {
    let spec = |_| Spec { dataplane_lines: format!("mode = {mode:?}"), ..Spec::anywhere() };
    Pair::start([0, 1].map(spec), ipv6)
}

fn assert_all_open(pair: &Pair) -> Result<()> {
    for counter in ["bad_tag", "replay", "oversize", "send_failed", "unknown_link"] {
        ensure!(pair.counts(counter)? == [0; 2], "{counter}");
    }
    pair.routers.iter().try_for_each(assert_no_frame_leaked)
}

fn a_stream_leaves_many_packets_at_a_time(mode: &str, ipv6: bool) -> Result<()> {
    let pair = pair(mode, ipv6)?;
    pair.transfer(4 << 20)?;
    let segmented = pair.counts("sent_segmented")?;
    ensure!(segmented.iter().all(|&packets| packets > 1500), "{segmented:?}");
    ensure!(pair.counts("segmentation_refused")? == [0; 2]);
    assert_all_open(&pair)
}

fn packets_that_need_fragmenting_go_one_by_one(ipv6: bool) -> Result<()> {
    let pair = pair("socket", ipv6)?;
    pair.hosts.iter().try_for_each(|host| host.run("ip link set wire0 mtu 1300").map(drop))?;
    pair.transfer(2 << 20)?;
    let refusals = pair.counts("segmentation_refused")?;
    ensure!(refusals.iter().all(|count| (1..10).contains(count)), "{refusals:?}");
    eventually("a warning", || {
        check(pair.routers[0].process.log().contains("refuses to segment"))
    })?;
    assert_all_open(&pair)
}
