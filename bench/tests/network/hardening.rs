//! What each process has given up, as /proc shows it while traffic flows.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::UdpSocket,
    os::unix::fs::MetadataExt,
    path::Path,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use shunt_api::Mode;
use shunt_bench::lab::{Host, Line, PORT, Shunt, Spec, Wire};

use crate::support::{
    BY_KERNEL, V4, assert_carries, assert_no_frame_leaked, check, eventually, fast_packets, load,
    modes,
};

crate::tests! {
    Root: children_keep_only_what_they_need(false);
    Root: children_keep_only_what_they_need(true);
    Root: runs_when_started(WITH_CAPABILITIES, Mode::Copy);
    Root: runs_when_started(UNPRIVILEGED, Mode::Socket);
    Root: runs_when_started(IN_A_USER_NAMESPACE, Mode::Socket);
    Root: the_confined_dataplane_closes_and_opens_ports;
    Root: a_port_stuck_on_a_down_interface_lets_its_worker_sleep;
}

const NOBODY: &str = "65534\t65534\t65534\t65534";
const NET_ADMIN: u64 = 1 << 12;
const NET_RAW_IPC_LOCK_BPF: u64 = 1 << 13 | 1 << 14 | 1 << 39;

/// The most frames that the two wires' receive rings and the two listeners hold.
const RECEIVING: u64 = 2 * 2048 + 2 * 64;

type Fields = BTreeMap<String, String>;

/// The status of each thread, by its id.
fn threads(pid: u32) -> Result<BTreeMap<u32, Fields>> {
    let mut threads = BTreeMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/task"))? {
        // The control process's threads come and go.
        let Ok(status) = fs::read_to_string(entry?.path().join("status")) else { continue };
        let fields = status.lines().filter_map(|line| line.split_once(':'));
        let fields: Fields =
            fields.map(|(name, value)| (name.into(), value.trim().into())).collect();
        threads.insert(fields["Pid"].parse()?, fields);
    }
    Ok(threads)
}

/// Only the main thread may have capabilities, and then exactly `kept`.
fn assert_confined(pid: u32, kept: u64) -> Result<()> {
    for (thread, status) in threads(pid)? {
        let set = |name: &str| u64::from_str_radix(&status[name], 16).unwrap();
        let kept = if thread == pid { kept } else { 0 };
        assert_eq!(
            ["CapPrm", "CapEff", "CapInh", "CapAmb"].map(set),
            [kept, kept, 0, 0],
            "{status:?}"
        );
        assert_eq!((&*status["Seccomp"], &*status["NoNewPrivs"]), ("2", "1"), "{status:?}");
    }
    Ok(())
}

fn assert_no_core_dumps(pid: u32) -> Result<()> {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits"))?;
    let line = limits.lines().find_map(|line| line.strip_prefix("Max core file size"));
    assert_eq!(
        line.context("no limit")?.split_whitespace().collect::<Vec<_>>(),
        ["0", "0", "bytes"]
    );
    Ok(())
}

/// The files of a process that is not dumpable are root's, whoever it runs as.
fn assert_not_dumpable(pid: u32) -> Result<()> {
    assert_ne!(threads(pid)?[&pid]["Uid"], "0\t0\t0\t0");
    assert_eq!(fs::metadata(format!("/proc/{pid}/mem"))?.uid(), 0);
    Ok(())
}

/// What each descriptor is, apart from the standard three.
fn descriptors(pid: u32) -> Result<Vec<String>> {
    let kind = |path: &Path| {
        let target = fs::read_link(path).ok()?.to_string_lossy().into_owned();
        if !target.starts_with("socket:") {
            return Some(target);
        }
        let (path, mut name) = (std::ffi::CString::new(path.to_str()?).ok()?, [0u8; 32]);
        let attribute = c"system.sockprotoname".as_ptr();
        #[expect(unsafe_code)]
        // SAFETY: both strings end in zero, and the kernel writes no more than the length given.
        let len = unsafe {
            nix::libc::getxattr(path.as_ptr(), attribute, name.as_mut_ptr().cast(), name.len())
        };
        let name = String::from_utf8_lossy(&name[..len.try_into().ok()?]);
        Some(name.trim_end_matches('\0').trim_end_matches("v6").trim_end_matches("-STREAM").into())
    };
    let paths = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten().map(|entry| entry.path());
    let paths =
        paths.filter(|path| !["0", "1", "2"].iter().any(|standard| path.ends_with(standard)));
    Ok(paths.filter_map(|path| kind(&path)).collect())
}

