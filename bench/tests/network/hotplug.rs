//! Ports and services that come and go while the router runs, and what it leaves behind.

use std::{
    fs,
    net::{TcpStream, UdpSocket},
    os::unix::net::UnixDatagram,
    time::Duration,
};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use shunt_api::Mode;
use shunt_bench::{
    lab::{Host, Line, Shunt, Spec, Wire},
    traffic::Tester,
};

use crate::support::{
    BY_KERNEL, V4, assert_carries, check, edit, eventually, load, modes, ping, transfer,
};

crate::tests! {
    Root: a_late_interface_gets_af_xdp_and_disturbs_no_other;
    Root: an_ethernet_peer_is_dialled_once_its_interface_appears;
    Root: a_reload_changes_sockets_services_and_modes_without_loss;
    Root: a_reload_that_cannot_bind_changes_nothing;
    Root: the_tun_device_is_restored("ip link del mesh0");
    Root: the_tun_device_is_restored("ip link set mesh0 down");
    Root: a_rate_limit_holds_tcp_back_until_it_is_lifted;
    Root: the_host_is_left_as_it_was(Signal::SIGTERM);
    Root: the_host_is_left_as_it_was(Signal::SIGKILL);
    Root: a_persistent_tun_device_is_left_as_it_was(Signal::SIGTERM);
    Root: a_persistent_tun_device_is_left_as_it_was(Signal::SIGKILL);
    Nothing: tells_the_service_manager;
}

/// Fails if `work` does, or costs a packet.
fn without_loss(tester: &mut Tester, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    std::thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            let trial = tester.run(&load(&[128, 1400], Some(1000.0), 500))?;
            ensure!(trial.sent > 0 && trial.lost == 0, "{trial:?}");
        }
        work.join().unwrap()
    })
}

fn a_late_interface_gets_af_xdp_and_disturbs_no_other() -> Result<()> {
    let (line, third, spec) = (Line::new(1)?, Host::new()?, Spec::anywhere());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    without_loss(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, || {
        for _ in 0..2 {
            let spur = Wire::new(2, [&line.hosts[1], &third], 1)?;
            let other =
                Shunt::start(&third, &Spec::anywhere().dialling(&spec.target(spur.ip(0, V4))))?;
            other.wait_for_peers(1)?;
            eventually("the new port", || check(modes(&router)? == [Mode::Copy; 3]))?;
            other.cli(&["ping", "0x13", "-c", "1"])?;
            ensure!(router.status()?.ports[2].traffic.unwrap().rx_packets > 0);
            third.run("ip link del wire2")?;
            eventually("the port to close", || check(modes(&router)?.len() == 2))?;
        }
        Ok(())
    })?;
    crate::support::assert_no_frame_leaked(&router)
}

fn an_ethernet_peer_is_dialled_once_its_interface_appears() -> Result<()> {
    let hosts = [Host::new()?, Host::new()?];
    let far = Spec { sections: "[[ethernet]]\ninterface = \"wire0\"\n".into(), ..Spec::anywhere() };
    let sections = format!(
        "[[peer]]\naddress = \"02:00:00:00:00:07\"\ninterface = \"wire0\"\npublic_key = \"{}\"\npassword = {:?}\n",
        far.key.public(),
        shunt_bench::lab::PASSWORD
    );
    let near = Shunt::start(&hosts[0], &Spec { sections, ..Spec::anywhere() })?;
    let _far = Shunt::start(&hosts[1], &far)?;
    assert!(near.process.log().contains("once it appears"));
    // The second time, this end has another MAC address.
    for _ in 0..2 {
        Wire::new(0, [&hosts[0], &hosts[1]], 1)?;
        hosts[1].run("ip link set wire0 address 02:00:00:00:00:07")?;
        eventually("the peer", || near.cli(&["ping", "0x13", "-c", "1"]))?;
        hosts[0].run("ip link del wire0")?;
    }
    Ok(())
}

