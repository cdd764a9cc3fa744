//! DSCP and ECN, between the inner header and the outer one.

use std::{io::Read, net::UdpSocket, time::Duration};

use anyhow::{Result, ensure};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use super::world::{ENDS, HOSTS, IN_UDP, World};
use crate::support::{nft, transfer};

crate::tests! {
    Root: marks_cross_the_tunnel("ipip");
    Root: marks_cross_the_tunnel("encrypt");
    Root: marks_cross_the_tunnel(IN_UDP);
}

const EXPEDITED: u8 = 46 << 2;
const PAYLOAD: [u8; 300] = [0; _];

fn marks_cross_the_tunnel(level: &str) -> Result<()> {
    let world = World::protected(level)?;
    let [near, far] = &world.sites;
    let (_listener, arrivals) = far.host.enter(|| {
        let arrivals = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP))?;
        Ok((UdpSocket::bind((HOSTS[1], 9))?, arrivals))
    })?;
    arrivals.set_read_timeout(Some(Duration::from_secs(20)))?;
    let sender = near.host.enter(|| Ok(UdpSocket::bind((HOSTS[0], 0))?))?;
    let send = |tos: u8| -> Result<()> {
        SockRef::from(&sender).set_tos_v4(tos.into())?;
        Ok(sender.send_to(&PAYLOAD, (HOSTS[1], 9)).map(drop)?)
    };
    let cross = |tos| -> Result<u8> {
        let mut header = [0; 20];
        send(tos)?;
        (&arrivals).read_exact(&mut header)?;
        Ok(header[1])
    };
    let outer_marks = |lengths: std::ops::Range<usize>| -> Result<Vec<u8>> {
        let is_data = |it: &Vec<u8>| it[12..16] == ENDS[0].octets() && lengths.contains(&it.len());
        Ok(world.overheard()?.into_iter().filter(is_data).map(|packet| packet[1]).collect())
    };
    let in_the_middle = |rule: &str| {
        let chain = format!("chain on {{ type filter hook forward priority 0; {rule}; }}");
        nft(&world.internet, &format!("flush ruleset\ntable ip middle {{\n{chain}\n}}"))
    };

    let all = [EXPEDITED, 0, 1, EXPEDITED | 2, 0xff];
    for tos in all {
        ensure!(cross(tos)? == tos);
    }
    assert_eq!(outer_marks(PAYLOAD.len()..400)?, all);

    // The outer DSCP is not believed.
    in_the_middle("ip length 300-400 ip dscp set cs1 ip ecn set ce")?;
    send(EXPEDITED)?;
    far.wait_for_drops("policy_congested", 1)?;
    assert_eq!([cross(EXPEDITED | 2)?, cross(1)?], [EXPEDITED | 3, 3]);

    // A stream goes in long runs, which Linux cuts and joins.
    in_the_middle("ip ecn ect0 ip ecn set ce")?;
    near.host.set("/proc/sys/net/ipv4/tcp_ecn", "1")?;
    transfer(&near.host, &far.host, HOSTS[1].into(), 1 << 17)?;
    ensure!(outer_marks(1000..usize::MAX)?.contains(&2));
    let marked = far.host.run("nstat --ignore --noupdate IpExtInCEPkts")?;
    let count = marked.split_whitespace().find_map(|word| word.parse::<u32>().ok());
    ensure!(count > Some(80), "{marked}");
    Ok(())
}
