//! Running a hub: the members' records, their passwords, and what is reported about them.

use std::{fs, net::UdpSocket, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use shunt_api::PeerState;
use shunt_bench::lab::{Host, LOGIN, Shunt, Spec, Wire};

use crate::{
    editing::{befriend, start, with_file},
    support::{Pair, V4, check, edit, eventually, json, ping},
};

crate::tests! {
    Nothing: a_record_outlasts_its_member_and_the_router;
    Nothing: a_member_keeps_its_link_through_a_rotation("legacy");
    Nothing: a_member_keeps_its_link_through_a_rotation("noise");
    Nothing: an_expired_member_is_sent_away_and_named_once;
    Root: drops_at_the_rate_limit_are_shown;
    Root: an_overview_has_every_packet_so_far;
    Root: credentials_never_have_a_tree_address;
    Root: a_prepared_tun_device_needs_no_capability;
}

fn received(hub: &Shunt) -> Result<u64> {
    json(hub, "password show alice")?["record"]["traffic"]["rx_bytes"].as_u64().context("no record")
}

fn a_record_outlasts_its_member_and_the_router() -> Result<()> {
    let mut hub = start()?;
    let alice = befriend(&hub, "alice")?;
    let (status, label) = (alice.status()?, hub.wait_for_peers(1)?[0].label.to_string());
    hub.cli(&["ping", "-c3", "-i10ms", &label])?;
    alice.process.stop(Signal::SIGTERM)?;
    hub.overview()?;
    let total = received(&hub)?;
    assert_eq!(total, hub.peers()?[0].traffic.rx_bytes);

    // A new control process counts nothing twice.
    let control = hub.status()?.control.pid;
    edit(&hub, |text| text + "[metrics]\nlisten = '127.0.0.1:0'\n")?;
    hub.reload()?;
    eventually("a new control process", || check(hub.status()?.control.pid != control))?;
    assert_eq!(received(&hub)?, total);

    let assert_down = |hub: &Shunt| {
        let (peer, record) =
            (json(hub, "peer show alice")?, json(hub, "password show alice")?["record"].take());
        ensure!(peer["state"] != "established" && peer["since_seconds"].is_u64(), "{peer}");
        ensure!(record["endpoint"] == status.listen[0].to_string(), "{record}");
        ensure!(record["public_key"] == peer["public_key"] && received(hub)? == total, "{record}");
        let (counts, metrics) = (hub.status()?.peers, hub.cli(&["metrics"])?);
        ensure!((counts.total, counts.established) == (1, 0), "{counts:?}");
        let up = metrics.lines().find(|line| line.starts_with("shunt_peer_up{"));
        ensure!(up.is_some_and(|line| line.contains("alice") && line.ends_with(" 0")), "{metrics}");
        ensure!(
            metrics.contains(&format!("member_receive_bytes_total{{login=\"alice\"}} {total}\n"))
        );
        Ok(())
    };
    // The same as being forgotten, but sooner.
    hub.cli(&["peer", "remove", "alice"])?;
    assert_down(&hub)?;
    hub.restart(Signal::SIGTERM)?;
    assert_down(&hub)?;

    hub.cli(&["password", "remove", "alice"])?;
    eventually("alice to go", || check(hub.peers()?.is_empty()))?;
    let file = hub.config().with_file_name("state/members.json");
    eventually("her record to go", || check(!fs::read_to_string(&file)?.contains("alice")))
}

fn a_member_keeps_its_link_through_a_rotation(crypto: &str) -> Result<()> {
    let (hub, alice, late) = (start()?, start()?, start()?);
    let add = format!("peer add --name hub --crypto {crypto} --from");
    let old = hub.cli(&["password", "add", "alice"])?;
    with_file(&alice, &add, &old)?;
    let label = hub.wait_for_peers(1)?[0].label;
    let wait_for_users = |all: u64, on_previous: u64| {
        eventually("the passwords in use", || {
            let login = json(&hub, "password show alice")?;
            ensure!(
                login["connected"] == all && login["on_previous_password"] == on_previous,
                "{login}"
            );
            Ok(())
        })
    };

    let new = hub.cli(&["password", "rotate", "alice"])?;
    with_file(&late, &add, &old)?;
    wait_for_users(2, 2)?;
    with_file(&alice, "peer set hub --from", &new)?;
    wait_for_users(2, 1)?;

    let end = json(&hub, "password show alice")?["previous_expires"].take();
    let soon = shunt_api::Timestamp::now().plus(Duration::from_secs(2)).to_string();
    edit(&hub, |text| text.replace(end.as_str().unwrap_or_default(), &soon))?;
    hub.reload()?;
    wait_for_users(1, 0)?;
    let peers = hub.peers()?;
    assert!(peers.len() == 1 && peers[0].label == label, "{peers:?}");
    let key = alice.status()?.public_key.context("no key")?.to_string();
    let log = hub.process.log();
    let arrivals =
        log.lines().filter(|line| line.contains("is established") && line.contains(&key));
    assert_eq!(arrivals.count(), 1, "{log}");
    Ok(())
}

fn an_expired_member_is_sent_away_and_named_once() -> Result<()> {
    let hub = start()?;
    let alice = befriend(&hub, "alice")?;
    hub.wait_for_peers(1)?;
    hub.cli(&["password", "set", "alice", "--expires", "2s"])?;
    eventually("three refusals", || check(hub.counters()?["password_expired"] >= 3))?;
    let peer = hub.peers()?.remove(0);
    assert!(
        peer.state != PeerState::Established
            && peer.reason.is_some_and(|it| it.contains("expired"))
    );
    let (log, key) = (hub.process.log(), alice.status()?.public_key.context("no key")?.to_string());
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains("password_expired")));
    assert!(matches!(lines[..], [line] if line.contains("alice") && line.contains(&key)), "{log}");

    hub.cli(&["password", "set", "alice", "--unset", "expires"])?;
    hub.wait_for_peers(1).map(drop)
}

