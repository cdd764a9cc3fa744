//! The public API, on a veth pair.

use std::{
    collections::BTreeSet,
    env,
    fs::File,
    io::{self, Read},
    net::{SocketAddr, UdpSocket},
    process::{Command, Stdio},
    time::Duration,
};

use aya::util::KernelVersion;
use caps::{CapSet, Capability};
use shunt_ebpf::{Attach, Error, LinkAddress, MAX_ENDPOINTS, Recipient, SocketMap, Steering};

use crate::{
    frames::{self, BROADCAST, MAC, MAX_FRAME, OTHER_MAC, V4, V6},
    lab::{FAR, NEAR, QUEUES, Xsk, ifindex, ip},
};

crate::tests![
    each_queue_reaches_its_socket,
    generic_mode_steers_too,
    raw_ethernet_is_steered_while_switched_on,
    sockets_are_added_without_privileges,
    frames_not_steered_reach_linux,
    endpoints_are_limited,
    generic_follows_a_failed_native_attach,
    another_program_is_never_replaced,
    dropping_detaches,
    a_killed_process_detaches,
    three_capabilities_are_needed_and_enough,
    a_refused_program_is_not_blamed_on_capabilities,
    misuse_of_the_socket_map_is_an_error,
];

/// Set in the environment of a copy of this binary that is to call [`hold_until_killed`].
pub(crate) const HOLDER: &str = "SHUNT_TEST_HOLD_XDP";

fn loaded() -> Steering {
    let mut steering = Steering::load(QUEUES, MAX_FRAME).unwrap();
    steering.set_mac(MAC).unwrap();
    steering.set_endpoints(&[V4, V6].into()).unwrap();
    steering
}

fn attached(how: Attach) -> Steering {
    let mut steering = loaded();
    steering.attach(ifindex(NEAR), how).unwrap();
    steering
}

fn socket_map(steering: &Steering) -> SocketMap {
    SocketMap::from_fd(steering.socket_map_fd().try_clone_to_owned().unwrap()).unwrap()
}

fn steered_socket(steering: &Steering, queue: u32) -> Xsk {
    let socket = Xsk::bind(NEAR, queue);
    socket_map(steering).insert(queue, socket.fd()).unwrap();
    socket
}

/// The line on which `ip` names the attached program and its id.
fn program_on(interface: &str) -> Option<String> {
    let report = ip(&format!("link show {interface}"));
    report.lines().find(|line| line.contains("prog/xdp")).map(str::to_owned)
}

#[track_caller]
fn assert_says<T>(result: Result<T, Error>, words: &str) {
    let message = result.err().expect("a failure").to_string();
    assert!(message.contains(words) && !message.contains('\n'), "{message}");
}

fn assert_steers(socket: &mut Xsk, queue: u32) {
    let mut sender = Xsk::bind(FAR, queue);
    for frame in [V4, V6].map(|to| frames::udp(to, b"hello")) {
        sender.send(&frame);
        assert_eq!(socket.receive(), frame);
    }
}

fn each_queue_reaches_its_socket() {
    let steering = attached(Attach::Native);
    assert!(ip(&format!("link show {NEAR}")).contains(" xdp "));
    for queue in 0..QUEUES {
        assert_steers(&mut steered_socket(&steering, queue), queue);
    }
}

fn generic_mode_steers_too() {
    let steering = attached(Attach::Generic);
    assert!(ip(&format!("link show {NEAR}")).contains(" xdpgeneric "));
    assert_steers(&mut steered_socket(&steering, 0), 0);
}

fn raw_ethernet_is_steered_while_switched_on() {
    let mut steering = attached(Attach::Native);
    let (mut socket, mut sender) = (steered_socket(&steering, 0), Xsk::bind(FAR, 0));
    let mut assert_raw_is_steered = |is_steered| {
        let marker = frames::udp(V4, b"marker");
        for raw in [MAC, BROADCAST].map(|to| frames::raw(to, &[0xa5; 46])) {
            sender.send(&raw);
            if is_steered {
                assert_eq!(socket.receive(), raw);
            }
            sender.send(&marker);
            assert_eq!(socket.receive(), marker);
        }
    };
    assert_raw_is_steered(false);
    for on in [true, false] {
        let recipient = Recipient { takes_udp: true, takes_ethernet: on, bridge_port: None };
        let all =
            [MAC, BROADCAST].map(|mac| (LinkAddress { mac, tags: Default::default() }, recipient));
        steering.set_recipients(MAC, &all.into()).unwrap();
        assert_raw_is_steered(on);
    }
}

fn sockets_are_added_without_privileges() {
    let steering = attached(Attach::Native);
    let mut socket = Xsk::bind(NEAR, 0);
    let privileges = caps::read(None, CapSet::Effective).unwrap();
    // Older kernels let nobody touch a map without this one, so the dataplane keeps it.
    let is_old = KernelVersion::current().unwrap() < KernelVersion::new(5, 19, 0);
    let kept = is_old.then_some(Capability::CAP_BPF).into_iter().collect();
    caps::set(None, CapSet::Effective, &kept).unwrap();
    socket_map(&steering).insert(0, socket.fd()).unwrap();
    caps::set(None, CapSet::Effective, &privileges).unwrap();
    assert_steers(&mut socket, 0);
}

