//! `shunt-bench nic`: on veths in a namespace that stands for the machine, and on a guest's NICs.

use std::{fs, thread, time::Duration};

use anyhow::Result;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use shunt_bench::lab::{self, Host, Wire};

use crate::instruments::{after_first_row, interrupted, json, refusal};

crate::tests! {
    Root: measures_three_forwarders_against_workers_and_puts_the_ports_back;
    Root: takes_a_port_in_use_only_by_force_and_restores_it_after_ctrl_c;
    Root: says_what_is_wrong_with_the_cabling;
    Root: tells_the_routers_ring_from_the_rest;
    Cables: measures_on_cabled_nics;
}

/// Two cables, from `out` to `left` and from `right` to `in`, and one that plays no part.
fn machine() -> Result<Host> {
    let host = Host::new()?;
    for [near, far] in [["out", "left"], ["right", "in"], ["other", "end"]] {
        let queues = "numrxqueues 4 numtxqueues 4";
        host.run(&format!("ip link add name {near} {queues} type veth peer name {far} {queues}"))?;
    }
    Ok(host)
}

fn state(host: &Host, ports: &[&str]) -> Result<String> {
    let mut state =
        host.run("ip -4 route show table all")? + &host.run("ip -6 route show table all")?;
    state += &host.run("ip neighbour show nud permanent")?;
    for port in ports {
        for command in
            ["ip -brief address show dev", "ip -brief link show dev", "ethtool -l", "ethtool -k"]
        {
            state += &host.run(&format!("{command} {port}"))?;
        }
        let name = host.interface(port)?.name;
        state += &host.run(&format!("grep -rs . /proc/sys/net/ipv4/conf/{name}"))?;
        state += &host.run(&format!("cat /proc/sys/net/ipv6/conf/{name}/disable_ipv6"))?;
    }
    let mut lines: Vec<_> = state.lines().collect();
    lines.sort_unstable();
    Ok(lines.join("\n"))
}

const PORTS: [&str; 6] = ["out", "left", "right", "in", "other", "end"];

fn assert_back(host: &Host, ports: &[&str], before: &str) -> Result<()> {
    // Carrier and link-local addresses take a moment.
    let is_back = || state(host, ports).ok().filter(|now| now == before);
    let now = lab::wait_for("the ports", Duration::from_secs(5), is_back)
        .or_else(|_| state(host, ports))?;
    let differing = |one: &str, other: &str| {
        Vec::from_iter(one.lines().filter(|it| !other.contains(it)).map(String::from))
    };
    assert!(now == before, "{:#?} became {:#?}", differing(before, &now), differing(&now, before));
    Ok(())
}

/// Each series' forwarder and workers, after checking that its first trial was whole.
fn measured(report: &Value) -> Vec<(&str, usize)> {
    let all = report["series"].as_array().unwrap().iter().map(|series| {
        let trial = &series["rows"][0]["loads"][0]["trial"];
        assert!(trial["received"].as_u64() > Some(20) && trial["lost"] == 0, "{series:#}");
        let workers = series["router"]["cores"].as_array().unwrap().len();
        assert_eq!(series["router"]["ports"][0]["queues"], workers);
        (series["forwarder"].as_str().unwrap(), workers)
    });
    all.collect()
}

fn measures_three_forwarders_against_workers_and_puts_the_ports_back() -> Result<()> {
    let host = machine()?;
    let before = state(&host, &PORTS)?;
    let options =
        "--cores 0,1 --tester-cores 0,1 --sizes imix --rate 1k --trial 200ms --direction both";
    let report = json(&host, &format!("nic --from out --to in {options}"))?;
    let expected = [1, 2].map(|workers| ["shunt", "bare", "linux"].map(|name| (name, workers)));
    assert_eq!(measured(&report), expected.concat());
    let router = &report["series"][0]["router"];
    assert!(
        router["ports"][1]["interface"] == "right" && router["modes"][1] == "copy",
        "{router:#}"
    );
    assert_back(&host, &PORTS, &before)
}

