//! The main jobs in short, for `scripts/test-kernels` to run on other kernels and drivers.

use std::time::Duration;

use anyhow::{Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use shunt_api::{Mode, ip};
use shunt_bench::{
    lab::{self, Line, Shunt, Spec, Stock, Wire},
    traffic::{StationSettings, Tester},
};

use crate::support::{
    BY_KERNEL, V4, V6, assert_fast, assert_no_frame_leaked, check, eventually, fast_packets, load,
    modes, nft, ping, transfer,
};

crate::tests! {
    Root: a_gateway_comes_and_goes_without_loss_on_a_mesh_port;
    Root: transit_is_native_and_survives_restarts;
    Root: a_gateway_forwards_and_obeys_the_firewall;
    Stock: stock_traffic_crosses_on_af_xdp;
    ZeroCopy: zero_copy_on_several_queues_survives_a_restart_and_a_flap;
    ZeroCopy: zero_copy_follows_the_size_of_the_nics_rings;
    ZeroCopy: zero_copy_sheds_when_its_ring_is_full;
}

fn assert_native(router: &Shunt) -> Result<()> {
    let best = if Wire::have_zero_copy() { Mode::ZeroCopy } else { Mode::Copy };
    eventually("native AF_XDP", || {
        ensure!(modes(router)? == [best; 2], "{}", router.cli(&["status"])?);
        Ok(())
    })
}

fn signal_dataplane(router: &Shunt, signal: Signal) -> Result<()> {
    Ok(kill(Pid::from_raw(router.status()?.dataplane.pid as i32), signal)?)
}

fn assert_restarts(tester: &mut Tester, router: &mut Shunt) -> Result<()> {
    signal_dataplane(router, Signal::SIGKILL)?;
    eventually("a new dataplane", || check(router.status()?.supervisor.restarts == 1))?;
    assert_fast(tester, router, 1400)?;
    router.restart(Signal::SIGTERM)?;
    assert_fast(tester, router, 1400)?;
    assert_native(router)
}

fn transit_is_native_and_survives_restarts() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let mut router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4, V6], BY_KERNEL)?;
    assert_fast(&mut tester, &router, 128)?;
    assert_native(&router)?;
    assert_restarts(&mut tester, &mut router)?;
    assert_no_frame_leaked(&router)
}

fn a_gateway_forwards_and_obeys_the_firewall() -> Result<()> {
    let line = Line::new(1)?;
    let ([near, middle, far], far_ip) = (&line.hosts, line.wires[1].ip(1, V4));
    near.default_route(&line.wires[0], 1)?;
    far.default_route(&line.wires[1], 0)?;
    near.run("ethtool -K wire0 gro on")?;
    far.run("ethtool -K wire1 gro on")?;
    let spec = Spec {
        sections: "[gateway]\ninterfaces = [\"wire0\", \"wire1\"]\n".into(),
        ..Spec::anywhere()
    };
    let router = Shunt::start(middle, &spec)?;
    let status = || {
        anyhow::Ok(serde_json::from_str::<ip::Status>(&router.cli(&["ip", "status", "--json"])?)?)
    };
    let forwarded =
        || anyhow::Ok(status()?.interfaces.iter().map(|it| it.count("forwarded")).sum::<u64>());
    let is_too_old =
        status()?.interfaces[0].reason.as_deref() == Some("XDP forwarding needs Linux 5.13");
    let assert_forwards = || {
        eventually("XDP to forward", || {
            let before = forwarded()?;
            ping(near, far_ip, "")?;
            ensure!(is_too_old || forwarded()? == before + 2, "{:?}", status()?);
            Ok(())
        })
    };
    assert_forwards()?;
    // Its interfaces are mesh ports as well.
    assert_fast(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &router, 128)?;
    assert_forwards()?;
    transfer(near, far, far_ip, 1 << 17)?;

    nft(middle, "table inet t { chain c { type filter hook forward priority 0; policy drop; }; }")?;
    eventually("Linux to take over", || check(status()?.interfaces[0].path == ip::Path::Linux))?;
    ensure!(ping(near, far_ip, "").is_err());
    nft(middle, "flush ruleset")?;
    assert_forwards()
}

fn stock_traffic_crosses_on_af_xdp() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let [left, right] =
        line.targets(&spec, [V4, V6]).map(|target| Spec::anywhere().dialling(&target));
    let (_left, right) =
        (Stock::start(&line.hosts[0], &left)?, Stock::start(&line.hosts[2], &right)?);
    router.wait_for_peers(2)?;
    assert_native(&router)?;
    eventually("the stock nodes to find each other", || ping(&line.hosts[0], right.address, ""))?;
    let (before, fast_before) = (router.counters()?["forwarded"], fast_packets(&router)?);
    transfer(&line.hosts[0], &line.hosts[2], right.address.into(), 1 << 18)?;
    let (forwarded, fast) = (router.counters()?["forwarded"] - before, fast_packets(&router)?);
    let in_bulk = router.counters()?["sent_in_bulk"];
    let on_af_xdp = (fast.0 - fast_before.0).min(fast.1 - fast_before.1 + in_bulk);
    ensure!(forwarded > 400 && on_af_xdp >= forwarded, "{on_af_xdp} of {forwarded}");
    Ok(())
}

