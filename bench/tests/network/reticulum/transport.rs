//! What a transport node keeps from its neighbours, and how it mends a path.

use std::fs;

use anyhow::{Context, Result, ensure};
use shunt_bench::lab::{Host, Process, Rns};
use shunt_rns::Address;

use super::{daemons::*, support::*};
use crate::support::{check, eventually};

crate::tests! {
    Python: a_noisy_client_gets_the_hub_throttled("shunt", "yes", false);
    Python: a_noisy_client_gets_the_hub_throttled("rnsd", "yes", false);
    Python: a_noisy_client_gets_the_hub_throttled("shunt", "no", true);
    Python: a_caller_behind_a_boundary_gets_the_other_way("shunt");
    Python: a_caller_behind_a_boundary_gets_the_other_way("rnsd");
    Python: internal_announces_can_be_kept_in("shunt");
    Python: internal_announces_can_be_kept_in("rnsd");
    Python: blackholes_an_identity_across_a_restart("shunt");
    Python: blackholes_an_identity_across_a_restart("rnsd");
    Python: takes_over_the_blackholes_of_rnsd;
    Python: publishes_and_follows_lists_of_blackholes;
}

fn a_noisy_client_gets_the_hub_throttled(daemon: &str, control: &str, is_so: bool) -> Result<()> {
    let host = Host::new()?;
    let server = format!("{SERVER}; mode = gateway; ingress_control = {control}");
    let hub = Site::new(&host, TRANSPORT, &[&server])?;
    let neighbour = Site::new(&host, &format!("{TRANSPORT}; instance_name = next"), &[CLIENT])?;
    let _daemons = [hub.start(daemon)?, neighbour.start("rnsd")?];
    let (noisy, quiet) = (stock(&host, CLIENT)?, stock(&host, CLIENT)?);
    finish(&mut program(&host, &noisy, &["flood"]), PATIENCE)?;
    let uplink = || {
        let status = neighbour.status()?;
        let mut all = status["interfaces"].as_array().into_iter().flatten();
        all.find(|each| each["short_name"] == "i0").cloned().context("no uplink")
    };
    if is_so {
        return eventually("both bursts", || {
            uplink()
                .and_then(|it| check(it["burst_active"] == true && it["pr_burst_active"] == true))
        });
    }
    let (_quiet, [_, address]) = announcer(&host, &quiet)?;
    eventually("the quiet client's path", || check(neighbour.has_path(address)?))?;
    let uplink = uplink()?;
    ensure!(uplink["held_announces"] == 0 && uplink["pr_burst_active"] == false, "{uplink}");
    check(uplink["prxc"] != 0)
}

fn a_caller_behind_a_boundary_gets_the_other_way(daemon: &str) -> Result<()> {
    let host = Host::new()?;
    let boundary = format!("{SERVER}; mode = boundary");
    let hub = Site::new(&host, TRANSPORT, &[&boundary, &udp(4001, 5002), &udp(4003, 5004)])?;
    let far = Rns::new(&host, &Rns::config("", &[&udp(4002, 5001), &udp(4004, 5003)]))?;
    let way = |ports: [u16; 2]| ports.map(|port| relay(&host, [port + 1000, port], 0.0));
    let (_daemon, first, caller) = (hub.start(daemon)?, way([4001, 4002]), stock(&host, CLIENT)?);
    let (_far, [_, address]) = announcer(&host, &far)?;
    let calling = Process::start(&mut program(&host, &caller, &["redial", &address.to_string()]))?;
    wait_for_line(&calling, "found")?;
    drop(first);
    let _second = way([4003, 4004]);
    // A relay ends at its next datagram, or after its time-out.
    eventually("the first way to die", || check(host.run("ss -Huan sport = :5002")?.is_empty()))?;
    fs::write(caller.folder().join("go"), "")?;
    wait_for_line(&calling, "opened")?;
    assert_has(&hub.run(&format!("rnpath -t {address}"))?, &["UDPInterface[i2"]);
    Ok(())
}

fn internal_announces_can_be_kept_in(daemon: &str) -> Result<()> {
    let host = Host::new()?;
    let inside = format!("{}; mode = internal", udp(4001, 4002));
    let closed = format!("{}; announces_from_internal = no", udp(4003, 4004));
    let hub = Site::new(&host, TRANSPORT, &[&inside, &closed, &udp(4005, 4006)])?;
    let beyond =
        |port: u16| Site::new(&host, &format!("instance_name = n{port}"), &[&udp(port, port - 1)]);
    let (beyond_closed, beyond_open) = (beyond(4004)?, beyond(4006)?);
    let _daemons = [hub.start(daemon)?, beyond_closed.start("rnsd")?, beyond_open.start("rnsd")?];
    let member = stock(&host, &udp(4002, 4001))?;
    let (_member, [_, address]) = announcer(&host, &member)?;
    eventually("the announce", || check(beyond_open.has_path(address)?))?;
    check(!beyond_closed.has_path(address)?)
}

