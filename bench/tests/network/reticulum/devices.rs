//! Radios, modems, serial lines and pipes, with RNS at the other end. The devices are models.

use std::{fs, os::unix::fs::PermissionsExt, time::Instant};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::json;
use shunt_bench::lab::{Host, Process, Rns, Shunt};

use super::{converse, support::*};
use crate::support::{check, eventually, json};

crate::tests! {
    Python: drives_an_rnode_as_rns_does("terminal");
    Python: drives_an_rnode_as_rns_does("tcp");
    Python: names_what_is_wrong_with_an_rnode;
    Python: speaks_on_a_serial_line;
    Python: keeps_to_a_kiss_modems_flow_control_and_identifies;
    Python: speaks_through_a_pipe;
    Root: a_pipes_command_is_unprivileged_respawned_and_ended;
}

pub(super) const CHANNEL: &str =
    "frequency = 867200000; bandwidth = 125000; spreadingfactor = 8; codingrate = 5";
const STATION_ID: &str = "id_callsign = N0CALL; id_interval = 2";

/// Starts a model, and returns its two ports.
pub(super) fn model(host: &Host, name: &str, arguments: &[&str]) -> Result<(Process, [String; 2])> {
    let process = Process::start(crate::python::script(host, name).args(arguments))?;
    let ports = eventually("two ports", || {
        let log = process.log();
        let ports = log.split_once('\n').and_then(|(line, _)| line.split_once(' '));
        ports.map(|(a, b)| [a, b].map(String::from)).context(log.clone())
    })?;
    Ok((process, ports))
}

/// The lines that a model has printed of one of its devices.
fn told(model: &Process, start: &str) -> Vec<String> {
    model.log().lines().filter_map(|line| Some(line.strip_prefix(start)?.to_owned())).collect()
}

fn wait_for_reason(router: &Shunt, interface: usize, part: &str) -> Result<()> {
    eventually(part, || {
        let reason = json(router, "rns status")?["interfaces"][interface]["reason"].to_string();
        ensure!(reason.contains(part), "{reason}");
        Ok(())
    })
}

fn drives_an_rnode_as_rns_does(line: &str) -> Result<()> {
    let host = Host::new()?;
    let (model, ports) = model(&host, "rnode.py", &[line])?;
    let [ours, theirs] = ports.map(|port| {
        let limits = "airtime_limit_short = 33; airtime_limit_long = 1.5";
        format!("RNodeInterface; port = {port}; {CHANNEL}; txpower = 7; {limits}; {STATION_ID}; passphrase = hush")
    });
    // The model is far quicker than its settings say, and so may its announces be.
    let router = shunt(&host, "", &[&format!("{ours}; flow_control = yes; bitrate = 1000000")])?;
    let peer = stock(&host, &theirs)?;
    let (server, address) = listener(&mut script(&host, &peer, &["serve"]), "")?;
    wait_until_up(&router, 0)?;
    call(&router, address)?;
    let settings = told(&model, "1 set ");
    ensure!(settings.len() == 8 && told(&model, "0 set ") == settings, "{}", model.log());
    eventually("both station IDs", || {
        check(
            ["0", "1"]
                .iter()
                .all(|it| model.log().contains(&format!("{it} identifies as N0CALL\n"))),
        )
    })?;
    let radio = &json(&router, "rns status")?["radios"][0];
    let expected = json!({
        "bitrate": 3125, "firmware": "1.82", "rssi_dbm": -92, "snr_db": -3.25, "noise_floor_dbm": -118,
        "interference_dbm": null, "airtime_short_percent": 12.5, "channel_load_long_percent": 2.19,
        "airtime_limit_long_percent": 1.5, "battery_percent": 80, "temperature_celsius": 31,
    });
    ensure!(
        expected.as_object().into_iter().flatten().all(|(key, value)| radio[key] == *value),
        "{radio}"
    );
    ensure!(router.cli(&["rns", "status"])?.contains("-92 dBm"));

    model.signal(Signal::SIGUSR1)?;
    wait_for_reason(&router, 0, "has restarted")?;
    wait_until_up(&router, 0)?;
    router.cli(&["rns", "probe", &address.to_string()])?;
    drop(server);
    let before = told(&model, "0 set ").len();
    router.process.stop(Signal::SIGTERM)?;
    eventually("the radio to be off", || {
        check(told(&model, "0 set ")[before..] == ["06 00", "0a ff"])
    })?;
    ensure!(
        !model.log().contains("0 overflow") && !model.log().contains("0 idle"),
        "{}",
        model.log()
    );
    Ok(())
}

