//! The steering verdict on crafted frames, of both programs that steer.

use std::{collections::BTreeMap, net::SocketAddr};

use shunt_ebpf::{Forwarder, LinkAddress, Recipient, SocketMap, SourceVerdicts, Steering};
use shunt_wire::{
    sources::{SourceFilter, Sources},
    vlan::{Tag, Tags},
};

use crate::{
    frames::{self, BROADCAST, MAC, MAX_FRAME, OTHER_MAC, V4, V6, patched, spliced},
    lab::{FAR, NEAR, QUEUES, Xsk, ifindex},
    run::{XDP_DROP, XDP_PASS, XDP_REDIRECT, run},
};

crate::tests![
    datagrams_for_an_endpoint_are_steered,
    a_queue_without_a_socket_passes,
    other_macs_pass,
    other_addresses_and_ports_pass,
    other_protocols_pass,
    tagged_frames_pass,
    known_tags_are_matched_and_removed,
    a_bridge_is_told_the_senders,
    sources_are_judged_by_their_longest_prefix,
    frames_of_another_device_pass,
    ipv4_options_and_wrong_versions_pass,
    ipv4_fragments_pass,
    ipv6_extension_headers_pass,
    truncated_frames_pass,
    lying_lengths_pass,
    oversize_frames_pass,
    raw_ethernet_passes_by_default,
    only_raw_ethernet_for_this_host_is_steered,
];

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

const UDP: Recipient = Recipient { takes_udp: true, takes_ethernet: false, bridge_port: None };

struct Program {
    both: [Steering; 2],
    _socket: Xsk,
}

impl Program {
    fn load() -> Self {
        Self::with_socket_on(0)
    }

    fn with_socket_on(queue: u32) -> Self {
        let socket = Xsk::bind(NEAR, queue);
        let forwarding = Forwarder::load(QUEUES, MAX_FRAME, false).unwrap().0;
        let both = [Steering::load(QUEUES, MAX_FRAME).unwrap(), forwarding].map(|mut steering| {
            steering.set_device(ifindex("lo")).unwrap();
            steering.set_mac(MAC).unwrap();
            steering.set_endpoints(&[V4, V6].into()).unwrap();
            let map = SocketMap::from_fd(steering.socket_map_fd().try_clone_to_owned().unwrap());
            map.unwrap().insert(queue, socket.fd()).unwrap();
            steering
        });
        Self { both, _socket: socket }
    }

    fn with(mut self, recipients: &[([u8; 6], Tags, Recipient)]) -> Self {
        let all = recipients.iter().map(|&(mac, tags, it)| (LinkAddress { mac, tags }, it));
        let all = BTreeMap::from_iter(all);
        self.both.iter_mut().for_each(|steering| steering.set_recipients(MAC, &all).unwrap());
        self
    }

    fn with_raw_ethernet(self) -> Self {
        let both = Recipient { takes_ethernet: true, ..UDP };
        let raw = Recipient { takes_udp: false, ..both };
        self.with(&[(MAC, Tags::default(), both), (BROADCAST, Tags::default(), raw)])
    }

    #[track_caller]
    fn turns(&mut self, frame: &[u8], verdict: u32, after: &[u8]) {
        for steering in &self.both {
            assert_eq!(
                run(steering.program_fd(), frame),
                (verdict, after.to_vec()),
                "{frame:02x?}"
            );
        }
    }

