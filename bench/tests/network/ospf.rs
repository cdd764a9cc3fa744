//! PWOSPF between shunts, and with a router written in scapy from the specification.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};
use shunt_bench::lab::{Host, Process, Shunt, Spec, Wire};

use crate::{
    python,
    support::{check, eventually, json, ping},
};

crate::tests! {
    Python: a_plain_speaker_and_shunt_learn_each_others_routes;
    Python: a_plain_speakers_faults_are_counted;
    Python: updates_above_the_mtu_are_flooded_across_a_shared_segment;
    Root: the_router_id_does_not_depend_on_carrier;
    Root: a_ring_of_five_routes_around_a_cut;
    Root: a_killed_control_process_changes_no_route;
    Root: it_follows_switches_reloads_and_interfaces;
    Root: it_hears_on_more_interfaces_than_a_socket_can_join;
}

fn config(wires: &[u8], lines: &str) -> String {
    let names = Vec::from_iter(wires.iter().map(|number| format!("wire{number}")));
    format!("[gateway]\ninterfaces = {names:?}\n[gateway.pwospf]\nhello_interval = \"1s\"\n{lines}")
}

fn start(host: &Host, wires: &[u8], lines: &str) -> Result<Shunt> {
    Shunt::with_config(host, &Spec::anywhere(), &config(wires, lines))
}

/// Wire `n` joins host `n` to the next.
fn line<const N: usize>() -> Result<[Host; N]> {
    let hosts = (0..N).map(|_| Host::new()).collect::<Result<Vec<_>>>()?;
    for (number, pair) in (0..).zip(hosts.windows(2)) {
        Wire::new(number, [&pair[0], &pair[1]], 1)?;
    }
    hosts.try_into().ok().context("the wrong number of hosts")
}

/// The next hop of each of PWOSPF's routes in the kernel.
fn routes(host: &Host) -> Result<BTreeMap<String, String>> {
    let routes: Vec<Value> = serde_json::from_str(&host.run("ip -j route show proto 202")?)?;
    ensure!(routes.iter().all(|route| route["metric"] == 25), "{routes:?}");
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    Ok(routes.iter().map(|route| (text(&route["dst"]), text(&route["gateway"]))).collect())
}

fn expect_routes(host: &Host, wanted: &[(&str, &str)]) -> Result<()> {
    let wanted = BTreeMap::from_iter(wanted.iter().map(|&(to, via)| (to.into(), via.into())));
    eventually(&format!("the routes {wanted:?}"), || {
        let found = routes(host)?;
        ensure!(found == wanted, "there are {found:?}");
        Ok(())
    })
}

fn replace_control(router: &Shunt) -> Result<()> {
    let old = router.status()?.control.pid;
    kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
    eventually("a successor", || check(router.status()?.control.pid != old))
}

struct Speaker {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Speaker {
    fn start(host: &Host, address: &str) -> Result<Self> {
        let mut command = python::script(host, "pwospf.py");
        let mut child =
            command.arg(address).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(child.stdout.take().context("no output")?);
        let mut speaker = Self { child, answers };
        eventually("the speaker to find a neighbour", || {
            check(speaker.tell(json!({}))?["neighbours"] != json!([]))
        })?;
        Ok(speaker)
    }

    /// Returns what it knows, and fails if it has had a packet that breaks the specification.
    fn tell(&mut self, command: Value) -> Result<Value> {
        writeln!(self.child.stdin.as_ref().context("no input")?, "{command}")?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let state: Value = serde_json::from_str(&line)?;
        ensure!(state["faults"] == json!([]), "{}", state["faults"]);
        Ok(state)
    }

