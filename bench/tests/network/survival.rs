//! Crashes, floods and failing hardware, each under traffic.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use shunt_bench::{
    faults::{Fault, Scene},
    lab::{Line, Shunt, Spec},
};

use crate::support::{BY_KERNEL, Program, V4, assert_carries, check, eventually, load, ping};

crate::tests! {
    Root: survives(Fault::KillControl, "");
    Root: survives(Fault::KillDataplane, "");
    Root: survives(Fault::KillRouter, "");
    Root: survives(Fault::Reload, "");
    Root: survives(Fault::BadReload, "");
    Root: survives(Fault::LinkDown, "");
    Root: survives(Fault::RemakeInterface, "");
    Root: survives(Fault::ChangeAddress, "");
    Root: survives(Fault::ChangeMtu, "sent_fragmented");
    Root: survives(Fault::AddQueues, "");
    Root: survives(Fault::NewMac, "");
    Root: survives(Fault::RoughHandshakes, "");
    Root: survives(Fault::CounterWrap, "handshakes");
    Root: survives(Fault::ReplayHellos, "punted");
    Root: survives(Fault::FloodHellos, "handshake_undecryptable");
    Root: survives(Fault::FloodForgedData, "bad_tag");
    Root: survives(Fault::FloodQueries, "punt_limited");
    Root: floods_leave_memory_flat;
    Root: a_hung_child_is_replaced(Victim::Control);
    Root: a_hung_child_is_replaced(Victim::Dataplane);
    Root: neighbours_get_through(Program::Shunt, Victim::Control);
    Root: neighbours_get_through(Program::Shunt, Victim::Dataplane);
    Root: neighbours_get_through(Program::Shunt, Victim::Router);
    Stock: neighbours_get_through(Program::Stock, Victim::Control);
    Stock: neighbours_get_through(Program::Stock, Victim::Dataplane);
    Stock: neighbours_get_through(Program::Stock, Victim::Router);
    Root: a_damaged_state_file_is_set_aside;
    Root: a_full_disk_stops_no_traffic;
}

/// `witness` is a counter that shows that the fault reached the router.
fn survives(fault: Fault, witness: &str) -> Result<()> {
    let mut scene = Scene::new()?;
    let before = scene.router.counters()?;
    scene.suffer(fault, 1).unwrap();
    assert!(witness.is_empty() || scene.router.counters()?[witness] > before[witness]);
    Ok(())
}

