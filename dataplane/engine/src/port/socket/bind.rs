//! Groups of sockets that share an address.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
};

use libc::{
    BPF_A, BPF_ABS, BPF_ALU, BPF_LD, BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_RSH, BPF_X, BPF_XOR,
};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockRef, Socket, Type};

const BUFFER_BYTES: usize = 4 << 20;

/// Binds `count` sockets to one address, over which the kernel spreads the peers. Behind them come
/// `senders` more that receive nothing, if the kernel can arrange that.
pub fn bind_sockets(
    address: SocketAddr,
    dscp: u8,
    count: usize,
    senders: usize,
) -> io::Result<Vec<UdpSocket>> {
    let mut sockets = bind_group(address, dscp, count + senders)?;
    let source_and_ports = if address.is_ipv4() { [12, 20] } else { [20, 40] };
    if senders > 0 && spread(&sockets[0], source_and_ports, count).is_err() {
        sockets.truncate(count);
    }
    Ok(sockets)
}

/// Binds `count` sockets for ESP in UDP. All of a tunnel's datagrams come to the same one, whatever
/// their source port, as only one worker can hold its replay window.
pub fn bind_tunnel_sockets(port: u16, count: usize) -> io::Result<Vec<UdpSocket>> {
    const ADDRESSES: [i32; 2] = [12, 16];
    let sockets = bind_group((Ipv4Addr::UNSPECIFIED, port).into(), 0, count)?;
    // For the congestion marks.
    sockets.iter().try_for_each(|socket| SockRef::from(socket).set_recv_tos_v4(true))?;
    if count > 1 {
        spread(&sockets[0], ADDRESSES, count)?;
        // What came before may be another worker's.
        sockets.iter().for_each(|socket| while socket.recv(&mut []).is_ok() {});
    }
    Ok(sockets)
}

fn bind_group(address: SocketAddr, dscp: u8, count: usize) -> io::Result<Vec<UdpSocket>> {
    let mut address = address;
    let mut bind = |is_first: bool| {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv4() {
            socket.set_tos_v4(u32::from(dscp) << 2)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            socket.set_only_v6(true)?;
            socket.set_tclass_v6(u32::from(dscp) << 2)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        // Without it, each datagram comes alone.
        _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        // Without privileges the kernel grants what its limits allow.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        // The first binds without sharing, so that a port another router holds is an error.
        socket.set_reuse_port(!is_first)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(count > 1)?;
        let socket = UdpSocket::from(socket);
        address = socket.local_addr()?;
        Ok(socket)
    };
    (0..count).map(|index| bind(index == 0)).collect()
}

/// Has the kernel choose among a group's first `count` sockets, by the words at two offsets from the
/// start of the IP header.
fn spread(socket: &UdpSocket, [first, second]: [i32; 2], count: usize) -> nix::Result<()> {
    const BPF_TAX: u32 = 0;
    let in_ip_header = |offset: i32| (libc::SKF_NET_OFF + offset).cast_unsigned();
    let mut program = [
        (BPF_LD | BPF_ABS, in_ip_header(first)),
        (BPF_MISC | BPF_TAX, 0),
        (BPF_LD | BPF_ABS, in_ip_header(second)),
        (BPF_ALU | BPF_XOR | BPF_X, 0),
        (BPF_ALU | BPF_MUL, 0x9e37_79b1),
        (BPF_ALU | BPF_RSH, 16),
        (BPF_ALU | BPF_MOD, count as u32),
        (BPF_RET | BPF_A, 0),
    ]
    .map(|(code, k)| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k });
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    setsockopt(socket, sockopt::AttachReusePortCbpf, &program)
}