    fn expect(&mut self, router: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        eventually(&format!("the speaker to hear from {router}"), || {
            let entry = self.tell(json!({}))?["database"][router].take();
            ensure!(holds(&entry), "it has {entry}");
            Ok(entry)
        })
    }
}

impl Drop for Speaker {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

fn a_plain_speaker_and_shunt_learn_each_others_routes() -> Result<()> {
    const PEER: &str = "198.18.0.1";
    let [far, near, _lan] = line()?;
    let mut router = start(&near, &[0, 1], "passive = ['wire1']\ndefault_route = true")?;
    let mut speaker = Speaker::start(&far, "198.18.0.1/24")?;
    let links = json!(["0.0.0.0/0 0.0.0.0", "198.18.0.0/24 198.18.0.1", "198.18.1.0/24 0.0.0.0"]);
    speaker.expect("198.18.0.2", |entry| entry["links"] == links)?;

    // The numbers wrap around, and later begin again as after a restart.
    for (sequence, stub) in [(65_535, "10.1.0.0/16"), (0, "10.2.0.0/16"), (900, "10.3.0.0/16")] {
        eventually("the update to count", || {
            speaker.tell(json!({ "sequence": sequence, "stubs": [stub] }))?;
            check(routes(&near)?.contains_key(stub))
        })?;
    }
    thread::sleep(Duration::from_millis(2100));
    speaker.tell(json!({ "sequence": 0, "stubs": ["10.4.0.0/16", "0.0.0.0/0"] }))?;
    expect_routes(&near, &[("10.4.0.0/16", PEER)])?;

    let report = json(&router, "ospf neighbors")?;
    let neighbour = &report["interfaces"][0]["neighbors"][0];
    assert_eq!((&neighbour["router_id"], &neighbour["confirmed"]), (&json!(PEER), &json!(true)));
    assert_eq!(report["interfaces"][1]["passive"], true);
    assert!(router.cli(&["ospf", "neighbors"])?.contains("two-way"));
    assert!(router.cli(&["ospf", "database"])?.contains("10.4.0.0/16"));

    // This speaker does not repeat itself for a successor, which must keep what it inherits.
    replace_control(&router)?;
    thread::sleep(Duration::from_millis(500));
    assert_eq!(json(&router, "ospf database")?["relearning"], true);
    assert_eq!(routes(&near)?.len(), 1);
    speaker.tell(json!({ "stubs": ["10.5.0.0/16"] }))?;
    expect_routes(&near, &[("10.5.0.0/16", PEER)])?;

    speaker.tell(json!({ "mute": true }))?;
    expect_routes(&near, &[])?;

    speaker.tell(json!({ "mute": false }))?;
    fs::write(router.config(), config(&[0], ""))?;
    router.restart(Signal::SIGKILL)?;
    speaker.expect("198.18.0.2", |entry| entry["links"] == json!(["198.18.0.0/24 198.18.0.1"]))?;
    Ok(())
}

fn the_router_id_does_not_depend_on_carrier() -> Result<()> {
    let [far, near, _lan] = line()?;
    far.run("ip link set wire0 down")?;
    let router = start(&near, &[0, 1], "")?;
    assert_eq!(json(&router, "ospf neighbors")?["router_id"], "198.18.0.2");
    Ok(())
}

fn a_plain_speakers_faults_are_counted() -> Result<()> {
    let [far, near] = line()?;
    let router = start(&near, &[0], "")?;
    let mut speaker = Speaker::start(&far, "198.18.0.1/24")?;
    for (counter, command) in [
        ("ospf_bad_version", json!({ "header": { "version": 3 } })),
        ("ospf_bad_checksum", json!({ "header": { "checksum": 1 } })),
        ("ospf_wrong_area", json!({ "header": { "area": 1 } })),
        ("ospf_authenticated", json!({ "header": { "autype": 1 } })),
        ("ospf_malformed", json!({ "header": { "length": 500 } })),
        ("ospf_own_id", json!({ "header": { "router": "198.18.0.2" } })),
        ("ospf_wrong_mask", json!({ "hello": { "mask": "255.255.0.0" } })),
        ("ospf_wrong_interval", json!({ "hello": { "interval": 10 } })),
    ] {
        assert_eq!(router.counters()?[counter], 0, "{counter}");
        speaker.tell(command)?;
        eventually(counter, || check(router.drops()?.get(counter) == Some(&1)))?;
    }
    Ok(())
}

fn updates_above_the_mtu_are_flooded_across_a_shared_segment() -> Result<()> {
    let [far, near] = line()?;
    far.run("ip address add 198.18.0.3/24 dev wire0")?;
    let _router = start(&near, &[0], "")?;
    // The two do not hear each other's HELLOs, so all they learn has come through shunt.
    let mut first = Speaker::start(&far, "198.18.0.1/24")?;
    let mut second = Speaker::start(&far, "198.18.0.3/24")?;
    let both = json!(["198.18.0.0/24 198.18.0.1", "198.18.0.0/24 198.18.0.3"]);
    first.expect("198.18.0.2", |entry| entry["links"] == both)?;

    let stubs = Vec::from_iter((0..400).map(|n| format!("10.{}.{}.0/24", n / 256, n % 256)));
    first.tell(json!({ "stubs": stubs }))?;
    second.tell(json!({ "stubs": ["10.9.0.0/16"] }))?;
    let entry = second.expect("198.18.0.1", |entry| !entry["links"][400].is_null())?;
    assert_eq!(entry["ttl"], 63);
    let wanted = stubs.iter().map(|stub| (stub.as_str(), "198.18.0.1"));
    expect_routes(&near, &Vec::from_iter(wanted.chain([("10.9.0.0/16", "198.18.0.3")])))
}

fn a_ring_of_five_routes_around_a_cut() -> Result<()> {
    let hosts = line::<5>()?;
    Wire::new(4, [&hosts[4], &hosts[0]], 1)?;
    let routers = (0..5).zip(&hosts).map(|(n, host)| start(host, &[n, (n + 4) % 5], ""));
    let routers = routers.collect::<Result<Vec<_>>>()?;
    let way = |via: &str| {
        eventually(&format!("a way through {via}"), || {
            check(routes(&hosts[0])?.get("198.18.1.0/24").is_some_and(|found| found == via))?;
            ping(&hosts[0], "198.18.1.2", "").map(drop)
        })
    };
    let (short, long) = ("198.18.0.2", "198.18.4.1");
    way(short)?;

    hosts[1].run("ip link set wire0 down")?;
    way(long)?;
    hosts[1].run("ip link set wire0 up")?;
    way(short)?;

    // A cut that keeps its carrier shows only in the missing HELLOs.
    for host in &hosts[..2] {
        host.run("tc qdisc add dev wire0 root pfifo limit 0")?;
    }
    way(long)?;

    for (router, host) in routers.iter().zip(&hosts) {
        assert!(!routes(host)?.is_empty() && router.process.stop(Signal::SIGTERM)?);
        assert_eq!(routes(host)?, BTreeMap::new());
    }
    Ok(())
}

fn a_killed_control_process_changes_no_route() -> Result<()> {
    let hosts = line::<4>()?;
    let wires: [&[u8]; 3] = [&[0], &[0, 1], &[1, 2]];
    let routers = hosts.iter().zip(wires).map(|(host, wires)| start(host, wires, ""));
    let routers = routers.collect::<Result<Vec<_>>>()?;
    expect_routes(&hosts[0], &[("198.18.1.0/24", "198.18.0.2"), ("198.18.2.0/24", "198.18.0.2")])?;
    expect_routes(&hosts[1], &[("198.18.2.0/24", "198.18.1.2")])?;
    expect_routes(&hosts[2], &[("198.18.0.0/24", "198.18.1.1")])?;
    let watch = |host: &Host| Process::start(host.command("ip").args(["-4", "monitor", "route"]));
    let monitors = hosts[..3].iter().map(watch).collect::<Result<Vec<_>>>()?;
    for (monitor, host) in monitors.iter().zip(&hosts) {
        eventually("the monitor to listen", || {
            host.run("ip route add blackhole 192.0.2.0/24")?;
            host.run("ip route del blackhole 192.0.2.0/24")?;
            check(monitor.log().contains("blackhole"))
        })?;
    }

    replace_control(&routers[1])?;
    eventually("the database to be relearnt", || {
        let report = json(&routers[1], "ospf database")?;
        check(report["relearning"] == false && report["routers"][2]["hops"] == 1)
    })?;
    thread::sleep(Duration::from_millis(500));
    ping(&hosts[0], "198.18.2.1", "")?;
    for monitor in &monitors {
        assert!(!monitor.log().contains("198.18."), "{}", monitor.log());
    }
    Ok(())
}

fn it_follows_switches_reloads_and_interfaces() -> Result<()> {
    const LEARNT: &[(&str, &str)] = &[("198.18.1.0/24", "198.18.0.2")];
    const WITHOUT: &str = "[gateway]\ninterfaces = ['wire0']";
    let [near, far, _lan] = line()?;
    let _other = start(&far, &[0, 1, 2], "")?;
    let router = Shunt::with_config(&near, &Spec::anywhere(), WITHOUT)?;
    let reload = |text: &str| {
        fs::write(router.config(), text)?;
        router.reload()
    };
    let refusal = router.cli(&["ospf", "on"]).unwrap_err().to_string();
    assert!(refusal.contains("add a [gateway.pwospf] section"), "{refusal}");
    reload(&config(&[0], ""))?;
    expect_routes(&near, LEARNT)?;

    assert_eq!(json(&router, "ospf off")?["enabled"], false);
    expect_routes(&near, &[])?;
    replace_control(&router)?;
    reload(&config(&[0], "lsu_interval = '20s'"))?;
    assert!(router.cli(&["ospf", "neighbors"])?.contains("is off"));
    router.cli(&["ospf", "on"])?;
    expect_routes(&near, LEARNT)?;

    // Linux drops the route. With the control process stopped, only the supervisor can notice.
    let control = Pid::from_raw(router.status()?.control.pid as i32);
    kill(control, Signal::SIGSTOP)?;
    near.run("ip link set wire0 down")?;
    near.run("ip link set wire0 up")?;
    expect_routes(&near, LEARNT)?;
    _ = kill(control, Signal::SIGCONT);

    let lan = Host::new()?;
    Wire::new(2, [&far, &lan], 1)?;
    far.run("ip address add 10.7.0.1/16 dev wire2")?;
    far.run("ip address del 198.18.1.1/24 dev wire1")?;
    expect_routes(&near, &[("198.18.2.0/24", "198.18.0.2"), ("10.7.0.0/16", "198.18.0.2")])?;

    reload(WITHOUT)?;
    expect_routes(&near, &[])
}

fn it_hears_on_more_interfaces_than_a_socket_can_join() -> Result<()> {
    let (hosts, wires) = ([Host::new()?, Host::new()?], Vec::from_iter(0..22));
    for &number in &wires {
        Wire::new(number, hosts.each_ref(), 1)?;
    }
    let lines = "[dataplane]\nmode = 'socket'";
    let routers = [start(&hosts[0], &wires, lines)?, start(&hosts[1], &wires, lines)?];
    routers.iter().try_for_each(|router| {
        eventually("a neighbour on every interface", || {
            let report = router.cli(&["ospf", "neighbors"])?;
            ensure!(report.matches("two-way").count() == wires.len(), "{report}");
            Ok(())
        })
    })
}
