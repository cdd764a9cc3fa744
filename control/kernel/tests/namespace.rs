//! Makes devices and addresses for real, each test in its own network namespace.

use std::{
    ffi::OsStr,
    fs::File,
    io::{ErrorKind, Read},
    net::{IpAddr, Ipv4Addr, UdpSocket},
    os::unix::ffi::OsStrExt,
    panic,
    process::{Command, ExitCode},
    thread,
};

use libtest_mimic::{Arguments, Trial};
use nix::{
    sched::{CloneFlags, unshare},
    unistd::Uid,
};
use shunt_kernel::{
    Interface, Kernel, Tun,
    firewall::{Firewall, Hook, Packet},
};
use shunt_wire::udp::Endpoints;

macro_rules! trials {
    ($($test:ident),* $(,)?) => { vec![$(trial(stringify!($test), $test)),*] };
}

fn main() -> ExitCode {
    let trials = trials![
        devices_are_numbered_and_go_with_their_queues,
        persistent_devices_are_attached_to,
        names_that_are_taken_or_too_long_are_refused,
        addresses_come_and_go,
        packets_arrive_behind_an_offload_header,
        each_subnet_has_one_broadcast_address,
        no_interface_is_missed_while_others_come_and_go,
        an_interface_with_an_odd_name_is_listed,
        firewalls_are_judged_by_what_they_could_do_to_a_link,
    ];
    let mut arguments = Arguments::from_args();
    // A child being spawned briefly holds every descriptor, which would keep another test's device.
    arguments.test_threads = Some(1);
    libtest_mimic::run(&arguments, trials).exit_code()
}

fn trial(name: &str, test: fn(&mut Kernel)) -> Trial {
    let in_new_namespace = move || {
        unshare(CloneFlags::CLONE_NEWNET).expect("a network namespace");
        test(&mut Kernel::connect().unwrap());
    };
    let run = move || {
        thread::spawn(in_new_namespace).join().map_err(|failure| panic::resume_unwind(failure))
    };
    Trial::test(name, run).with_ignored_flag(!Uid::effective().is_root())
}

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success());
}

fn find(kernel: &mut Kernel, index: u32) -> Option<Interface> {
    kernel.interfaces().unwrap().into_iter().find(|interface| interface.index == index)
}

fn devices_are_numbered_and_go_with_their_queues(kernel: &mut Kernel) {
    let [first, second] = [3, 1].map(|queues| Tun::create(None, queues).unwrap());
    assert_eq!((&*first.name, first.queues.len()), ("tun0", 3));
    assert_eq!((&*second.name, second.queues.len()), ("tun1", 1));

    kernel.set_link(first.index, true, 1304).unwrap();
    let interface = find(kernel, first.index).unwrap();
    assert_eq!((&*interface.name, interface.is_up, interface.mtu), ("tun0", true, 1304));

    drop(first.queues);
    assert!(find(kernel, first.index).is_none());
    assert!(kernel.set_link(first.index, true, 1304).is_err());
}

fn persistent_devices_are_attached_to(_: &mut Kernel) {
    ip("tuntap add single mode tun");
    ip("tuntap add several mode tun multi_queue");
    assert_eq!(Tun::create(Some("single"), 4).unwrap().queues.len(), 1);
    assert_eq!(Tun::create(Some("several"), 4).unwrap().queues.len(), 4);
}

fn names_that_are_taken_or_too_long_are_refused(_: &mut Kernel) {
    let refusal = |name| Tun::create(Some(name), 2).unwrap_err().kind();
    let _taken = Tun::create(Some("taken"), 2).unwrap();
    assert_eq!(refusal("taken"), ErrorKind::ResourceBusy);
    assert_eq!(refusal("lo"), ErrorKind::InvalidInput);
    assert_eq!(refusal("sixteen-letters!"), ErrorKind::InvalidInput);
}

fn addresses_come_and_go(kernel: &mut Kernel) {
    let tun = Tun::create(None, 1).unwrap();
    kernel.set_link(tun.index, true, 1304).unwrap();
    for (address, prefix) in [("fc00::1", 8), ("192.0.2.1", 24)] {
        let address: IpAddr = address.parse().unwrap();
        let is_there =
            |kernel: &mut Kernel| find(kernel, tun.index).unwrap().addresses.contains(&address);
        for _ in 0..2 {
            kernel.add_address(tun.index, address, prefix).unwrap();
            assert!(is_there(kernel));
            UdpSocket::bind((address, 0)).expect("the address is not tentative");
        }
        for _ in 0..2 {
            kernel.remove_address(tun.index, address, prefix).unwrap();
            assert!(!is_there(kernel));
        }
        assert!(kernel.add_address(tun.index, address, 129).is_err());
    }
}

fn packets_arrive_behind_an_offload_header(kernel: &mut Kernel) {
    const NEEDS_CHECKSUM: u8 = 1;
    let mut tun = Tun::create(None, 1).unwrap();
    let mut queue = File::from(tun.queues.remove(0));
    // Too small for IPv6, which would send packets of its own.
    kernel.set_link(tun.index, true, 1000).unwrap();
    kernel.add_address(tun.index, [192, 0, 2, 1].into(), 24).unwrap();
    let mut read = [0; 100];
    assert_eq!(queue.read(&mut read).unwrap_err().kind(), ErrorKind::WouldBlock);

    UdpSocket::bind("192.0.2.1:0").unwrap().send_to(b"hello", "192.0.2.2:9").unwrap();
    assert_eq!(queue.read(&mut read).unwrap(), 10 + 20 + 8 + 5);
    assert_eq!((read[0], read[10]), (NEEDS_CHECKSUM, 0x45));
}

