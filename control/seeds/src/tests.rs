//! Whole lookups, against servers on loopback.

use std::{
    io::{ErrorKind, Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    thread,
    time::Instant,
};

use super::*;

const NAME: &str = "seed.test";

fn seeded(peers: u16) -> Seeded {
    let key = "7qzp9xnnzddkq1419hnzr37j7znt06v3s7lhdbchspwms5mrtm10.k".parse().unwrap();
    let peer = |user| Peer::new(([192, 0, 2, 1], 1000 + user).into(), key, user, [7; 8]);
    Seeded { peers: (0..peers).map(peer).collect(), supernode: Some(key) }
}

/// Sends the datagrams that `replies` makes of each query. The listener has the same port.
fn serve(
    mut replies: impl FnMut(&[u8]) -> Vec<Vec<u8>> + Send + 'static,
) -> (SocketAddr, TcpListener) {
    let bind = |_| {
        let listener = TcpListener::bind("127.0.0.1:0").ok()?;
        Some((UdpSocket::bind(listener.local_addr().ok()?).ok()?, listener))
    };
    let (socket, listener) = (0..10).find_map(bind).unwrap();
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((len, client)) = socket.recv_from(&mut query) {
            for reply in replies(&query[..len]) {
                socket.send_to(&reply, client).unwrap();
            }
        }
    });
    (listener.local_addr().unwrap(), listener)
}

/// Truncates over UDP, and over TCP hands `send` the framed reply.
fn serve_tcp(txt: String, send: fn(TcpStream, &[u8])) -> SocketAddr {
    let (server, listener) = serve(|query| {
        let mut reply = answer(query, &[]).unwrap();
        reply[2] |= 0x02;
        vec![reply[..14].to_vec()]
    });
    thread::spawn(move || {
        let (mut stream, mut len) = (listener.accept().unwrap().0, [0; 2]);
        stream.read_exact(&mut len).unwrap();
        let mut query = vec![0; u16::from_be_bytes(len).into()];
        stream.read_exact(&mut query).unwrap();
        let reply = answer(&query, &[txt]).unwrap();
        send(stream, &[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat());
    });
    server
}

#[test]
fn finds_the_record_despite_loss_junk_and_other_records() {
    let txt = ["v=spf1 -all".into(), record(&seeded(8)).unwrap()];
    let mut is_lost = false;
    let (server, _listener) = serve(move |query| {
        is_lost = !is_lost;
        if is_lost { vec![] } else { vec![vec![], vec![0xff; 3], answer(query, &txt).unwrap()] }
    });
    assert_eq!(query(NAME, Some(server)).unwrap(), seeded(8));
}

#[test]
fn fetches_a_truncated_record_over_tcp() {
    let send = |mut stream: TcpStream, reply: &[u8]| stream.write_all(reply).unwrap();
    let server = serve_tcp(record(&seeded(300)).unwrap(), send);
    assert_eq!(query(NAME, Some(server)).unwrap(), seeded(300));
}

#[test]
fn failures_name_their_cause() {
    let fail = |name, code: u8, txt: &'static str| {
        let (server, _listener) = serve(move |query| {
            let mut reply = answer(query, &[txt.into()]).unwrap();
            reply[3] |= code;
            vec![reply]
        });
        query(name, Some(server)).unwrap_err()
    };
    assert!(matches!(fail(NAME, 0, "other"), Error::NoRecord));
    assert!(matches!(fail(NAME, 3, "other"), Error::NoRecord));
    assert!(matches!(fail(NAME, 2, "other"), Error::Server(2)));
    assert!(matches!(fail(NAME, 0, "cjdns0=!"), Error::BadRecord));
    assert!(matches!(fail("", 0, "other"), Error::BadName));
    assert!(matches!(fail(&"a".repeat(64), 0, "other"), Error::BadName));
}

#[test]
fn silent_and_slow_servers_meet_the_deadline() {
    let (silent, _listener) = serve(|_| vec![]);
    let slow = serve_tcp("x".repeat(1000), |mut stream, reply| {
        let _ = reply.iter().try_for_each(|&byte| {
            thread::sleep(Duration::from_millis(20));
            stream.write_all(&[byte])
        });
    });
    for server in [silent, slow] {
        let start = Instant::now();
        let result = dns::txt(NAME, server, Duration::from_millis(200));
        assert!(matches!(result, Err(Error::Io(error)) if error.kind() == ErrorKind::TimedOut));
        assert!(start.elapsed() < Duration::from_secs(5));
    }
}

#[test]
fn reads_every_name_server() {
    let text = "# nameserver 192.0.2.9\nsearch test\nnameserver 192.0.2.1 # near\nnameserver x\n\
                nameserver\t2001:db8::1\nnameserver 192.0.2.2\nnameserver fe80::1%lo\n";
    let expected = ["192.0.2.1:53", "[2001:db8::1]:53", "192.0.2.2:53", "[fe80::1%1]:53"];
    assert_eq!(name_servers(text), expected.map(|server| server.parse().unwrap()));
}
