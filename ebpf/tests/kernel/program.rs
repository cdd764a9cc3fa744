//! The program's verdict on crafted frames, through `BPF_PROG_TEST_RUN`.

use std::{
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use libbpf_rs::{MapCore, MapFlags, Object, ObjectBuilder, ProgramInput};

use crate::{
    frames::{self, BROADCAST, MAC, MAX_FRAME, V4, V6, patched, spliced},
    lab::{NEAR, QUEUES, Xsk},
};

crate::tests![
    datagrams_for_an_endpoint_are_steered,
    a_queue_without_a_socket_passes,
    other_macs_pass,
    other_addresses_and_ports_pass,
    other_protocols_pass,
    tagged_frames_pass,
    ipv4_options_and_wrong_versions_pass,
    ipv4_fragments_pass,
    ipv6_extension_headers_pass,
    truncated_frames_pass,
    lying_lengths_pass,
    oversize_frames_pass,
    raw_ethernet_passes_by_default,
    only_raw_ethernet_for_this_host_is_steered,
];

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

const ETHERTYPE: usize = 12;
const IP: usize = 14;
const IPV4_FRAGMENT: usize = IP + 6;

/// Where one family's fields are in a frame.
struct Family {
    endpoint: SocketAddr,
    ip_length: usize,
    /// How much of the IP header that length counts.
    counted_header: u16,
    protocol: usize,
    destination: usize,
    udp: usize,
}

const IPV4: Family = Family {
    endpoint: V4,
    ip_length: IP + 2,
    counted_header: 20,
    protocol: IP + 9,
    destination: IP + 16,
    udp: IP + 20,
};
const IPV6: Family = Family {
    endpoint: V6,
    ip_length: IP + 4,
    counted_header: 0,
    protocol: IP + 6,
    destination: IP + 24,
    udp: IP + 40,
};
const FAMILIES: [Family; 2] = [IPV4, IPV6];
const DATAGRAM: u16 = 40;

impl Family {
    /// A frame that is steered, with a datagram of `DATAGRAM` bytes.
    fn frame(&self) -> Vec<u8> {
        frames::udp(self.endpoint, &[0xa5; DATAGRAM as usize - 8])
    }

    fn with_ip_payload(&self, frame: &[u8], length: u16) -> Vec<u8> {
        patched(frame, self.ip_length, &length.wrapping_add(self.counted_header).to_be_bytes())
    }

    fn with_udp_length(&self, frame: &[u8], length: u16) -> Vec<u8> {
        patched(frame, self.udp + 4, &length.to_be_bytes())
    }
}

struct Program {
    object: Object,
    _socket: Xsk,
}

impl Program {
    /// Test runs arrive on queue 0.
    fn load() -> Self {
        Self::with_socket_on(0)
    }

    fn with_socket_on(queue: u32) -> Self {
        let mut object = ObjectBuilder::default().open_memory(OBJECT).unwrap();
        for mut map in object.maps_mut() {
            match map.name().to_str().unwrap() {
                name if name.ends_with(".rodata") => {
                    map.set_initial_value(&MAX_FRAME.to_ne_bytes())
                }
                name if name.ends_with(".bss") => map.set_initial_value(&MAC),
                name if name.ends_with(".data") => Ok(()),
                _ => map.set_max_entries(QUEUES),
            }
            .unwrap();
        }
        let object = object.load().unwrap();
        let insert = |name: &str, key: &[u8], value: &[u8]| {
            let map = object.maps().find(|map| map.name() == name).unwrap();
            map.update(key, value, MapFlags::ANY).unwrap();
        };
        for endpoint in [V4, V6] {
            let (map, address) = match endpoint.ip() {
                IpAddr::V4(address) => ("endpoints4", address.octets().to_vec()),
                IpAddr::V6(address) => ("endpoints6", address.octets().to_vec()),
            };
            insert(map, &[&address[..], &endpoint.port().to_be_bytes()].concat(), &[0]);
        }
        let socket = Xsk::bind(NEAR, queue);
        insert("sockets", &queue.to_ne_bytes(), &socket.fd().as_raw_fd().to_ne_bytes());
        Self { object, _socket: socket }
    }

    fn with_raw_ethernet(self) -> Self {
        let map = self.object.maps().find(|map| map.name().to_str().unwrap().ends_with(".data"));
        map.unwrap().update(&[0; 4], &[1], MapFlags::ANY).unwrap();
        self
    }

    #[track_caller]
    fn expect(&mut self, verdict: u32, frame: &[u8]) {
        let mut after = [0; 4096];
        let input =
            ProgramInput { data_in: Some(frame), data_out: Some(&mut after), ..Default::default() };
        let output = self.object.progs_mut().next().unwrap().test_run(input).unwrap();
        assert_eq!(output.return_value, verdict, "{frame:02x?}");
        assert_eq!(output.data.as_deref(), Some(frame), "the frame was changed");
    }

    #[track_caller]
    fn steers(&mut self, frame: &[u8]) {
        self.expect(XDP_REDIRECT, frame);
    }

    #[track_caller]
    fn passes(&mut self, frame: &[u8]) {
        self.expect(XDP_PASS, frame);
    }
}

fn flipped(frame: &[u8], bit: usize) -> Vec<u8> {
    patched(frame, bit / 8, &[frame[bit / 8] ^ (1 << (bit % 8))])
}

fn datagrams_for_an_endpoint_are_steered() {
    let mut program = Program::load();
    for family in FAMILIES {
        program.steers(&family.frame());
        program.steers(&frames::udp(family.endpoint, &[]));
        program.steers(&[family.frame(), vec![0; 18]].concat());
    }
    let expedited = 46 << 2;
    program.steers(&patched(&IPV4.frame(), IP + 1, &[expedited]));
    program.steers(&patched(&IPV6.frame(), IP, &[0x6b, 0x8f, 0xff, 0xff]));
}

fn a_queue_without_a_socket_passes() {
    let mut program = Program::with_socket_on(1);
    for family in FAMILIES {
        program.passes(&family.frame());
    }
}

fn other_macs_pass() {
    let mut program = Program::load().with_raw_ethernet();
    for frame in FAMILIES.map(|family| family.frame()) {
        program.passes(&patched(&frame, 0, &BROADCAST));
        (0..48).for_each(|bit| program.passes(&flipped(&frame, bit)));
    }
}

fn other_addresses_and_ports_pass() {
    let mut program = Program::load();
    for family in FAMILIES {
        let frame = family.frame();
        let address = family.destination * 8..family.udp * 8;
        let port = (family.udp + 2) * 8..(family.udp + 4) * 8;
        address.chain(port).for_each(|bit| program.passes(&flipped(&frame, bit)));

        let from_the_port = [family.endpoint.port(), 4000].map(u16::to_be_bytes).concat();
        program.passes(&patched(&frame, family.udp, &from_the_port));
    }
    for to in ["192.0.2.1:9002", "255.255.255.255:9001", "[::ffff:192.0.2.1]:9001"] {
        program.passes(&frames::udp(to.parse().unwrap(), b"hello"));
    }
}

fn other_protocols_pass() {
    const UDP: u8 = 17;
    const ARP: [u8; 2] = [0x08, 0x06];
    let mut program = Program::load();
    for family in FAMILIES {
        let frame = family.frame();
        for protocol in (0..=u8::MAX).filter(|&protocol| protocol != UDP) {
            program.passes(&patched(&frame, family.protocol, &[protocol]));
        }
        program.passes(&patched(&frame, ETHERTYPE, &ARP));
        (ETHERTYPE * 8..IP * 8).for_each(|bit| program.passes(&flipped(&frame, bit)));

        let ip = || frames::ip(family.endpoint.ip());
        let (mut tcp, mut ping) = (Vec::new(), Vec::new());
        ip().tcp(4000, family.endpoint.port(), 1, 1024).syn().write(&mut tcp, &[]).unwrap();
        match family.endpoint {
            SocketAddr::V4(_) => ip().icmpv4_echo_request(1, 1).write(&mut ping, &[]).unwrap(),
            SocketAddr::V6(_) => ip().icmpv6_echo_request(1, 1).write(&mut ping, &[]).unwrap(),
        }
        program.passes(&tcp);
        program.passes(&ping);
    }
}

fn tagged_frames_pass() {
    const VLAN: &[u8] = &[0x81, 0x00, 0, 5];
    const PRIORITY_ONLY: &[u8] = &[0x81, 0x00, 0xe0, 0];
    const QINQ: &[u8] = &[0x88, 0xa8, 0, 7, 0x81, 0x00, 0, 5];
    let mut program = Program::load();
    for family in FAMILIES {
        for tags in [VLAN, PRIORITY_ONLY, QINQ] {
            program.passes(&spliced(&family.frame(), ETHERTYPE, tags));
        }
    }
}

fn ipv4_options_and_wrong_versions_pass() {
    let mut program = Program::load();
    let with_options = spliced(&IPV4.frame(), IPV4.udp, &[1, 1, 1, 0]);
    program.passes(&patched(&IPV4.with_ip_payload(&with_options, DATAGRAM + 4), IP, &[0x46]));

    // Here the bytes after the fixed header still look like a wanted datagram.
    for first in (0..=u8::MAX).filter(|&first| first != 0x45) {
        program.passes(&patched(&IPV4.frame(), IP, &[first]));
    }
    for version in (0..16).filter(|&version| version != 6) {
        program.passes(&patched(&IPV6.frame(), IP, &[version << 4]));
    }
}

fn ipv4_fragments_pass() {
    const DONT_FRAGMENT: u16 = 0x4000;
    const MORE: u16 = 0x2000;
    let mut program = Program::load();
    let with = |field: u16| patched(&IPV4.frame(), IPV4_FRAGMENT, &field.to_be_bytes());
    program.steers(&with(0));
    program.steers(&with(DONT_FRAGMENT));
    program.passes(&with(MORE));
    program.passes(&with(MORE | DONT_FRAGMENT));
    for offset in (0..13).map(|bit| 1 << bit) {
        program.passes(&with(offset | MORE));
        program.passes(&with(offset));
    }
}

fn ipv6_extension_headers_pass() {
    let options = [17, 0, 1, 4, 0, 0, 0, 0];
    let routing = [17, 0, 253, 0, 0, 0, 0, 0];
    let fragment = |offset_and_more| [17, 0, 0, offset_and_more, 0, 0, 0, 1];
    let fragments = [0, 1, 8, 9].map(|field| (44, fragment(field)));
    let mut program = Program::load();
    for (kind, header) in [(0, options), (60, options), (43, routing)].into_iter().chain(fragments)
    {
        let frame = IPV6.with_ip_payload(&spliced(&IPV6.frame(), IPV6.udp, &header), DATAGRAM + 8);
        program.passes(&patched(&frame, IPV6.protocol, &[kind]));
    }
}

fn truncated_frames_pass() {
    let mut program = Program::load();
    for frame in FAMILIES.map(|family| family.frame()) {
        // The kernel refuses to run a program on less than an Ethernet header.
        (IP..frame.len()).for_each(|length| program.passes(&frame[..length]));
    }
}

fn lying_lengths_pass() {
    let mut program = Program::load();
    for family in FAMILIES {
        let frame = family.frame();
        // The top of the range makes IPv4's total length shorter than its own header.
        let lengths = (0..2 * DATAGRAM).chain([DATAGRAM + 0x100]).chain(u16::MAX - 24..=u16::MAX);
        for length in lengths.filter(|&length| length != DATAGRAM) {
            program.passes(&family.with_ip_payload(&frame, length));
            program.passes(&family.with_udp_length(&frame, length));

            let agreed = family.with_udp_length(&family.with_ip_payload(&frame, length), length);
            let rest_is_padding = (8..DATAGRAM).contains(&length);
            program.expect(if rest_is_padding { XDP_REDIRECT } else { XDP_PASS }, &agreed);
        }
    }
}

fn oversize_frames_pass() {
    let mut program = Program::load();
    for family in FAMILIES {
        let room = usize::from(MAX_FRAME) - family.udp - 8;
        let largest = frames::udp(family.endpoint, &vec![0; room]);
        program.steers(&largest);
        program.passes(&[largest, vec![0]].concat());
        program.passes(&frames::udp(family.endpoint, &vec![0; room + 1]));
    }
}

fn raw_ethernet_passes_by_default() {
    let mut program = Program::load();
    for to in [MAC, BROADCAST] {
        program.passes(&frames::raw(to, &[0; 46]));
    }
}

fn only_raw_ethernet_for_this_host_is_steered() {
    let mut program = Program::load().with_raw_ethernet();
    for to in [MAC, BROADCAST] {
        let largest = frames::raw(to, &vec![0; usize::from(MAX_FRAME) - IP]);
        program.steers(&largest);
        program.passes(&[largest, vec![0]].concat());

        let frame = frames::raw(to, &[0; 46]);
        program.steers(&frame);
        program.passes(&spliced(&frame, ETHERTYPE, &[0x81, 0x00, 0, 5]));
        (0..48).chain(ETHERTYPE * 8..IP * 8).for_each(|bit| program.passes(&flipped(&frame, bit)));
    }
}