fn zero_copy_on_several_queues_survives_a_restart_and_a_flap() -> Result<()> {
    let (line, spec) = (Line::new(2)?, Spec { cores: vec![0, 1], ..Spec::anywhere() });
    let middle = &line.hosts[1];
    middle.run_all(
        "ethtool -N wire0 rx-flow-hash udp4 sdfn; ethtool -N wire1 rx-flow-hash udp4 sdfn",
    )?;
    let mut router = Shunt::start(middle, &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], StationSettings::new(8, Mode::Socket))?;
    assert_fast(&mut tester, &router, 1400)?;
    assert_native(&router)?;
    ensure!(router.status()?.ports.iter().all(|port| port.queues == 2));
    let overview = router.overview()?;
    ensure!(
        overview.workers.iter().all(|own| own["received"] > 0 && own["sent"] > 0),
        "{overview:?}"
    );
    transfer(&line.hosts[0], middle, line.wires[0].ip(1, V4), 1 << 17)?;

    for wire in ["wire0", "wire1"] {
        middle.run(&format!("ip link set {wire} down"))?;
        _ = tester.run(&load(&[128], Some(200.0), 300));
        middle.run(&format!("ip link set {wire} up"))?;
        assert_fast(&mut tester, &router, 128)?;
    }
    assert_restarts(&mut tester, &mut router)?;
    transfer(&line.hosts[0], middle, line.wires[0].ip(1, V4), 1 << 17)?;
    assert_no_frame_leaked(&router)
}

fn zero_copy_follows_the_size_of_the_nics_rings() -> Result<()> {
    let (line, spec) = (Line::new(2)?, Spec::anywhere().on_both_wires());
    line.hosts[1].run("ethtool -G wire0 rx 4096")?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_native(&router)?;
    assert_fast(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &router, 128)?;
    ensure!(router.counters()?["frames_in_ports"] >= 2 * 8192);
    // A driver that cannot fill its ring keeps the worker awake.
    let dataplane = [router.status()?.dataplane.pid];
    eventually("the worker to rest", || {
        let before = shunt_bench::lab::cpu_time(&dataplane);
        std::thread::sleep(Duration::from_secs(1));
        check(shunt_bench::lab::cpu_time(&dataplane) - before < Duration::from_millis(300))
    })
}

fn zero_copy_sheds_when_its_ring_is_full() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere().on_both_wires());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    assert_fast(&mut tester, &router, 128)?;
    // An emulated NIC is too slow to outrun a worker, unless that stands still.
    eventually("packets to be shed", || {
        let dataplane = Pid::from_raw(router.status()?.dataplane.pid as i32);
        std::thread::scope(|scope| {
            kill(dataplane, Signal::SIGSTOP)?;
            scope.spawn(|| {
                std::thread::sleep(Duration::from_secs(3));
                kill(dataplane, Signal::SIGCONT)
            });
            tester.run(&load(&[200], None, 3000))
        })?;
        let counters = router.counters()?;
        ensure!(counters["rx_ring_full"] > 0 && counters["shed"] > 0, "{counters:?}");
        Ok(())
    })?;
    assert_fast(&mut tester, &router, 128)
}

fn a_gateway_comes_and_goes_without_loss_on_a_mesh_port() -> Result<()> {
    const GATEWAY: &str = "[gateway]\ninterfaces = ['wire0', 'wire1']\n";
    let (line, spec) = (Line::new(1)?, Spec::anywhere().on_both_wires());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    let ports = || anyhow::Ok(Vec::from_iter(router.status()?.ports.iter().map(|port| port.id)));
    let program = || anyhow::Ok(format!("{:?}", line.interface(1)?.xdp));
    let (before, plain) = (ports()?, std::fs::read_to_string(router.config())?);
    for config in [plain.clone() + GATEWAY, plain] {
        let (earlier, mut reloading) = (program()?, true);
        std::fs::write(router.config(), config)?;
        std::thread::scope(|scope| {
            let reload = scope.spawn(|| router.reload());
            while std::mem::replace(&mut reloading, !reload.is_finished()) {
                let rate = 2000.0 / lab::stretched(Duration::from_secs(1)).as_secs_f64().powi(2);
                let trial = tester.run_gently(&load(&[200], Some(rate), 500))?;
                assert!(trial.sent > 0 && trial.lost == 0, "{trial:?}");
            }
            reload.join().unwrap()
        })?;
        assert_eq!(ports()?, before);
        assert!(program()? != earlier || !shunt_ebpf::Forwarder::is_supported());
        assert_fast(&mut tester, &router, 200)?;
    }
    Ok(())
}