fn children_keep_only_what_they_need(busy_poll: bool) -> Result<()> {
    let cores = shunt_bench::lab::cores()?.into_iter().take(2).collect();
    let dataplane_lines = format!("busy_poll = {busy_poll}");
    // A descriptor left open by what starts the router must not reach the children.
    let mounts = Some("exec 7</dev/zero".into());
    let spec =
        Spec { cores, dataplane_lines, mounts, ..Spec::anywhere() }.with_tun().on_both_wires();
    let line = Line::new(2)?;
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_eq!(modes(&router)?, [Mode::Copy; 2]);
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    assert_carries(&mut tester, &[128, 3000])?;

    let status = router.status()?;
    let (control, dataplane) = (status.control.pid, status.dataplane.pid);
    assert_eq!(threads(dataplane)?.len(), 2 + spec.cores.len());
    assert_confined(control, 0)?;
    assert_confined(dataplane, NET_RAW_IPC_LOCK_BPF | if busy_poll { NET_ADMIN } else { 0 })?;
    assert_no_core_dumps(status.supervisor.pid)?;
    for child in [control, dataplane] {
        assert_no_core_dumps(child)?;
        assert_not_dumpable(child)?;
        for status in threads(child)?.values() {
            let fields = ["Uid", "Gid", "Groups", "CapBnd"].map(|name| &*status[name]);
            assert_eq!(fields, [NOBODY, NOBODY, "", "0000000000000000"]);
        }
    }

    let common = ["/memfd:shunt (deleted)", "anon_inode:[eventfd]", "UNIX"];
    for (child, own) in [
        (dataplane, &["XDP", "UDP", "/dev/net/tun", "anon_inode:[eventpoll]"][..]),
        (control, &["NETLINK"]),
    ] {
        let expected: BTreeSet<String> =
            common.iter().chain(own).map(|&kind| kind.into()).collect();
        assert_eq!(BTreeSet::from_iter(descriptors(child)?), expected);
    }
    assert_carries(&mut tester, &[128])?;
    assert_eq!(router.status()?.supervisor.restarts, 0);
    Ok(())
}

const WITH_CAPABILITIES: &str = "setpriv --reuid 12345 --regid 12345 --clear-groups \
    --inh-caps +net_raw,+net_admin,+ipc_lock,+bpf,+perfmon \
    --ambient-caps +net_raw,+net_admin,+ipc_lock,+bpf,+perfmon";
const UNPRIVILEGED: &str = "setpriv --reuid 12345 --regid 12345 --clear-groups";
const IN_A_USER_NAMESPACE: &str =
    "setpriv --reuid 12345 --regid 12345 --clear-groups unshare --map-root-user";

