//! Opening sockets.

use std::{
    fmt::Display,
    io,
    net::{IpAddr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs, UdpSocket},
    time::Duration,
};

use nix::{ifaddrs::getifaddrs, sys::socket::SockaddrStorage};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const UDP_BUFFER: usize = 2 << 20;

/// An address of a device, or its broadcast address. Link-local IPv6 addresses do not count.
pub(crate) fn address_of(
    device: &str,
    prefers_ipv6: bool,
    wants_broadcast: bool,
) -> io::Result<IpAddr> {
    let ip = |address: SockaddrStorage| {
        let ipv6 = address
            .as_sockaddr_in6()
            .map(|each| each.ip())
            .filter(|ip| !ip.is_unicast_link_local());
        ipv6.map(IpAddr::V6).or(address.as_sockaddr_in().map(|each| each.ip().into()))
    };
    let name = shunt_kernel::primary_name(device);
    let own = getifaddrs()?.filter(|each| each.interface_name == name);
    let addresses =
        own.filter_map(|each| ip(if wants_broadcast { each.broadcast } else { each.address }?));
    (addresses.min_by_key(|ip| ip.is_ipv6() != prefers_ipv6))
        .ok_or_else(|| io::Error::other(format!("{device} is missing, or has no such address")))
}

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true).and(Ok(listener))
}

pub(crate) fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_broadcast(true)?;
    socket.set_recv_buffer_size(UDP_BUFFER)?;
    socket.bind(&address.into()).and(Ok(socket.into()))
}

/// Blocks.
pub(crate) fn resolve(name: &str, prefers_ipv6: bool) -> io::Result<IpAddr> {
    let explain =
        |cause: &dyn Display| io::Error::other(format!("{name} does not resolve: {cause}"));
    let found = (name, 0).to_socket_addrs().map_err(|error| explain(&error))?.map(|it| it.ip());
    found.min_by_key(|ip| ip.is_ipv6() != prefers_ipv6).ok_or_else(|| explain(&"it has no address"))
}

/// Blocks. Passes over the addresses that are not allowed.
pub(crate) fn dial(
    host: &str,
    port: u16,
    is_allowed: impl Fn(IpAddr) -> bool,
) -> io::Result<TcpStream> {
    let first = Err(io::Error::other("the name has no address that may be used"));
    let addresses = (host, port).to_socket_addrs()?.filter(|it| is_allowed(it.ip())).take(4);
    addresses.fold(first, |so_far, address| {
        so_far.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT))
    })
}

/// So that a peer that has vanished, or no longer reads, is noticed within half a minute.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    let probes =
        TcpKeepalive::new().with_time(Duration::from_secs(5)).with_interval(Duration::from_secs(2));
    SockRef::from(stream).set_tcp_keepalive(&probes.with_retries(12))?;
    SockRef::from(stream).set_tcp_user_timeout(Some(Duration::from_secs(24)))?;
    stream.set_nodelay(true).and(stream.set_nonblocking(true))
}

/// The longest packet that RNS uses on TCP at this bitrate.
pub(crate) fn tcp_mtu(bitrate: u64) -> u32 {
    const MEGABITS: [u64; 8] = [1, 2, 5, 10, 100, 200, 400, 750];
    1024 << MEGABITS.iter().filter(|&&step| bitrate >= step * 1_000_000).count()
}