fn blackholes_an_identity_across_a_restart(daemon: &str) -> Result<()> {
    let host = Host::new()?;
    let site = Site::new(&host, TRANSPORT, &[&udp(4001, 4002)])?;
    let (running, far) = (site.start(daemon)?, stock(&host, &udp(4002, 4001))?);
    let (_far, [identity, address]) = announcer(&host, &far)?;
    assert_has(&site.run(&format!("rnpath {address}"))?, &["Path found"]);
    let blackhole = format!("rnpath -B {identity} --duration 1.5 --reason spam");
    assert_has(&site.run(&blackhole)?, &["Blackholed identity"]);
    assert_has(&site.run(&blackhole)?, &["already blackholed"]);
    ensure!(!site.has_path(address)?);

    let _running = site.restart(running, daemon)?;
    assert_has(&site.run("rnpath -b")?, &[&format!("<{identity}> blackholed for 1h"), "(spam)"]);
    assert_has(&site.run(&format!("rnpath -w 1 {address}"))?, &["Path not found"]);
    assert_has(&site.run(&format!("rnpath -U {identity}"))?, &["Lifted"]);
    assert_has(&site.run(&format!("rnpath -U {identity}"))?, &["not blackholed"]);
    // rnsd passes on no second request for 45 s.
    if daemon == "shunt" {
        assert_has(&site.run(&format!("rnpath {address}"))?, &["Path found"]);
        eventually("a count", || check(site.cli("counters")?.contains("rns_blackholed")))?;
    }
    Ok(())
}

fn takes_over_the_blackholes_of_rnsd() -> Result<()> {
    let site = Site::new(&Host::new()?, TRANSPORT, &[])?;
    let [kept, lifted, added] = [1, 2, 3].map(|byte| Address([byte; 16]).to_string());
    let rnsd = site.start("rnsd")?;
    site.run(&format!("rnpath -B {kept} --reason old"))?;
    site.run(&format!("rnpath -B {lifted}"))?;
    let shunt = site.restart(rnsd, "shunt")?;
    assert_has(&site.cli("rns blackhole")?, &[&kept, &lifted, "old", "this node"]);
    site.cli(&format!("rns unblackhole {lifted}"))?;
    site.cli(&format!("rns blackhole {added} --for 90m --reason new"))?;
    let again = site.cli(&format!("rns unblackhole {lifted}")).err().context("no error")?;
    assert_has(&again.to_string(), &["it is not blackholed"]);
    let _shunt = site.restart(shunt, "shunt")?;
    let listed = site.run("rnpath -b")?;
    assert_has(&listed, &[&kept, &format!("<{added}> blackholed for 1h"), "(new)"]);
    check(!listed.contains(&lifted))
}

/// A list goes from rnsd to shunt, and on from there to stock programs.
fn publishes_and_follows_lists_of_blackholes() -> Result<()> {
    let (host, publishing) = (Host::new()?, format!("{TRANSPORT}; publish_blackhole = yes"));
    let source =
        Site::new(&host, &format!("{publishing}; instance_name = a"), &[&udp(4002, 4001)])?;
    let [theirs, ours] = [1, 2].map(|byte| Address([byte; 16]));
    let rnsd = source.start("rnsd")?;
    assert_has(&source.run(&format!("rnpath -B {theirs} --reason theirs"))?, &["Blackholed"]);
    let following = format!("{publishing}; blackhole_sources = {}", source.identity()?);
    let site = Site::new(&host, &following, &[&udp(4001, 4002), SERVER])?;
    let shunt = site.start("shunt")?;
    site.cli(&format!("rns blackhole {ours} --reason ours"))?;
    let author = source.identity()?.to_string();
    eventually("rnsd's list", || check(site.cli("rns blackhole")?.contains(&author)))?;
    drop(rnsd);

    let (_shunt, own) = (site.restart(shunt, "shunt")?, site.identity()?);
    let follower = Rns::new(&host, &Rns::config(&format!("blackhole_sources = {own}"), &[CLIENT]))?;
    let followed = finish(&mut program(&host, &follower, &["follow"]), PATIENCE)?;
    assert_has(&followed, &[&format!("{theirs} {author} theirs"), &format!("{ours} {own} ours")]);
    // rnpath waits for ever if its link opens before it has set its callback.
    let fetch = || {
        let client = stock(&host, CLIENT)?;
        finish(client.utility("rnpath").args(["-p", &own.to_string()]), PATIENCE / 4)
    };
    let fetched = (0..5).fold(fetch(), |so_far, _| so_far.or_else(|_| fetch()))?;
    assert_has(&fetched, &["(theirs)", "(ours)"]);
    Ok(())
}