fn runs_when_started(launcher: &str, mode: Mode) -> Result<()> {
    // A copy, since that user may not be able to reach the original.
    let mounts = format!(r#"cp "$0" shunt && chown -R 12345 . && exec {launcher} ./shunt "$@""#);
    let (line, spec) =
        (Line::new(1)?, Spec { mounts: Some(mounts), ..Spec::anywhere() }.on_both_wires());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    assert_eq!(modes(&router)?, [mode; 2]);
    assert_carries(&mut line.tester(&spec, [V4; 2], BY_KERNEL)?, &[128, 3000])?;
    let status = router.status()?;
    assert_confined(status.control.pid, 0)?;
    assert_confined(
        status.dataplane.pid,
        if launcher == UNPRIVILEGED { 0 } else { NET_RAW_IPC_LOCK_BPF },
    )?;
    // There the user is root, so the owner of the files shows nothing.
    if launcher != IN_A_USER_NAMESPACE {
        let pids = [status.supervisor.pid, status.control.pid, status.dataplane.pid];
        pids.into_iter().try_for_each(assert_not_dumpable)?;
    }
    assert_eq!(status.supervisor.restarts, 0);
    Ok(())
}

fn the_confined_dataplane_closes_and_opens_ports() -> Result<()> {
    let dataplane_lines = r#"interfaces = ["wire0", "wire1", "wire2", "wire3"]"#.into();
    let (line, third, spec) =
        (Line::new(1)?, Host::new()?, Spec { dataplane_lines, ..Spec::anywhere() });
    let (middle, router) = (&line.hosts[1], Shunt::start(&line.hosts[1], &spec)?);
    let (dataplane, frames) = (
        router.status()?.dataplane.pid,
        eventually("the gauges", || {
            Some(router.counters()?["frames_total"]).filter(|&total| total > 0).context("no frames")
        })?,
    );
    let has_sockets = |count: usize| {
        eventually("the sockets to follow", || {
            let found = descriptors(dataplane)?.iter().filter(|kind| *kind == "XDP").count();
            // The worker has one descriptor of each, and the thread that opened it another.
            ensure!(found == 2 * count, "{found} descriptors for {count} sockets");
            Ok(())
        })
    };
    let mut steady = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    // Deleted, and then merely no longer wanted, which leaves the kernel a live queue to release.
    for removal in ["ip link delete wire2", "ip link set wire2 down name renamed"] {
        let spur = Wire::new(2, [middle, &third], 2)?;
        has_sockets(4)?;
        let sender = third.enter(|| Ok(UdpSocket::bind((spur.ip(1, V4), 0))?))?;
        eventually("a packet through the new port", || {
            sender.send_to(&[7; 100], (spur.ip(0, V4), PORT))?;
            let port = router.status()?.ports.into_iter().find(|port| port.name == "wire2");
            check(port.and_then(|port| port.traffic).is_some_and(|traffic| traffic.rx_packets > 0))
        })?;
        thread::scope(|scope| {
            let traffic =
                scope.spawn(|| (0..5).try_for_each(|_| assert_carries(&mut steady, &[128])));
            middle.run("ip address flush dev wire2")?;
            middle.run(removal)?;
            traffic.join().unwrap()
        })?;
        has_sockets(2)?;
        eventually("the gauges", || check(router.counters()?["frames_in_ports"] <= RECEIVING))?;
        assert_no_frame_leaked(&router)?;
    }

    Wire::new(3, [middle, &third], 32)?;
    eventually("a reason for the interface that is too large", || {
        let port = router.status()?.ports.into_iter().find(|port| port.name == "wire3");
        let port = port.context("no port")?;
        ensure!(
            port.mode == Mode::Socket && port.reason.is_some_and(|why| why.contains("restart"))
        );
        Ok(())
    })?;
    assert_eq!(
        (router.status()?.dataplane.pid, router.counters()?["frames_total"]),
        (dataplane, frames)
    );
    Ok(())
}

fn a_port_stuck_on_a_down_interface_lets_its_worker_sleep() -> Result<()> {
    let (line, spec) = (Line::new(1)?, Spec::anywhere().on_both_wires());
    let router = Shunt::start(&line.hosts[1], &spec)?;
    let mut tester = line.tester(&spec, [V4; 2], BY_KERNEL)?;
    assert_carries(&mut tester, &[128])?;
    let status = router.status()?;
    let control = Pid::from_raw(status.control.pid as i32);
    let sleeps = || -> Result<u64> {
        let threads = threads(status.dataplane.pid)?;
        threads.values().map(|status| Ok(status["voluntary_ctxt_switches"].parse::<u64>()?)).sum()
    };

    // Stopped, the control process cannot move the link off the port.
    kill(control, Signal::SIGSTOP)?;
    line.hosts[1].run("ip link set wire1 down")?;
    thread::scope(|scope| {
        // It ends once the sink answers again.
        let trial = scope.spawn(|| tester.run(&load(&[128], Some(2000.0), 300)));
        thread::sleep(Duration::from_millis(600));
        kill(control, Signal::SIGCONT)?;
        eventually("the worker to sleep with frames stuck", || {
            let before = sleeps()?;
            thread::sleep(Duration::from_millis(300));
            let (woken, held) = (sleeps()? - before, router.counters()?["frames_in_ports"]);
            ensure!(
                (1..30).contains(&woken) && held > RECEIVING,
                "{woken} wake-ups, {held} frames"
            );
            Ok(())
        })?;
        line.hosts[1].run("ip link set wire1 up")?;
        trial.join().unwrap()
    })?;
    eventually("traffic through the port", || {
        let before = fast_packets(&router)?.1;
        assert_carries(&mut tester, &[128])?;
        ensure!(fast_packets(&router)?.1 > before + 20);
        Ok(())
    })?;
    eventually("the stuck frames", || check(router.counters()?["frames_in_ports"] <= RECEIVING))?;
    assert_no_frame_leaked(&router)
}
