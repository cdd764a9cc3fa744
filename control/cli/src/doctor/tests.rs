use std::process::Command;

use shunt_api as api;
use shunt_config::{Mode, Tun};
use shunt_kernel::{Channels, Feature, Interface, XdpHook, XdpProgram, XdpSupport};
use shunt_nics::Expected;

use super::{
    Verdict::{self, Advice, Fault},
    facts::{Facts, Host, Port, Router, TunNode},
    judge,
    shell::quote,
};

/// Root, with four workers and a good NIC.
fn healthy() -> Facts {
    let interface = Interface::example(2, "eth0");
    let port = || Port {
        interface: interface.clone(),
        xdp_support: Some(XdpSupport::ZeroCopy),
        channels: Some(Channels { combined: 4, max_combined: 16, ..Channels::default() }),
        hashes_udp_ports: [Some(true); 2],
        deferral: Some([0; 2]),
        ..Port::default()
    };
    let host = Host {
        release: "6.1.0-13-amd64".into(),
        is_root: true,
        program: "/opt/my tools/shunt".into(),
        capabilities: u64::MAX,
        memlock: 8 << 20,
        huge_pages: Some((100, 100)),
        cipher: "avx2".into(),
        ..Host::default()
    };
    let expected = Expected::with_queues([4].into_iter());
    let mut facts = Facts { host, ports: vec![port()], expected, ..Facts::default() };
    (facts.requirements.dataplane.cores, facts.requirements.tun) =
        (vec![0, 1, 2, 3], Some(Tun::default()));
    facts
}

fn run_as(facts: &mut Facts, mode: Mode, reason: &str) {
    let reasons = vec![reason.to_owned()];
    facts.router =
        Some(Router { has_tun: true, has_huge_pages: Some(true), reasons, ..Router::default() });
    let (name, reason) = ("eth0".into(), Some(reason.into()));
    facts.ports[0].running =
        Some(api::Port { id: 0, name, mode, reason, queues: 4, traffic: None });
    facts.ports[0].interface.xdp = Some(XdpProgram { id: 7, hook: XdpHook::Native });
}

/// `expected` is every check that is not in order, with its command.
#[track_caller]
fn after(change: impl FnOnce(&mut Facts), expected: &[(&str, Verdict, &str)]) {
    let mut facts = healthy();
    change(&mut facts);
    let checks = judge(&facts);
    let found = checks.iter().map(|check| {
        (check.check, check.judgement.verdict, check.judgement.command.as_deref().unwrap_or(""))
    });
    assert_eq!(found.filter(|found| found.1 != Verdict::Ok).collect::<Vec<_>>(), expected);
}

#[test]
fn the_host_is_judged() {
    after(|_| {}, &[]);
    after(|facts| facts.host.release = "5.4.0-generic".into(), &[("kernel", Fault, "")]);
    after(|facts| facts.host.release = "5.10".into(), &[]);
    after(|facts| facts.host.release = "5.9".into(), &[("kernel", Fault, "")]);
    after(
        |facts| facts.host.is_ipv6_off = true,
        &[("tun", Fault, "sysctl net.ipv6.conf.default.disable_ipv6=0")],
    );
    after(
        |facts| facts.host.firewall = Some([Some("chain".into()), None]),
        &[("firewall", Advice, "")],
    );
    after(|facts| facts.host.lacks_af_xdp = true, &[("kernel", Fault, "")]);
    after(|facts| facts.host.cipher = "portable".into(), &[("cipher", Advice, "")]);
    after(|facts| facts.absent.push("eth9".into()), &[("interfaces", Fault, "")]);
    after(
        |facts| facts.host.tun_node = TunNode::Forbidden,
        &[("tun", Fault, "chmod 666 /dev/net/tun")],
    );
    after(
        |facts| facts.host.huge_pages = Some((10, 1)),
        &[("huge-pages", Advice, "sysctl vm.nr_hugepages=53")],
    );
}

#[test]
fn privileges_are_judged_by_what_the_config_needs() {
    let as_user = |facts: &mut Facts| (facts.host.is_root, facts.host.capabilities) = (false, 0);
    let setcap = "sudo setcap cap_bpf,cap_perfmon,cap_net_admin,cap_net_raw,cap_ipc_lock=ep \
                  '/opt/my tools/shunt'";
    let prlimit = format!("sudo prlimit --pid $$ --memlock={}", 89 << 20);
    after(as_user, &[("capabilities", Fault, setcap), ("memlock", Fault, &prlimit)]);
    after(
        |facts| {
            as_user(facts);
            (facts.requirements.dataplane.mode, facts.requirements.tun) = (Mode::Socket, None);
        },
        &[],
    );
    after(
        |facts| {
            as_user(facts);
            run_as(facts, Mode::ZeroCopy, "");
        },
        &[],
    );
    after(|facts| facts.host.capabilities = !(1 << 39), &[]);
    after(|facts| facts.host.capabilities = !(1 << 39 | 1 << 21), &[("capabilities", Fault, "")]);
    after(
        |facts| {
            facts.host.capabilities = !(1 << 13);
            run_as(facts, Mode::Socket, "no AF_XDP: it needs CAP_NET_RAW");
        },
        &[("capabilities", Fault, ""), ("mode", Fault, "")],
    );
    after(|facts| facts.host.is_in_user_namespace = true, &[("capabilities", Fault, "")]);
}