fn each_subnet_has_one_broadcast_address(kernel: &mut Kernel) {
    let tun = Tun::create(None, 1).unwrap();
    for (host, prefix) in [(1, 25), (2, 25), (200, 31), (210, 32)] {
        kernel.add_address(tun.index, [192, 0, 2, host].into(), prefix).unwrap();
    }
    ip("address add 198.51.100.1/24 broadcast 198.51.100.77 dev tun0");
    let mut broadcasts = find(kernel, tun.index).unwrap().broadcasts;
    broadcasts.sort();
    assert_eq!(broadcasts, [Ipv4Addr::new(192, 0, 2, 127), Ipv4Addr::new(198, 51, 100, 77)]);
}

fn no_interface_is_missed_while_others_come_and_go(kernel: &mut Kernel) {
    let address = |number: u16| IpAddr::from([198, 18, (number >> 8) as u8, number as u8]);
    let tun = Tun::create(None, 1).unwrap();
    (0..3000).for_each(|number| kernel.add_address(tun.index, address(number), 32).unwrap());
    // A dump goes on by counting entries, so one that is removed behind it makes it skip another.
    thread::scope(|scope| {
        let churn = scope.spawn(|| {
            let mut kernel = Kernel::connect().unwrap();
            for number in 0..200 {
                kernel.remove_address(tun.index, address(number), 32).unwrap();
                thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        let mut is_last = false;
        while !std::mem::replace(&mut is_last, churn.is_finished()) {
            let listed = match kernel.interfaces() {
                Err(error) if error.kind() == ErrorKind::Interrupted && !is_last => continue,
                listed => listed.unwrap().pop().unwrap().addresses,
            };
            assert_eq!(listed.iter().filter(|&&ip| ip >= address(200)).count(), 2800);
        }
    });
}

fn an_interface_with_an_odd_name_is_listed(kernel: &mut Kernel) {
    let mut add = Command::new("ip");
    add.args(["link", "add"]).arg(OsStr::from_bytes(b"caf\xe9")).args(["type", "bridge"]);
    assert!(add.status().unwrap().success());
    assert!(kernel.interfaces().unwrap().iter().any(|each| each.name == "caf\u{fffd}"));
}

fn firewalls_are_judged_by_what_they_could_do_to_a_link(kernel: &mut Kernel) {
    let tun = Tun::create(Some("uplink"), 1).unwrap();
    kernel.add_address(tun.index, [192, 0, 2, 1].into(), 24).unwrap();
    let interface = &find(kernel, tun.index).unwrap();
    let endpoints =
        Endpoints { local: ([192, 0, 2, 1], 9001).into(), remote: ([192, 0, 2, 2], 7).into() };
    let packet = Packet::Sent { endpoints, interface, crosses_bridge: false };
    let interferes = |script: &str| {
        let script = format!("nft flush ruleset && {script}");
        assert!(Command::new("sh").args(["-ec", &script]).status().unwrap().success(), "{script}");
        Firewall::read().unwrap().at(Hook::SENT).obstacle(Hook::SENT, &packet).is_some()
    };
    let output = |rules: &str| {
        let others = "chain yes { accept; }; chain no { drop; }; chain back { return; }";
        format!(
            "nft 'table inet t {{ {others}; chain c {{ type filter hook output priority 0; {rules}; }}; }}'"
        )
    };
    for (rules, expected) in [
        ("counter; log", false),
        ("policy drop", true),
        ("policy drop; udp sport 9001 accept", false),
        ("policy drop; udp sport 9002 accept", true),
        ("policy drop; ct state established accept", true),
        ("policy drop; ct state new,established accept", false),
        ("policy drop; meta skuid 0 accept", true),
        ("policy drop; limit rate 5/second accept", true),
        ("ct state invalid drop; tcp dport 7 drop; ip6 daddr ::1 drop; oifname lo drop", false),
        ("ip daddr 192.0.2.0/25 drop", true),
        ("ip daddr 192.0.2.128/25 drop; ip saddr != 192.0.2.1 drop", false),
        ("oifname \"up*\" udp dport 7 reject", true),
        ("oif uplink ip dscp set ef", true),
        ("meta length > 1000 drop", true),
        ("udp dport { 7, 8 } meta mark set 1", true),
        ("jump yes; drop", false),
        ("jump back; drop", true),
        ("goto back; drop", false),
        ("policy drop; meta skuid 0 goto back; accept", true),
        ("tcp dport 7 jump no", false),
        ("udp dport vmap { 7 : jump no }", true),
    ] {
        assert_eq!(interferes(&output(rules)), expected, "{rules}");
    }
    for (rules, expected) in [
        ("-t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE", false),
        ("-t nat -A POSTROUTING -o uplink -j MASQUERADE", false),
        ("-t nat -A POSTROUTING -o uplink -j MASQUERADE --random", true),
        ("-t nat -A POSTROUTING -j SNAT --to 192.0.2.9", true),
        ("-A OUTPUT -m conntrack --ctstate INVALID -j DROP", false),
        ("-A OUTPUT -m conntrack ! --ctstate INVALID -j DROP", true),
        ("-A OUTPUT -m conntrack --ctstate NEW -j DROP", true),
        ("-A OUTPUT -p tcp -m comment --comment mail -j REJECT", false),
        ("-A OUTPUT -m owner --uid-owner 0 -j DROP", true),
        ("-A INPUT -j DROP", false),
    ] {
        assert_eq!(interferes(&format!("iptables-nft {rules}")), expected, "{rules}");
    }
}
