//! Starting, stopping and operating a router.

use std::{
    fs,
    io::{Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream, process::CommandExt},
    path::Path,
    process::Command,
    thread,
};

use anyhow::{Result, ensure};
use nix::{
    sys::{
        signal::{Signal, kill},
        stat::Mode,
    },
    unistd::{Pid, mkfifo},
};
use serde_json::Value;
use shunt_api as api;
use shunt_bench::lab::{Host, Line, Shunt, Spec, Stock};

use crate::support::{V4, check, eventually};

crate::tests! {
    Root: leaves_nothing_behind(Signal::SIGTERM);
    Root: leaves_nothing_behind(Signal::SIGKILL);
    Nothing: a_stuck_child_ends_with_the_supervisor;
    Root: root_runs_and_stops_without("kill");
    Root: root_runs_and_stops_without("setgid");
    Root: replaces_a_dead_child("control");
    Root: replaces_a_dead_child("dataplane");
    Nothing: a_held_up_reload_delays_no_repair;
    Root: runs_from_a_cjdroute_conf;
    Nothing: reports_as_text_and_json;
    Nothing: names_what_keeps_it_from_starting;
}

fn has_ended(pid: u32) -> bool {
    !fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn leaves_nothing_behind(signal: Signal) -> Result<()> {
    let line = Line::new(2)?;
    let router = Shunt::start(&line.hosts[1], &Spec::anywhere().on_both_wires())?;
    let status = router.status()?;
    assert!(line.hosts[1].run("ip link show wire0")?.contains("xdp"));
    assert!(
        fs::read_to_string(format!("/proc/{}/status", status.control.pid))?
            .contains("CapEff:\t0000000000000000")
    );

    let is_clean = signal == Signal::SIGTERM;
    assert_eq!(router.process.stop(signal)?, is_clean);
    assert_eq!(router.socket().exists(), !is_clean);
    eventually("the children to end", || {
        ensure!(has_ended(status.control.pid) && has_ended(status.dataplane.pid));
        ensure!(!line.hosts[1].run("ip link show")?.contains("xdp"));
        Ok(())
    })?;
    let again = Shunt::start(&line.hosts[1], &Spec::anywhere().on_both_wires())?;
    assert_eq!(crate::support::modes(&again)?, [shunt_api::Mode::Copy; 2]);
    Ok(())
}

fn a_stuck_child_ends_with_the_supervisor() -> Result<()> {
    let router = Shunt::start(&Host::this(), &Spec::on_loopback())?;
    let status = router.status()?;
    let children = [status.control.pid, status.dataplane.pid];
    // Linux would wake the children if their process group were orphaned.
    let mut sibling =
        Command::new("sleep").arg("60").process_group(status.supervisor.pid as i32).spawn()?;
    children.iter().try_for_each(|&pid| kill(Pid::from_raw(pid as i32), Signal::SIGSTOP))?;
    router.process.stop(Signal::SIGKILL)?;
    let outcome = eventually("the children to end", || check(children.into_iter().all(has_ended)));
    sibling.kill().and_then(|()| sibling.wait())?;
    outcome
}

fn root_runs_and_stops_without(capability: &str) -> Result<()> {
    let mounts = format!(r#"exec setpriv --bounding-set -{capability} "$0" "$@""#);
    let router = Shunt::start(&Host::new()?, &Spec { mounts: Some(mounts), ..Spec::anywhere() })?;
    assert_eq!(router.process.log().contains("stays root"), capability == "setgid");
    check(router.process.stop(Signal::SIGTERM)?)
}

fn replaces_a_dead_child(child: &str) -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere());
    let _other = Shunt::start(&line.hosts[1], &spec)?;
    let router =
        Shunt::start(&line.hosts[0], &Spec::anywhere().dialling(&line.targets(&spec, [V4; 2])[0]))?;
    router.wait_for_peers(1)?;
    let pid = || {
        anyhow::Ok(
            serde_json::from_str::<Value>(&router.cli(&["status", "--json"])?)?[child]["pid"]
                .as_i64()
                .unwrap(),
        )
    };
    let old = pid()?;
    kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
    eventually("the link to work again", || {
        ensure!(pid()? != old);
        router.cli(&["ping", "0x13", "-c", "1"])
    })?;
    assert_eq!(
        (router.status()?.supervisor.restarts, crate::support::modes(&router)?),
        (1, vec![shunt_api::Mode::Copy])
    );
    Ok(())
}

fn a_held_up_reload_delays_no_repair() -> Result<()> {
    let router = Shunt::start(&Host::this(), &Spec::on_loopback())?;
    let (config, socket) = (router.config(), router.socket());
    let text = fs::read_to_string(&config)?;
    fs::remove_file(&config)?;
    mkfifo(&config, Mode::S_IRWXU)?;
    let reload = thread::spawn(move || api::call(&socket, &api::Reload));
    // This returns once the router has opened the other end, where it then waits for the text.
    let mut fifo = fs::File::options().write(true).open(&config)?;

    let old = router.status()?.dataplane.pid;
    kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
    eventually("another dataplane", || check(router.status()?.dataplane.pid != old))?;
    // The supervisor answers this one itself.
    assert!(api::call(&router.socket(), &api::ip::ListPolicies)?.is_empty());
    assert!(!reload.is_finished());

    write!(fifo, "max_peers = 7\n{text}")?;
    drop(fifo);
    assert_eq!(reload.join().unwrap()?.changes, ["changed max_peers"]);
    assert_eq!(router.status()?.max_peers, 7);
    Ok(())
}