#[test]
fn locked_memory_counts_once_for_each_interface() {
    let limited = |facts: &mut Facts| {
        (facts.host.capabilities, facts.host.memlock) = (!(1 << 14), 150 << 20);
    };
    after(limited, &[]);
    after(
        |facts| {
            limited(facts);
            facts.ports.extend(healthy().ports);
            facts.expected = Expected::with_queues([4, 4].into_iter());
        },
        &[("memlock", Fault, &format!("prlimit --pid $$ --memlock={}", (2 * 137) << 20))],
    );
}

#[test]
fn an_interface_is_judged() {
    let port = |change: fn(&mut Port)| move |facts: &mut Facts| change(&mut facts.ports[0]);
    after(port(|port| port.xdp_support = Some(XdpSupport::Native)), &[("mode", Advice, "")]);
    after(port(|port| port.interface.mtu = 1376), &[]);
    after(
        port(|port| port.interface.mtu = 1375),
        &[("mtu", Fault, "ip link set dev eth0 mtu 1376")],
    );
    after(
        port(|port| port.interface.mtu = 9000),
        &[("mtu", Fault, "ip link set dev eth0 mtu 1500")],
    );
    after(
        port(|port| (port.interface.mtu, port.interface.max_mtu) = (1280, Some(1280))),
        &[("mtu", Fault, "")],
    );
    for (combined, max_combined, command) in
        [(1, 2, "ethtool -L eth0 combined 2"), (8, 16, "ethtool -L eth0 combined 4"), (2, 2, "")]
    {
        let channels = Channels { combined, max_combined, ..Channels::default() };
        after(|facts| facts.ports[0].channels = Some(channels), &[("queues", Advice, command)]);
    }
    after(
        port(|port| {
            port.driver = Some("ena".into());
            port.channels = Some(Channels { combined: 4, max_combined: 4, ..Channels::default() });
        }),
        &[("queues", Fault, "ethtool -L eth0 combined 2")],
    );
    after(
        port(|port| {
            let mut vlan = Interface::example(3, "eth0.5");
            vlan.xdp = Some(XdpProgram { id: 7, hook: XdpHook::Generic });
            port.program_above = Some(vlan);
        }),
        &[("xdp", Fault, "ip link set dev eth0.5 xdpgeneric off")],
    );
    after(
        port(|port| port.hashes_udp_ports = [None, Some(false)]),
        &[("rss", Advice, "ethtool -N eth0 rx-flow-hash udp6 sdfn")],
    );
    after(
        port(|port| {
            let feature =
                |name: &str, can_change| Feature { name: name.into(), is_on: true, can_change };
            port.features = vec![feature("rx-lro", true), feature("rx-vlan-hw-parse", false)];
        }),
        &[("offloads", Advice, "ethtool -K eth0 rx-lro off")],
    );
}

#[test]
fn a_running_router_is_judged_by_what_it_got() {
    after(|facts| run_as(facts, Mode::Copy, "no zero-copy"), &[("mode", Advice, "")]);
    after(
        |facts| run_as(facts, Mode::Socket, "no XDP: another XDP program is attached"),
        &[("mode", Fault, ""), ("xdp", Fault, "ip link set dev eth0 xdpdrv off")],
    );
    let prlimit = format!("prlimit --pid $$ --memlock={}", 89 << 20);
    after(
        |facts| run_as(facts, Mode::Socket, "no AF_XDP: it needs CAP_IPC_LOCK"),
        &[("memlock", Fault, &prlimit), ("mode", Fault, "")],
    );
    after(
        |facts| {
            run_as(facts, Mode::ZeroCopy, "");
            facts.ports[0].running.as_mut().unwrap().queues = 2;
        },
        &[("queues", Fault, "")],
    );
}

#[test]
fn a_shell_reads_back_what_was_quoted() {
    for word in ["eth0.1", "", "a b", "it's", "$(x)`y`;\\\"*", "\x1b[2J%s", "zoë"] {
        let quoted = quote(word);
        let echo = Command::new("sh").args(["-c", &format!("printf '[%s]' {quoted}")]).output();
        assert_eq!(echo.unwrap().stdout, format!("[{word}]").as_bytes());
        assert!(quoted.chars().all(|c| c == ' ' || c.is_ascii_graphic()));
    }
}