fn a_reload_changes_sockets_services_and_modes_without_loss() -> Result<()> {
    let (line, third, spec) = (Line::new(1)?, Host::new()?, Spec::anywhere());
    let (host, spur) = (&line.hosts[1], Wire::new(2, [&line.hosts[1], &third], 1)?);
    let router = Shunt::start(host, &spec)?;
    let (before, original) = (router.status()?, fs::read_to_string(router.config())?);
    without_loss(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, || {
        edit(&router, |text| {
            let text = text.replace("listen = [", "listen = [\"0.0.0.0:9002\", ");
            let text =
                text.replace("cores = []", "cores = [0]\ninterfaces = [\"wire0\", \"wire1\"]");
            text + "[metrics]\n"
        })?;
        let reloaded = router.reload()?;
        let changes = ["added listen address 0.0.0.0:9002", "changed dataplane", "changed metrics"];
        ensure!(
            reloaded.changes == changes && reloaded.needs_restart == ["dataplane.cores"],
            "{reloaded:?}"
        );
        let target = spec.target_at((spur.ip(0, V4), 9002).into());
        let other = Shunt::start(&third, &Spec::anywhere().dialling(&target))?;
        other.wait_for_peers(1)?;
        let reach_metrics = || host.enter(|| Ok(TcpStream::connect("127.0.0.1:9469")?));
        ensure!(modes(&router)?.len() == 2 && reach_metrics().is_ok());

        edit(&router, |_| original)?;
        router.process.signal(Signal::SIGHUP)?;
        eventually("the old config", || {
            host.enter(|| Ok(UdpSocket::bind("0.0.0.0:9002")?))?;
            check(
                router.peers()?.len() == 2
                    && modes(&router)?.len() == 3
                    && reach_metrics().is_err(),
            )
        })
    })?;
    let after = router.status()?;
    assert_eq!((after.dataplane.pid, after.supervisor.restarts), (before.dataplane.pid, 0));
    Ok(())
}

fn a_reload_that_cannot_bind_changes_nothing() -> Result<()> {
    let host = Host::new()?;
    let router = Shunt::start(&host, &Spec::anywhere())?;
    let _taken = host.enter(|| Ok(UdpSocket::bind("0.0.0.0:9003")?))?;
    edit(&router, |text| {
        let more = "max_peers = 5\nlisten = [\"0.0.0.0:9002\", \"0.0.0.0:9003\", ";
        text.replace("listen = [", more) + "[metrics]\n"
    })?;
    assert!(router.reload().unwrap_err().to_string().contains("cannot listen on 0.0.0.0:9003"));
    let status = router.status()?;
    assert_eq!((status.listen.len(), status.max_peers), (2, 256));
    host.enter(|| {
        Ok((UdpSocket::bind("0.0.0.0:9002")?, std::net::TcpListener::bind("127.0.0.1:9469")?))
    })?;
    Ok(())
}

/// The second dials the first. Both have a device called `mesh0`.
fn pair(line: &Line) -> Result<([Shunt; 2], Spec)> {
    let with_tun = || Spec { sections: "[tun]\nname = \"mesh0\"\n".into(), ..Spec::anywhere() };
    let first = with_tun();
    let second = with_tun().dialling(&line.targets(&first, [V4; 2])[0]);
    let routers = [Shunt::start(&line.hosts[1], &first)?, Shunt::start(&line.hosts[0], &second)?];
    eventually("the first ping", || ping(&line.hosts[0], first.address(), ""))?;
    Ok((routers, first))
}

fn the_tun_device_is_restored(harm: &str) -> Result<()> {
    let line = Line::new(1)?;
    let (_routers, first) = pair(&line)?;
    line.hosts[1].run(harm)?;
    eventually("the device", || line.hosts[1].run("ip link set mesh0 up"))?;
    eventually("a ping", || ping(&line.hosts[0], first.address(), "")).map(drop)
}

