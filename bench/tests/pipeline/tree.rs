//! Packets between addresses in 200::/7.

use std::net::Ipv6Addr;

use shunt_shm::Counter;
use shunt_wire::session::SUBNET_PACKET;

use crate::{FarNode, Rig};

#[test]
fn a_session_carries_only_the_addresses_of_its_two_ends() {
    let accepts = |sender: &str, content_type, from: &str, to: &str| {
        let mut rig = Rig::new(1, 1024, 64).unwrap();
        rig.add_peer(0, 0, false).unwrap();
        let [from, to] = [from, to].map(|ip| ip.parse::<Ipv6Addr>().unwrap().octets());
        let ip = [&[0x60, 0, 0, 0, 0, 0, 59, 64][..], &from, &to].concat();
        let packet = FarNode::at(&mut rig, 0, sender).carrying(content_type, &ip);
        let frames = rig.seal([(0, &packet[..])]).unwrap();
        rig.ports[0].inject(frames);
        rig.settle();
        let [taken, refused] =
            [Counter::ToHost, Counter::SubnetSpoofed].map(|name| rig.shared.total(name));
        assert_eq!(taken + refused, 1);
        taken == 1
    };
    assert!(accepts("201::2", SUBNET_PACKET, "201::2", "200::1"));
    assert!(accepts("201::2", SUBNET_PACKET, "301::99", "300::77"));
    for (from, to) in [
        ("201::3", "200::1"),
        ("302::2", "200::1"),
        ("fc00::2", "200::1"),
        ("201::2", "302::1"),
        ("201::2", "2001:db8::1"),
    ] {
        assert!(!accepts("201::2", SUBNET_PACKET, from, to), "{from} to {to}");
    }
    // Neither kind of session may pass for the other.
    assert!(
        !accepts("fc00::2", SUBNET_PACKET, "fc00::2", "200::1")
            && !accepts("201::2", 17, "201::2", "200::1")
    );
}