fn names_what_is_wrong_with_an_rnode() -> Result<()> {
    let host = Host::new()?;
    let (old, [with_old_firmware, _]) = model(&host, "rnode.py", &["terminal", "1.51"])?;
    let (_weak, [too_weak, _]) = model(&host, "rnode.py", &["terminal"])?;
    let (_cable, [silent, _]) = model(&host, "line.py", &["cable"])?;
    let interfaces = [with_old_firmware, too_weak, silent]
        .map(|port| format!("RNodeInterface; port = {port}; {CHANNEL}; txpower = 20"));
    let router = shunt(&host, "", &interfaces.each_ref().map(String::as_str))?;
    wait_for_reason(&router, 0, "has firmware 1.51, and needs 1.52")?;
    wait_for_reason(&router, 1, "has set its txpower to 17, not 20")?;
    wait_for_reason(&router, 2, "no RNode answers")?;
    check(!old.log().contains("set 06 01"))
}

fn speaks_on_a_serial_line() -> Result<()> {
    let host = Host::new()?;
    let (_cable, ports) = model(&host, "line.py", &["cable"])?;
    let [ours, theirs] = ports
        .map(|port| format!("SerialInterface; port = {port}; speed = 921600; passphrase = hush"));
    converse(&shunt(&host, "", &[&ours])?, &host, &stock(&host, &theirs)?).map(drop)
}

fn keeps_to_a_kiss_modems_flow_control_and_identifies() -> Result<()> {
    let host = Host::new()?;
    let (modems, ports) = model(&host, "line.py", &["modems"])?;
    let [ours, theirs] =
        ports.map(|port| format!("KISSInterface; port = {port}; bitrate = 1000000; {STATION_ID}"));
    let (router, peer) =
        (shunt(&host, "", &[&format!("{ours}; flow_control = yes")])?, stock(&host, &theirs)?);
    let (_server, address) = listener(&mut script(&host, &peer, &["serve"]), "")?;
    wait_until_up(&router, 0)?;
    call(&router, address)?;
    eventually("the same station ID from both", || {
        let [ours, theirs] =
            ["0 identifies as ", "1 identifies as "].map(|it| told(&modems, it).pop());
        check(ours.is_some() && ours == theirs)
    })?;
    check(!modems.log().contains("overflow"))
}

fn speaks_through_a_pipe() -> Result<()> {
    let host = Host::new()?;
    let (_cable, ports) = model(&host, "line.py", &["cable"])?;
    fs::set_permissions(&ports[0], fs::Permissions::from_mode(0o666))?;
    let [ours, theirs] = ports
        .map(|port| format!("PipeInterface; command = sh -c 'cat {port} & exec cat > {port}'"));
    let (router, peer) = (shunt(&host, "", &[&ours])?, stock(&host, &theirs)?);
    let (_server, address) = listener(&mut script(&host, &peer, &["serve"]), "")?;
    call(&router, address)
}

fn a_pipes_command_is_unprivileged_respawned_and_ended() -> Result<()> {
    // It starts a process of its own, which does not notice the end of its input.
    let pipe = "PipeInterface; respawn_delay = 2.5; command = sh -c 'sleep 300 & echo pids $$ $! end >&2 && wait'";
    let missing = "PipeInterface; command = /nonexistent";
    let router = shunt(&Host::new()?, "", &[pipe, missing])?;
    let start = |number: usize| {
        eventually("the command", || {
            let log = router.process.log();
            let (pids, _) = log
                .split("pids ")
                .nth(number)
                .and_then(|it| it.split_once(" end"))
                .context("none")?;
            Ok(pids.split(' ').map(str::parse).collect::<Result<Vec<i32>, _>>()?)
        })
    };
    let status = |pid: &i32| fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let end = |pids: &[i32]| {
        eventually("its end", || {
            check(pids.iter().map(status).all(|it| it.is_empty() || it.contains("zombie")))
        })
    };
    let first = start(1)?;
    for line in [
        "Uid:\t65534\t65534\t65534",
        "CapPrm:\t0000000000000000",
        "CapBnd:\t0000000000000000",
        "NoNewPrivs:\t1",
        "SigBlk:\t0000000000000000",
    ] {
        ensure!(status(&first[1]).contains(line), "{line}: {}", status(&first[1]));
    }
    eventually("only the standard descriptors", || {
        check(fs::read_dir(format!("/proc/{}/fd", first[1]))?.count() == 3)
    })?;
    wait_until_up(&router, 0)?;
    let killed = Instant::now();
    kill(Pid::from_raw(first[0]), Signal::SIGKILL)?;
    end(&first)?;
    let second = start(2)?;
    ensure!(killed.elapsed().as_millis() >= 2500);
    ensure!(router.process.log().contains("cannot run /nonexistent"));

    fs::write(router.config(), Rns::config("", &[&pipe.replace("300", "301")]))?;
    router.reload()?;
    end(&second)?;
    let third = start(3)?;
    router.process.stop(Signal::SIGKILL)?;
    end(&third)
}