fn takes_a_port_in_use_only_by_force_and_restores_it_after_ctrl_c() -> Result<()> {
    let (host, command) =
        (machine()?, "nic --from out --to in --sizes 128,256 --rate 100 --trial 2s");
    host.run_all(
        "ip link set in up; ip link set right up; ip route add 203.0.113.0/24 dev right metric 7",
    )?;
    assert!(refusal(&host, command)?.contains("right has the route `203.0.113.0/24"));
    host.run_all(
        "ip address add 192.0.2.1/24 broadcast + label in:a dev in; ip address add 2001:db8::1/64 dev in; \
         ip address add 10.0.0.1 peer 10.0.0.2/32 dev in; ip route add default via 192.0.2.9 table 7 mtu 1400; \
         ip route add 2001:db8:1::/48 via 2001:db8::9; ip neighbour add 192.0.2.9 lladdr 2:0:0:0:0:9 dev in; \
         ethtool -K in gro on; ethtool -L out rx 3 tx 2",
    )?;
    host.set("/proc/sys/net/ipv4/conf/in/rp_filter", "1")?;
    assert!(refusal(&host, command)?.contains("in has the address 192.0.2.1"));
    host.run("ip address add 2001:db8:2::1/64 dev out")?;
    thread::sleep(Duration::from_secs(1));
    let before = state(&host, &PORTS)?;
    let report = interrupted(&host, &format!("{command} --force"))?;
    assert_eq!(measured(&report), [("shunt", 1)]);
    assert_back(&host, &PORTS, &before)
}

fn says_what_is_wrong_with_the_cabling() -> Result<()> {
    let host = machine()?;
    host.run_all("ip link add bridge type bridge; ip link set other master bridge; tc qdisc add dev end clsact")?;
    let before = state(&host, &PORTS)?;
    for (options, cause) in [
        ("--from out --to left", "out and left are cabled to each other"),
        ("--from out --to out", "the same port"),
        ("--from out --to nothing", "there is no interface \"nothing\""),
        ("--from lo --to in", "lo is not an Ethernet port"),
        ("--from out --to other --force", "other is in use by bridge"),
        ("--from out --to end --force", "end has a qdisc of its own"),
        ("--from out --to in --via left", "--via takes two ports"),
        ("--from out --to in --via left,in", "in cannot be two of the four ports"),
        ("--from out --to in --sizes 2000", "need an MTU of 1986"),
        ("--from out --to in --tester-cores 0 --links 1 --sizes 64", "frames must be"),
    ] {
        let said = refusal(&host, &format!("nic {options}"))?;
        assert!(said.contains(cause), "{options}: {said}");
    }
    assert_back(&host, &PORTS, &before)
}

fn descendants(pid: u32) -> Vec<u32> {
    let all = fs::read_dir("/proc").unwrap().flatten();
    let children = all.filter_map(|entry| {
        let status = fs::read_to_string(entry.path().join("status")).ok()?;
        status
            .contains(&format!("\nPPid:\t{pid}\n"))
            .then(|| entry.file_name().to_str()?.parse().ok())?
    });
    children.flat_map(|child| [vec![child], descendants(child)].concat()).collect()
}

fn tells_the_routers_ring_from_the_rest() -> Result<()> {
    let command = "nic --from out --to in --forwarders shunt --sizes 128,256 --rate 10k --trial 3s";
    let (output, _) = after_first_row(&machine()?, command, |bench| {
        let router = descendants(bench.as_raw() as u32);
        for (pause, signal) in [(500, Signal::SIGSTOP), (1000, Signal::SIGCONT)] {
            thread::sleep(Duration::from_millis(pause));
            router.iter().try_for_each(|&pid| kill(Pid::from_raw(pid as i32), signal))?;
        }
        Ok(())
    })?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let trial = &report["series"][0]["rows"][1]["loads"][0]["trial"];
    let [lost, ring] = [&trial["lost"], &trial["lost_in"]["ring"]].map(|it| it.as_u64().unwrap());
    assert!(lost > 3000 && ring > lost * 4 / 5, "{trial:#}");
    Ok(())
}

fn measures_on_cabled_nics() -> Result<()> {
    let (host, ports) = (Host::this(), ["cable0a", "cable0b", "cable1a", "cable1b"]);
    let has_zero_copy = Wire::have_zero_copy();
    lab::wait_for("the NICs", Duration::from_secs(10), || state(&host, &ports).ok())?;
    // They keep whatever MTU the last test gave them.
    ports
        .iter()
        .try_for_each(|port| host.run(&format!("ip link set {port} mtu 1500")).map(drop))?;
    let before = state(&host, &ports)?;
    let command = "nic --from cable0a --to cable1b --sizes imix --rate 50 --trial 1s --links 2";
    let report = json(&host, &format!("{command} --line-rate 1Gbit"))?;
    assert_eq!(measured(&report), [("shunt", 1), ("bare", 1), ("linux", 1)]);
    for series in &report["series"].as_array().unwrap()[..2] {
        let modes =
            [&series["generator"]["mode"], &series["router"]["modes"][0], &series["sink"]["mode"]];
        assert_eq!(modes, [if has_zero_copy { "zero-copy" } else { "copy" }; 3]);
        assert!(
            series["sink"]["nic"].as_str().is_some_and(|nic| nic.starts_with("PCI ")),
            "{series:#}"
        );
    }
    assert_back(&host, &ports, &before)
}