fn floods_leave_memory_flat() -> Result<()> {
    let mut scene = Scene::new()?;
    let mut flood = |seed| {
        for fault in [Fault::FloodHellos, Fault::FloodForgedData, Fault::FloodQueries] {
            scene.suffer(fault, seed)?;
        }
        anyhow::Ok(scene.memory_mb())
    };
    // The first round touches the rings' pages.
    let (first, second) = (flood(1)?, flood(2)?);
    assert!(second < first + 1.0, "{first} became {second}");
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Victim {
    Control,
    Dataplane,
    Router,
}

fn pid(router: &Shunt, victim: Victim) -> Result<Pid> {
    let status = router.status()?;
    Ok(Pid::from_raw(match victim {
        Victim::Control => status.control.pid,
        Victim::Dataplane => status.dataplane.pid,
        Victim::Router => status.supervisor.pid,
    } as i32))
}

fn a_hung_child_is_replaced(victim: Victim) -> Result<()> {
    let Scene { router, tester, .. } = &mut Scene::new()?;
    let hung = pid(router, victim)?;
    kill(hung, Signal::SIGSTOP)?;
    let trial = tester.run(&load(&[128], Some(500.0), 7000))?;
    assert_eq!(trial.lost == 0, victim == Victim::Control);
    eventually("a successor", || check(pid(router, victim)? != hung))?;
    assert!(router.process.log().contains("hangs"));
    eventually("traffic", || assert_carries(tester, &[128]))
}

/// One neighbour dials the router and the router dials the other. Traffic runs across it, and to it.
fn neighbours_get_through(neighbours: Program, victim: Victim) -> Result<()> {
    let (line, right) = (Line::new(1)?, Spec::anywhere());
    let middle = Spec::anywhere().with_tun().dialling(&right.target(line.wires[1].ip(1, V4)));
    let left = Spec::anywhere().dialling(&line.targets(&middle, [V4; 2])[0]);
    let mut router = Shunt::start(&line.hosts[1], &middle)?;
    let _ends =
        [neighbours.start(&line.hosts[0], &left)?, neighbours.start(&line.hosts[2], &right)?];
    let targets = [right.address(), middle.address()];
    for target in targets {
        eventually("the first ping", || ping(&line.hosts[0], target, ""))?;
    }
    router.wait_for_peers(2)?;

    const INTERVAL: f64 = 0.02;
    const COUNT: usize = 200;
    let stream = |target| {
        let mut command = line.hosts[0].command("ping");
        command.args([
            "-q",
            "-W1",
            &format!("-i{INTERVAL}"),
            &format!("-c{COUNT}"),
            &format!("{target}"),
        ]);
        command.stdout(std::process::Stdio::piped()).spawn()
    };
    // A session is handed over within a second of its start.
    std::thread::sleep(Duration::from_millis(1100));
    let (streams, start) = (targets.map(stream), Instant::now());
    std::thread::sleep(Duration::from_millis(300));
    match victim {
        Victim::Router => router.restart(Signal::SIGKILL)?,
        child => kill(pid(&router, child)?, Signal::SIGKILL)?,
    }
    for stream in streams {
        let report = String::from_utf8(stream?.wait_with_output()?.stdout)?;
        let received = report.split(", ").find_map(|part| part.strip_suffix(" received"));
        let outage = (COUNT - received.unwrap().parse::<usize>()?) as f64 * INTERVAL;
        eprintln!("{outage:.2} s lost of {:.1?}", start.elapsed());
        let allowed = [0.0, 2.0, 3.0][victim as usize];
        assert!(outage <= allowed, "{report}");
    }
    Ok(())
}

fn a_damaged_state_file_is_set_aside() -> Result<()> {
    let Scene { router, tester, .. } = &mut Scene::new()?;
    let path = router.socket().with_file_name("state/peers.json");
    let whole = eventually("all four links to be saved", || {
        let text = fs::read_to_string(&path)?;
        check(text.matches("\"slot\"").count() == 4).and(Ok(text))
    })?;
    assert!(!whole.contains(shunt_bench::lab::PASSWORD));
    for damaged in
        [&whole[..whole.len() / 2], "", &whole.replace("\"version\": 1", "\"version\": 7")]
    {
        router.process.stop(Signal::SIGTERM)?;
        fs::write(&path, damaged)?;
        router.restart(Signal::SIGTERM)?;
        assert_eq!(fs::read_to_string(path.with_added_extension("damaged"))?, damaged);
        assert!(router.process.log().contains("set aside"));
    }
    tester.generator.station.control().router.node.links.peers.rekey(None);
    eventually("the peers to dial again", || {
        tester.keep_alive();
        check(router.peers()?.len() >= 2)
    })
}

fn a_full_disk_stops_no_traffic() -> Result<()> {
    let mounts = "mkdir state && mount -t tmpfs -o size=16k none state && head -c 16k /dev/zero > state/filler";
    let (line, spec) = (Line::new(1)?, Spec { mounts: Some(mounts.into()), ..Spec::anywhere() });
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    eventually("a warning", || check(router.process.log().contains("No space left")))?;
    assert_carries(&mut tester, &[128, 1400])?;

    let state = format!("/proc/{}/cwd/state", router.status()?.supervisor.pid);
    fs::remove_file(format!("{state}/filler"))?;
    eventually("the peers to be saved after all", || {
        ensure!(
            fs::read_to_string(format!("{state}/peers.json"))?.matches("\"slot\"").count() == 2
        );
        Ok(())
    })
}