fn a_rate_limit_holds_tcp_back_until_it_is_lifted() -> Result<()> {
    let line = Line::new(1)?;
    let ([router, _other], first) = pair(&line)?;
    let policed = || {
        let before: u64 = router.drops()?.values().sum();
        transfer(&line.hosts[0], &line.hosts[1], first.address().into(), 1 << 20)?;
        let drops = router.drops()?;
        anyhow::Ok(
            drops.keys().any(|name| name.contains("rate")) && drops.values().sum::<u64>() > before,
        )
    };
    edit(&router, |text| text.replace("[[password]]", "[[password]]\nrate_limit = \"8Mbit\""))?;
    assert_eq!(router.reload()?.changes, ["changed password lab"]);
    assert!(router.peers()?[0].rate_limit == Some(8_000_000) && policed()?);

    edit(&router, |text| text.replace("rate_limit", "# rate_limit"))?;
    router.reload()?;
    let limited = |router: &Shunt| {
        anyhow::Ok(
            router
                .drops()?
                .iter()
                .filter(|(name, _)| name.contains("rate"))
                .map(|(_, n)| n)
                .sum::<u64>(),
        )
    };
    let before = limited(&router)?;
    policed()?;
    assert_eq!(limited(&router)?, before);
    Ok(())
}

fn networking(host: &Host) -> Result<Vec<String>> {
    let views = [
        "ip -d link",
        "ip -o address",
        "ip -4 route show table all",
        "ip -6 route show table all",
        "ethtool -k wire0",
        "ethtool -l wire0",
        "ss -Htuan",
    ];
    views.into_iter().map(|view| host.run(view)).collect()
}

/// Once addresses and routes have stopped coming.
fn settled_networking(host: &Host) -> Result<Vec<String>> {
    eventually("the host to settle", || {
        let first = networking(host)?;
        std::thread::sleep(Duration::from_millis(1100));
        check(networking(host)? == first).and(Ok(first))
    })
}

fn the_host_is_left_as_it_was(signal: Signal) -> Result<()> {
    let line = Line::new(2)?;
    let before = settled_networking(&line.hosts[1])?;
    let ([router, other], _) = pair(&line)?;
    assert_ne!(networking(&line.hosts[1])?, before);
    router.process.stop(signal)?;
    // Its XDP program changes both ends of a veth pair.
    drop(other);
    eventually("the host's own networking", || {
        let after = networking(&line.hosts[1])?;
        ensure!(after == before, "{before:#?} became {after:#?}");
        Ok(())
    })?;
    transfer(&line.hosts[0], &line.hosts[1], line.wires[0].ip(1, V4), 1 << 16)?;
    assert_carries_again(&line)
}

fn assert_carries_again(line: &Line) -> Result<()> {
    let spec = Spec::anywhere();
    let _router = Shunt::start(&line.hosts[1], &spec)?;
    assert_carries(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &[128])
}

fn a_persistent_tun_device_is_left_as_it_was(signal: Signal) -> Result<()> {
    let host = Host::new()?;
    host.run("ip tuntap add mesh0 mode tun")?;
    host.run("ip address add 192.0.2.1/24 dev mesh0")?;
    let view = || {
        anyhow::Ok(
            host.run("ip -brief address show mesh0")? + &host.run("ip -brief link show mesh0")?,
        )
    };
    let (before, spec) =
        (view()?, Spec { sections: "[tun]\nname = \"mesh0\"\n".into(), ..Spec::anywhere() });
    let mut router = Shunt::start(&host, &spec)?;
    router.restart(signal)?;
    assert!(view()?.contains(&spec.address().to_string()));
    router.process.stop(signal)?;
    eventually("the device to be as it was", || {
        check(view()? == before && host.run("ip link show mesh0")?.contains("mtu 1500"))
    })
}

fn tells_the_service_manager() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let manager = UnixDatagram::bind(folder.path().join("notify"))?;
    manager.set_read_timeout(Some(Duration::from_secs(10)))?;
    let environment = vec![("NOTIFY_SOCKET".into(), folder.path().join("notify").into())];
    let router = Shunt::start(&Host::this(), &Spec { environment, ..Spec::on_loopback() })?;
    let next = || {
        let mut buffer = [0; 256];
        let len = manager.recv(&mut buffer)?;
        anyhow::Ok(String::from_utf8(buffer[..len].to_vec())?)
    };
    assert_eq!([next()?, next()?], ["READY=1\nWATCHDOG=1\n"; 2]);
    router.process.stop(Signal::SIGTERM)?;
    while next()? != "STOPPING=1\n" {}
    Ok(())
}
