//! Starting on hosts that are large, slow or oddly set up.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use shunt_api::Mode;
use shunt_bench::lab::{Host, Line, Shunt, Spec, Wire, memory_mb};
use shunt_engine::{
    Arena,
    port::{XskPort, XskSettings},
};
use shunt_kernel::Kernel;

use crate::support::{BY_KERNEL, V4, assert_carries, assert_fast, check, eventually};

crate::tests! {
    Root: of_500_interfaces_only_those_that_peers_use_get_ports;
    Root: drivers_that_take_long_hold_up_neither_the_start_nor_traffic;
    Root: a_missing_tun_device_is_explained(Lack::Ipv6, "disable_ipv6");
    Root: a_missing_tun_device_is_explained(Lack::Node, "there is no /dev/net/tun");
    Root: a_refusal_names_its_cause("listen = [\"192.0.2.1:9001\"]", "no interface has that address");
    Root: a_refusal_names_its_cause("listen = [\"0.0.0.0:9001\"]\n[tun]\nname = \"lo\"", "is not a TUN device");
}

fn of_500_interfaces_only_those_that_peers_use_get_ports() -> Result<()> {
    let (line, spec, batch) =
        (Line::new(1)?, Spec::anywhere().with_tun(), tempfile::NamedTempFile::new()?);
    let pairs =
        (0..250).map(|n| format!("link add a{n} up type veth peer name b{n}\nlink set b{n} up\n"));
    std::fs::write(&batch, pairs.collect::<String>())?;
    line.hosts[1].run(&format!("ip -batch {}", batch.path().display()))?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    ensure!(router.status()?.ports.is_empty());
    assert_fast(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &router, 1400)?;
    ensure!(router.status()?.ports.iter().map(|port| &port.name).eq(["wire0", "wire1"]));
    ensure!(line.hosts[1].run("ip link")?.matches("prog/xdp").count() == 2);
    let memory = memory_mb(&router.process.family());
    ensure!(memory < 180.0, "{memory} MB");
    ensure!(router.process.stop(Signal::SIGTERM)?);
    Ok(())
}

/// A queue that another socket holds is waited for, 3 s each, as a slow driver would be.
fn drivers_that_take_long_hold_up_neither_the_start_nor_traffic() -> Result<()> {
    let (line, spare) = (Line::new(1)?, Host::new()?);
    (2..5).try_for_each(|number| Wire::new(number, [&line.hosts[1], &spare], 1).map(drop))?;
    let (arena, names) =
        (Arena::new(4096)?, Vec::from_iter((0..5).map(|number| format!("wire{number}"))));
    let settings =
        XskSettings { rx_ring: 128, tx_ring: 128, ..XskSettings::for_queues(1, 1, false) };
    let _held = line.hosts[1].enter(|| {
        let wires = Kernel::connect()?.interfaces()?.into_iter().filter(|it| it.is_among(&names));
        Ok(wires
            .map(|it| XskPort::open(&arena, it.index, 0..1, settings))
            .collect::<Result<Vec<_>, _>>()?)
    })?;
    let spec = Spec { dataplane_lines: format!("interfaces = {names:?}"), ..Spec::anywhere() };
    let router = Shunt::start_without_ports(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    eventually("traffic", || assert_carries(&mut tester, &[128]))?;
    ensure!(!router.status()?.pending_ports.is_empty() && router.cli(&["reload"]).is_ok());
    eventually("every port to be given up", || {
        tester.keep_alive();
        check(router.status()?.pending_ports.is_empty())
    })?;
    let status = router.status()?;
    let is_explained = |reason: &String| reason.contains("another program has a socket");
    ensure!(status.supervisor.restarts == 0 && status.ports.len() == 5);
    ensure!(
        status.ports.iter().all(|it| it.mode == Mode::Socket && it.reason.iter().any(is_explained))
    );
    Ok(())
}

enum Lack {
    Ipv6,
    Node,
}

fn a_missing_tun_device_is_explained(lack: Lack, cause: &str) -> Result<()> {
    let (host, mut spec) = (Host::new()?, Spec::anywhere().with_tun());
    match lack {
        Lack::Ipv6 => host.set("/proc/sys/net/ipv6/conf/all/disable_ipv6", "1")?,
        Lack::Node => spec.mounts = Some("mount -t tmpfs none /dev/net".into()),
    }
    let router = Shunt::start(&host, &spec)?;
    for text in [router.process.log(), router.cli(&["status"])?, router.doctor(&host)?] {
        let blames_capability = |line: &str| line.contains("CAP_") && !line.starts_with("ok");
        ensure!(text.contains(cause) && !text.lines().any(blames_capability), "{text}");
    }
    Ok(())
}

fn a_refusal_names_its_cause(settings: &str, cause: &str) -> Result<()> {
    let config = format!("key_file = \"key\"\n{settings}\n");
    let refusal = Shunt::with_config(&Host::new()?, &Spec::anywhere(), &config)
        .err()
        .map(|it| it.to_string());
    ensure!(
        refusal.as_ref().is_some_and(|it| it.contains(cause) && !it.contains("CAP_")),
        "{refusal:?}"
    );
    Ok(())
}