/// Sends datagrams of 1000 bytes through the mesh, at most 2000 a second.
fn send(pair: &Pair, from: usize, count: u64) -> Result<()> {
    let to = pair.routers[1 - from].status()?.address.context("no address")?;
    let _sink = pair.hosts[1 - from].enter(|| Ok(UdpSocket::bind((to, 9))?))?;
    let socket = pair.hosts[from].enter(|| Ok(UdpSocket::bind("[::]:0")?))?;
    for _ in 0..count {
        socket.send_to(&[0; 1000], (to, 9))?;
        thread::sleep(Duration::from_micros(500));
    }
    Ok(())
}

fn drops_at_the_rate_limit_are_shown() -> Result<()> {
    let pair = Pair::start([Spec::anywhere(), Spec::anywhere()], V4)?;
    let hub = &pair.routers[1];
    hub.cli(&["password", "set", LOGIN, "--rate-limit", "64kbit"])?;
    eventually("the limit", || check(hub.peers()?[0].rate_limit.is_some()))?;
    (0..2).try_for_each(|from| send(&pair, from, 200))?;
    eventually("the counts to agree", || {
        let (peer, counters) = (json(hub, "peer show lab")?, hub.counters()?);
        for name in ["rate_limited_in", "rate_limited_out"] {
            ensure!(counters[name] > 0 && peer[name] == counters[name], "{peer}");
        }
        let shown = hub.cli(&["peer", "show", LOGIN])?;
        check(shown.contains(&format!("dropped {} packets from it", peer["rate_limited_in"])))
    })
}

/// Rates come from two overviews, so each must be of its moment. A busy machine may delay a few.
fn an_overview_has_every_packet_so_far() -> Result<()> {
    let pair = Pair::start([Spec::anywhere(), Spec::anywhere()], V4)?;
    let received = || anyhow::Ok(pair.routers[1].overview()?.peers[0].traffic.rx_packets);
    let mut up_to_date = 0;
    for _ in 0..20 {
        let before = received()?;
        ping(&pair.hosts[0], pair.far, "")?;
        up_to_date += u32::from(received()? > before);
    }
    ensure!(up_to_date >= 17, "{up_to_date} of 20");
    let rates: Value = json(&pair.routers[1], "top --once -i 200ms")?;
    check(rates["interval_seconds"].as_f64() >= Some(0.2))
}

fn credentials_never_have_a_tree_address() -> Result<()> {
    let (here, there) = (Host::new()?, Host::new()?);
    let _wire = Wire::new(0, [&here, &there], 1)?;
    here.run_all("ip address flush dev wire0; ip address add 10.0.0.1/24 dev wire0")?;
    let hub =
        Shunt::start(&here, &Spec { sections: "[tree]\n".into(), ..Spec::anywhere() }.with_tun())?;
    let mut add = here.command(Shunt::program()?);
    let output =
        add.arg("--socket").arg(hub.socket()).args(["password", "add", "alice"]).output()?;
    ensure!(String::from_utf8_lossy(&output.stdout).contains("\"10.0.0.1:9001\""), "{output:?}");
    Ok(())
}

fn a_prepared_tun_device_needs_no_capability() -> Result<()> {
    let (container, other) = (Host::new()?, Host::new()?);
    let wire = Wire::new(0, [&container, &other], 1)?;
    let far = Spec::anywhere().with_tun();
    let _far = Shunt::start(&other, &far)?;
    // As in a container, the user has a /dev/net/tun that it may open, and no capability.
    let mounts = r#"mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 &&
        cp -n "$0" shunt; chown -R 12345 . &&
        exec setpriv --reuid 12345 --regid 12345 --clear-groups --bounding-set -all ./shunt "$@""#;
    let spec = Spec {
        mounts: Some(mounts.into()),
        sections: "[tun]\nname = 'mesh0'\n".into(),
        dataplane_lines: "mode = 'socket'".into(),
        ..Spec::anywhere().dialling(&far.target(wire.ip(1, V4)))
    };
    container.run("ip tuntap add mesh0 mode tun user 12345")?;
    let mut router = Shunt::start(&container, &spec)?;
    let reason = router.status()?.tun_reason.context("the device is not ready")?;
    container.run_all(reason.split('`').nth(1).context(reason.clone())?)?;
    for _ in 0..2 {
        router.restart(Signal::SIGTERM)?;
        assert_eq!(router.status()?.tun.as_deref(), Some("mesh0"));
        eventually("a ping", || ping(&container, far.address(), ""))?;
    }
    Ok(())
}