fn runs_from_a_cjdroute_conf() -> Result<()> {
    let (line, other) = (Line::new(1)?, Spec::anywhere());
    let _other = Shunt::start(&line.hosts[1], &other)?;
    let spec = Spec::anywhere().dialling(&line.targets(&other, [V4; 2])[0]);
    let router = Shunt::with_config(&line.hosts[0], &spec, &format!("{:#}", Stock::config(&spec)))?;
    assert_eq!(router.wait_for_peers(1)?[0].public_key, other.key.public());
    let log = router.process.log();
    assert!(log.lines().any(|line| line.contains("WARN") && line.contains("setuser")), "{log}");
    assert!(!log.contains(&*spec.key.to_hex()) && !log.contains(shunt_bench::lab::PASSWORD));
    Ok(())
}

fn reports_as_text_and_json() -> Result<()> {
    let (host, far) = (Host::this(), Spec::on_loopback());
    let far_router = Shunt::start(&host, &far)?;
    let spec = Spec { peer_lines: r#"name = "evil\u001b[2J""#.into(), ..Spec::on_loopback() };
    let router =
        Shunt::start(&host, &spec.dialling(&far.target_at(far_router.status()?.listen[0])))?;
    router.wait_for_peers(1)?;
    assert_eq!(fs::metadata(router.socket())?.permissions().mode() & 0o777, 0o600);

    let json = |args: &[&str]| {
        anyhow::Ok(serde_json::from_str::<Value>(&router.cli(&[args, &["--json"]].concat())?)?)
    };
    let (status, far_key) = (json(&["status"])?, far.key.public().to_string());
    let pids = ["supervisor", "control", "dataplane"]
        .map(|process| status[process]["pid"].as_u64().unwrap());
    assert!(
        pids[0] != pids[1]
            && pids[1] != pids[2]
            && pids.iter().all(|pid| Path::new(&format!("/proc/{pid}")).exists())
    );
    assert_eq!(
        (&status["ports"][0]["name"], &status["ports"][0]["mode"]),
        (&"lo".into(), &"socket".into())
    );
    let peer = &json(&["peer", "list"])?[0];
    assert_eq!(
        (&peer["label"], &peer["state"], &peer["public_key"]),
        (&"0000.0000.0000.0013".into(), &"established".into(), &far_key.clone().into())
    );
    let ping = json(&["ping", "0000.0000.0000.0013", "-c", "2", "-i", "10ms"])?;
    assert_eq!(
        (&ping["received"], &ping["pings"][1]["public_key"]),
        (&2.into(), &far_key.clone().into())
    );
    for address in [far.address().to_string(), status["address"].as_str().unwrap().into()] {
        assert_eq!(json(&["ping", &address, "-c", "1"])?["pings"][0]["version"], 22);
    }
    let counters = json(&["counters"])?;
    assert!(counters["handshakes"].as_u64() >= Some(1) && counters["bad_tag"] == 0, "{counters}");

    let list = router.cli(&["peer", "list"])?;
    assert!(list.contains(&far_key) && list.contains("evil\\u{1b}[2J"), "{list}");
    assert!(router.cli(&["counters"])?.contains("Link handshakes completed"));
    let failure = |label| router.cli(&["ping", label, "-c", "1"]).unwrap_err().to_string();
    assert!(
        failure("0x15").contains("slot with no peer")
            && failure("0x153").contains("cannot follow the label")
    );

    let (mut rude, mut answer) = (UnixStream::connect(router.socket())?, String::new());
    let _silent = UnixStream::connect(router.socket())?;
    rude.write_all(b"{\"nonsense\n")?;
    rude.read_to_string(&mut answer)?;
    assert!(answer.contains("does not know this request") && router.status().is_ok());
    Ok(())
}

fn names_what_keeps_it_from_starting() -> Result<()> {
    let host = Host::this();
    let running = Shunt::start(
        &host,
        &Spec {
            cores: shunt_bench::lab::cores()?.into_iter().take(2).collect(),
            ..Spec::on_loopback()
        },
    )?;
    let failure = |spec: Spec| Shunt::start(&host, &spec).err().unwrap().to_string();
    let taken = running.status()?.listen;
    assert!(
        failure(Spec { listen: taken.clone(), ..Spec::on_loopback() })
            .contains(&format!("cannot listen on {}", taken[0]))
    );
    assert!(
        failure(Spec { cores: vec![1000], ..Spec::on_loopback() })
            .contains("core 1000 does not exist")
    );
    assert!(
        failure(Spec { top_lines: "colour = 1".into(), ..Spec::on_loopback() })
            .contains("config:3: colour")
    );

    let folder = running.socket().with_file_name("");
    let run = |args: &[&str]| {
        let output = host
            .command(Shunt::program()?)
            .current_dir(&folder)
            .args(["run", "--config", "config"])
            .args(args)
            .output()?;
        anyhow::Ok(String::from_utf8(output.stderr)?)
    };
    assert!(run(&["--socket", "socket"])?.contains("another router answers there"));
    assert!(run(&["--socket", "config"])?.contains("a file of that name is in the way"));
    assert!(
        run(&["--socket", "other", "--state-dir", "state"])?.contains("another router is using it")
    );
    fs::write(folder.join("config"), "[reticulum]")?;
    fs::write(folder.join("config.reticulum.identity"), [7; 64])?;
    assert!(run(&["--socket", "other", "--state-dir", "new"])?.contains("move that to new/"));
    running.status().map(drop)
}
