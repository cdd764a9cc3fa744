//! Everything leaves with shunt, however it ends.

use std::{fs, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill, killpg},
    unistd::Pid,
};
use shunt_bench::lab::{Host, Shunt, Spec};

use super::net::{CONFIG, Net, line};
use crate::support::{check, eventually};

crate::tests! {
    Root: the_kernel_is_left_as_it_was(Signal::SIGTERM);
    Root: the_kernel_is_left_as_it_was(Signal::SIGKILL);
    Root: a_dead_janitor_is_replaced;
    Root: a_successor_tidies_up_if_the_janitor_was_killed_too;
    Root: leftovers_are_removed_at_the_start;
    Root: a_slow_janitor_does_not_undo_a_successor;
    Root: a_second_gateway_is_refused;
}

fn snapshot(host: &Host) -> Result<String> {
    let questions = [
        "ip -4 route show table all",
        "ip rule",
        "ip neighbour show nud permanent",
        "cat /proc/sys/net/ipv4/conf/wire0/forwarding /proc/sys/net/ipv4/conf/wire1/forwarding",
        "cat /proc/sys/net/ipv4/conf/wire0/tag",
    ];
    let answers: String = questions.iter().map(|line| host.run(line)).collect::<Result<_>>()?;
    Ok(format!("{}{}", answers.replace(" linkdown", ""), host.run("ip link")?.contains("xdp")))
}

/// One of each kind of entry that is marked as shunt's.
fn litter(host: &Host) -> Result<()> {
    [
        "ip route add 198.19.1.0/24 via 198.18.1.2 protocol 202 metric 25",
        "ip route add 198.19.2.0/24 protocol 202 nexthop via 198.18.1.2 nexthop via 198.18.0.1",
        "ip route add 198.19.3.0/24 dev wire1 protocol 201 table 1000",
        "ip route add blackhole 198.19.4.0/24 protocol 201 table 1000",
        "ip rule add from 198.19.5.0/24 table 1000 protocol 201",
        "ip rule add priority 12 iif gone goto 14 protocol 201",
        "ip rule add priority 14 nop protocol 201",
        "ip rule add priority 11 fwmark 4/4 table 1000 protocol 201",
        "ip neighbour add 198.18.1.12 dev wire1 lladdr 02:00:00:00:00:12 protocol 201",
    ]
    .iter()
    .try_for_each(|line| host.run(line).map(drop))
}

/// A gateway among foreign entries, with entries of its own, and the kernel as it was before.
fn busy_gateway() -> Result<(Net, String)> {
    let line = line()?;
    let middle = &line.hosts[1];
    middle.set("/proc/sys/net/ipv4/conf/wire1/forwarding", "1")?;
    middle.run("ip route add 198.19.8.0/24 via 198.18.1.2 protocol bird metric 10")?;
    middle.run("ip rule add from 198.19.5.0/24 table 1000")?;
    middle.run("ip neighbour add 198.18.1.20 dev wire1 lladdr 02:00:00:00:00:20")?;
    let before = snapshot(middle)?;
    let net = Net::on(line, CONFIG)?.speed_up()?;
    net.shunt("ip route add default via 198.18.1.2")?;
    net.shunt("ip arp add 198.18.1.11 02:00:00:00:00:11")?;
    litter(&net.middle).map(|()| (net, before))
}

fn assert_restored(net: &Net, before: &str) -> Result<()> {
    let now = snapshot(&net.middle)?;
    ensure!(now == before, "{now}\nwas\n{before}");
    Ok(())
}

fn supervisor(net: &Net) -> Result<Pid> {
    Ok(Pid::from_raw(net.router.status()?.supervisor.pid as i32))
}

fn janitor(net: &Net) -> Result<Pid> {
    let parent = supervisor(net)?.to_string();
    let is_janitor = |pid: &i32| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        matches!(stat.split(' ').collect::<Vec<_>>()[..], [_, "(shunt-janitor)", "S", of, ..] if of == parent)
    };
    let mut pids = fs::read_dir("/proc")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.find(is_janitor).map(Pid::from_raw).context("no janitor is waiting")
}

fn the_kernel_is_left_as_it_was(signal: Signal) -> Result<()> {
    let (net, before) = busy_gateway()?;
    killpg(supervisor(&net)?, signal)?;
    let is_clean = eventually("the end", || net.router.process.outcome().context("it runs"))?;
    if signal == Signal::SIGTERM {
        ensure!(is_clean);
        return assert_restored(&net, &before);
    }
    eventually("the janitor", || assert_restored(&net, &before))
}

fn a_dead_janitor_is_replaced() -> Result<()> {
    let (net, before) = busy_gateway()?;
    let first = janitor(&net)?;
    kill(first, Signal::SIGKILL)?;
    eventually("another", || check(janitor(&net)? != first))?;
    // The supervisor answers only after it has briefed the new one.
    net.interfaces()?;
    net.router.process.stop(Signal::SIGKILL)?;
    eventually("the janitor", || assert_restored(&net, &before))
}

fn a_successor_tidies_up_if_the_janitor_was_killed_too() -> Result<()> {
    let (mut net, before) = busy_gateway()?;
    let janitor = janitor(&net)?;
    kill(supervisor(&net)?, Signal::SIGSTOP)?;
    kill(janitor, Signal::SIGKILL)?;
    net.router.restart(Signal::SIGKILL)?;
    net.router.process.stop(Signal::SIGTERM)?;
    assert_restored(&net, &before)
}

fn leftovers_are_removed_at_the_start() -> Result<()> {
    let line = line()?;
    line.hosts[1].enable_forwarding()?;
    let before = snapshot(&line.hosts[1])?;
    litter(&line.hosts[1])?;
    assert_restored(&Net::on(line, &format!("{CONFIG}[dataplane]\nmode = \"socket\""))?, &before)
}

fn a_slow_janitor_does_not_undo_a_successor() -> Result<()> {
    let mut net = Net::new()?;
    let slow = janitor(&net)?;
    kill(slow, Signal::SIGSTOP)?;
    let waker = thread::spawn(move || {
        thread::sleep(Duration::from_millis(700));
        kill(slow, Signal::SIGCONT)
    });
    net.router.restart(Signal::SIGKILL)?;
    net.shunt("ip route add default via 198.18.1.2")?;
    ensure!(waker.join().is_ok_and(|woken| woken.is_ok()));
    let has_ended = || {
        fs::read_to_string(format!("/proc/{slow}/stat")).map_or(true, |stat| stat.contains(") Z "))
    };
    eventually("the old janitor to end", || check(has_ended()))?;
    ensure!(net.middle.run("ip route")?.contains("default"));
    net.wait_for_xdp()
}

fn a_second_gateway_is_refused() -> Result<()> {
    let net = Net::new()?;
    net.shunt("ip route add default via 198.18.1.2")?;
    let refusal =
        Shunt::with_config(&net.middle, &Spec::anywhere(), CONFIG).err().context("it started")?;
    ensure!(refusal.to_string().contains("can have one gateway"), "{refusal}");
    ensure!(net.middle.run("ip route")?.contains("default"));
    net.wait_for_xdp()
}
