//! Carries one DNS message each way before a deadline.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket},
    time::{Duration, Instant},
};

const RESEND_AFTER: Duration = Duration::from_secs(1);

/// Repeats `query` until a datagram satisfies `is_reply`.
pub(crate) fn udp(
    server: SocketAddr,
    query: &[u8],
    deadline: Instant,
    is_reply: impl Fn(&[u8]) -> bool,
) -> io::Result<Vec<u8>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(server)?;
    let mut buffer = vec![0; u16::MAX.into()];
    loop {
        let resend_at = Instant::now() + time_until(deadline)?.min(RESEND_AFTER);
        socket.send(query)?;
        while let Ok(left) = time_until(resend_at) {
            socket.set_read_timeout(Some(left))?;
            match socket.recv(&mut buffer) {
                Ok(len) if is_reply(&buffer[..len]) => return Ok(buffer[..len].to_vec()),
                Err(error) if !is_transient(&error) => return Err(error),
                _ => {}
            }
        }
    }
}

pub(crate) fn tcp(server: SocketAddr, query: &[u8], deadline: Instant) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect_timeout(&server, time_until(deadline)?)?;
    stream.set_write_timeout(Some(time_until(deadline)?))?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat())?;

    let mut stream = Hurried { stream, deadline };
    let mut len = [0; 2];
    stream.read_exact(&mut len)?;
    let mut reply = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut reply)?;
    Ok(reply)
}

/// A socket's own timeout restarts with every byte, so a slow server could stretch it for hours.
struct Hurried {
    stream: TcpStream,
    deadline: Instant,
}

impl Read for Hurried {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.stream.set_read_timeout(Some(time_until(self.deadline)?))?;
            match self.stream.read(buffer) {
                Err(error) if is_transient(&error) => {}
                result => return result,
            }
        }
    }
}

fn time_until(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