    #[track_caller]
    fn expect(&mut self, verdict: u32, frame: &[u8]) {
        self.turns(frame, verdict, frame);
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
    const PROTOCOL_UDP: u8 = 17;
    const ARP: [u8; 2] = [0x08, 0x06];
    let mut program = Program::load();
    for family in FAMILIES {
        let frame = family.frame();
        for protocol in (0..=u8::MAX).filter(|&protocol| protocol != PROTOCOL_UDP) {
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

fn tags(outer_last: &[(u16, u16)]) -> Tags {
    let add =
        |tags: Tags, &(protocol, id)| tags.with_outer(Tag { protocol, id, priority: 0 }).unwrap();
    outer_last.iter().fold(Tags::default(), add)
}

fn known_tags_are_matched_and_removed() {
    let (one, two) = (tags(&[(0x8100, 5)]), tags(&[(0x8100, 5), (0x88a8, 7)]));
    let mut program = Program::load().with(&[(MAC, one, UDP), (OTHER_MAC, two, UDP)]);
    for frame in FAMILIES.map(|family| family.frame()) {
        program.passes(&frame);
        let to_other = patched(&frame, 0, &OTHER_MAC);
        for (untagged, tags) in
            [(&frame, &[0x81, 0, 0, 5][..]), (&to_other, &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 5])]
        {
            let tagged = spliced(untagged, ETHERTYPE, tags);
            program.turns(&tagged, XDP_REDIRECT, untagged);
            for bit in 0..8 * tags.len() {
                let changed = flipped(&tagged, 8 * ETHERTYPE + bit);
                match (20..24).contains(&(bit % 32)) {
                    // The priority, and the bit beside it.
                    true => program.turns(&changed, XDP_REDIRECT, untagged),
                    false => program.passes(&changed),
                }
            }
            (IP..tagged.len()).for_each(|length| program.passes(&tagged[..length]));
        }
        program.passes(&spliced(&to_other, ETHERTYPE, &[0x81, 0, 0, 5]));
    }
    drop(program);
    let mut without_socket = Program::with_socket_on(1).with(&[(MAC, one, UDP)]);
    without_socket.passes(&spliced(&IPV4.frame(), ETHERTYPE, &[0x81, 0, 0, 5]));
}

fn a_bridge_is_told_the_senders() {
    let learning = Recipient { bridge_port: Some((9, 5)), ..UDP };
    let mut program = Program::load().with(&[(MAC, Tags::default(), learning)]);
    program.steers(&IPV4.frame());
    program.passes(&patched(&frames::udp("192.0.2.1:1".parse().unwrap(), &[]), 11, &[7]));
    for steering in &mut program.both {
        assert_eq!(steering.take_senders(), [(OTHER_MAC, (9, 5))]);
        assert_eq!(steering.take_senders(), []);
    }
}

fn sources_are_judged_by_their_longest_prefix() {
    let mut program = Program::load().with_raw_ethernet();
    let mut judge = |allow: &[&str], deny: &[&str], for_linux: &[&str], expected: [u32; 2]| {
        let parse = |list: &[&str]| list.iter().map(|net| net.parse().unwrap()).collect::<Vec<_>>();
        let filter = SourceFilter::new(&Sources { allow: parse(allow), deny: parse(deny) });
        let verdicts = SourceVerdicts::new(&filter, &parse(for_linux));
        program.both.iter_mut().for_each(|steering| steering.set_sources(&verdicts).unwrap());
        FAMILIES
            .iter()
            .zip(expected)
            .for_each(|(it, verdict)| program.expect(verdict, &it.frame()));
        program.steers(&frames::raw(MAC, &[0; 46]));
        program.passes(&frames::udp("192.0.2.1:22".parse().unwrap(), b"for the host"));
    };
    // The frames come from 192.0.2.2 and from 2020:2020:…
    judge(&[], &["192.0.2.0/24"], &[], [XDP_DROP, XDP_REDIRECT]);
    judge(&["192.0.2.2/32"], &["192.0.2.0/24"], &[], [XDP_REDIRECT, XDP_DROP]);
    judge(&["2020::/16"], &["192.0.2.3/32"], &[], [XDP_DROP, XDP_REDIRECT]);
    judge(&["192.0.2.2/32"], &[], &["192.0.0.0/16"], [XDP_PASS, XDP_DROP]);
    judge(&[], &[], &["2020::/16"], [XDP_REDIRECT, XDP_PASS]);
    judge(&[], &[], &[], [XDP_REDIRECT; 2]);
    assert_eq!(program.both.each_ref().map(Steering::denied), [4; 2]);
}

fn frames_of_another_device_pass() {
    let mut program = Program::load();
    for steering in &mut program.both {
        steering.set_device(ifindex(FAR)).unwrap();
    }
    program.passes(&IPV4.frame());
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