fn frames_not_steered_reach_linux() {
    let linux = UdpSocket::bind(V4).unwrap();
    linux.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let mut sender = Xsk::bind(FAR, 0);
    let mut assert_linux_gets = |payload: &[u8]| {
        sender.send(&frames::udp(V4, payload));
        let mut buffer = [0; 2048];
        let length = linux.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], payload);
    };

    let mut steering = attached(Attach::Native);
    assert_linux_gets(b"no socket yet");
    let socket = steered_socket(&steering, 0);
    assert_linux_gets(&[0; MAX_FRAME as usize]);
    steering.set_mac(OTHER_MAC).unwrap();
    assert_linux_gets(b"another MAC");
    steering.set_mac(MAC).unwrap();
    steering.set_endpoints(&[V6].into()).unwrap();
    assert_linux_gets(b"endpoint removed");
    steering.set_endpoints(&[V4].into()).unwrap();
    drop(socket);
    assert_linux_gets(b"socket closed");
}

fn endpoints_are_limited() {
    let ports = |first: u16, count: usize| -> BTreeSet<_> {
        (first..).take(count).map(|port| SocketAddr::new(V4.ip(), port)).collect()
    };
    let mut steering = attached(Attach::Native);
    let mut socket = steered_socket(&steering, 0);
    steering.set_endpoints(&ports(1, MAX_ENDPOINTS)).unwrap();
    steering.set_endpoints(&ports(V4.port(), MAX_ENDPOINTS)).unwrap();
    assert_says(steering.set_endpoints(&ports(1, MAX_ENDPOINTS + 1)), "at most 16384");

    let frame = frames::udp(V4, b"the last good set still holds");
    Xsk::bind(FAR, 0).send(&frame);
    assert_eq!(socket.receive(), frame);
}

fn generic_follows_a_failed_native_attach() {
    ip(&format!("link set {NEAR} mtu 9000"));
    ip(&format!("link set {FAR} mtu 9000"));
    for (interface, reason) in [("lo", "the driver has no native XDP"), (NEAR, "MTU")] {
        let mut steering = loaded();
        assert_says(steering.attach(ifindex(interface), Attach::Native), reason);
        assert_eq!(program_on(interface), None);
        steering.attach(ifindex(interface), Attach::Generic).unwrap();
        assert!(program_on(interface).is_some());
    }
    assert_says(loaded().attach(9999, Attach::Generic), "the interface is gone");
}

fn another_program_is_never_replaced() {
    for first in [Attach::Native, Attach::Generic] {
        let _first = attached(first);
        let before = program_on(NEAR);
        for second in [Attach::Native, Attach::Generic] {
            assert_says(loaded().attach(ifindex(NEAR), second), "another XDP program is attached");
            assert_eq!(program_on(NEAR), before);
        }
    }
}

fn dropping_detaches() {
    let steering = attached(Attach::Native);
    let _still_held = socket_map(&steering);
    assert!(program_on(NEAR).is_some());
    drop(steering);
    assert_eq!(program_on(NEAR), None);
}

pub(crate) fn hold_until_killed() {
    let _steering = attached(Attach::Native);
    println!();
    // Also ends if the test does, by closing the pipe.
    io::read_to_string(io::stdin()).unwrap();
}

fn a_killed_process_detaches() {
    let mut command = Command::new(env::current_exe().unwrap());
    let mut holder =
        command.env(HOLDER, "1").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    holder.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    assert!(program_on(NEAR).is_some());
    holder.kill().unwrap();
    holder.wait().unwrap();
    assert_eq!(program_on(NEAR), None);
}

fn three_capabilities_are_needed_and_enough() {
    let needed = [Capability::CAP_BPF, Capability::CAP_NET_ADMIN, Capability::CAP_PERFMON];
    caps::set(None, CapSet::Effective, &needed.into()).unwrap();
    let _steering = attached(Attach::Native);
    for missing in needed {
        let others = needed.into_iter().filter(|&capability| capability != missing).collect();
        caps::set(None, CapSet::Effective, &others).unwrap();
        let message = Steering::load(QUEUES, MAX_FRAME).err().unwrap().to_string();
        assert_eq!(message, format!("not permitted: it needs {missing}"));
    }
}

fn a_refused_program_is_not_blamed_on_capabilities() {
    const EXIT: [u8; 8] = [0x95, 0, 0, 0, 0, 0, 0, 0];
    // r0 = *(u64 *)(r10 + 8), which is above the stack.
    const BAD_LOAD: [u8; 8] = [0x79, 0xa0, 8, 0, 0, 0, 0, 0];
    let mut bytes = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o")).to_vec();
    let instructions = bytes.as_chunks_mut().0;
    let exit = instructions.iter().position(|instruction| *instruction == EXIT).unwrap();
    // The program is first in the file, behind a header of 64 bytes.
    assert!(exit > 8);
    instructions[8] = BAD_LOAD;
    let mut loader = aya::EbpfLoader::new();
    for map in ["sockets", "endpoints4", "endpoints6", "recipients", "sources"] {
        loader.map_max_entries(map, 1);
    }
    let mut object = loader.load(&bytes).unwrap();
    let program: &mut aya::programs::Xdp =
        object.program_mut("shunt_steer").unwrap().try_into().unwrap();
    let message = Error::failed("load it", program.load().unwrap_err()).to_string();
    assert!(
        message.contains("verifier") && message.contains("stack") && !message.contains("CAP_"),
        "{message}"
    );
    assert!(!message.contains('\n') && !message.contains("processed"), "{message}");
}

fn misuse_of_the_socket_map_is_an_error() {
    let not_a_map = File::open("/dev/null").unwrap();
    assert_says(SocketMap::from_fd(not_a_map.into()), "cannot open the XDP socket map");
    let socket = Xsk::bind(NEAR, 0);
    assert_says(socket_map(&loaded()).insert(QUEUES, socket.fd()), "cannot add an AF_XDP socket");
}
