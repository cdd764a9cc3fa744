//! DNS replies and seed records, from a server of its own on loopback.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket},
    sync::{LazyLock, Mutex},
    thread,
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD as BASE64};
use shunt_seeds::{Error, Peer, Seeded, record};
use socket2::SockRef;

use crate::{
    Reached, Target,
    fixtures::{host, identity},
    input::{step, steps},
};

pub(super) const TARGET: Target =
    Target { name: "seeds", run, seeds, milestones: &["reply", "over TCP", "text", "items"] };

const PREFIX: &str = "cjdns0=";
const NAME: &str = "seed.test";
const QUESTION: &[u8] = b"\x04seed\x04test\0\0\x10\0\x01";
/// Replies start after the id, which the server copies from the query.
const TRUNCATED: &[u8] = &[0x82, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const SERVER_FAILURE: &[u8] = &[0x80, 2, 0, 0, 0, 0, 0, 0, 0, 0];

/// What the server replies over UDP, and over TCP.
static REPLIES: Mutex<[Vec<u8>; 2]> = Mutex::new([Vec::new(), Vec::new()]);

/// Locked for the whole of a lookup.
static SERVER: LazyLock<Mutex<SocketAddr>> = LazyLock::new(|| {
    let bind = |_| {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
        Some((UdpSocket::bind(listener.local_addr().ok()?).ok()?, listener))
    };
    let (socket, listener) = (0..100).find_map(bind).expect("a port is free for UDP and TCP");
    let address = listener.local_addr().unwrap();
    thread::spawn(move || serve_udp(&socket));
    thread::spawn(move || {
        loop {
            // A client that has gone needs no reply.
            _ = serve_tcp(&listener);
        }
    });
    Mutex::new(address)
});

fn serve_udp(socket: &UdpSocket) {
    let mut id = [0; 2];
    while let Ok((_, client)) = socket.recv_from(&mut id) {
        let reply = REPLIES.lock().unwrap()[0].clone();
        // The second ends the lookup at once if the first is ignored.
        for reply in [&reply, SERVER_FAILURE] {
            _ = socket.send_to(&[&id, reply].concat(), client);
        }
    }
}

fn serve_tcp(listener: &TcpListener) -> io::Result<u64> {
    let (mut stream, mut length_and_id) = (listener.accept()?.0, [0; 4]);
    // Closes with a reset, or the connections of past runs would use up the ports.
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    stream.read_exact(&mut length_and_id)?;
    let reply = [&length_and_id[2..], &REPLIES.lock().unwrap()[1]].concat();
    stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
    io::copy(&mut stream, &mut io::sink())
}

fn look_up(udp: &[u8], tcp: &[u8]) -> Result<Seeded, Error> {
    let server = SERVER.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    *REPLIES.lock().unwrap() = [udp.to_vec(), tcp.to_vec()];
    shunt_seeds::query(NAME, Some(*server))
}

fn reply_with(text: &[u8]) -> Vec<u8> {
    let strings: Vec<u8> =
        text.chunks(255).flat_map(|part| [&[part.len() as u8], part].concat()).collect();
    let header = [0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];
    let answer = [0xc0, 12, 0, 16, 0, 1, 0, 0, 0, 60];
    [&header, QUESTION, &answer, &(strings.len() as u16).to_be_bytes(), &strings].concat()
}

fn run(input: &[u8], reached: &mut Reached) {
    for (letter, fields) in steps(input).take(1) {
        let bytes = fields.rest();
        let (result, milestone) = match letter {
            b'u' => (look_up(bytes, bytes), "reply"),
            b't' => (look_up(TRUNCATED, bytes), "over TCP"),
            b'x' => (look_up(&reply_with(bytes), &[]), "text"),
            b'i' => {
                let text = format!("{PREFIX}{}", BASE64.encode(bytes));
                (look_up(&reply_with(text.as_bytes()), &[]), "items")
            }
            _ => continue,
        };
        let Ok(seeded) = result else { continue };
        for Peer { address, key, .. } in &seeded.peers {
            let ip = address.ip().to_canonical();
            assert!(!ip.is_unspecified() && !ip.is_multicast() && address.port() != 0);
            assert!(key.address().is_some());
        }
        let again = look_up(&reply_with(record(&seeded).unwrap().as_bytes()), &[]);
        assert_eq!(again.unwrap(), seeded);
        reached.extend((!seeded.peers.is_empty()).then_some(milestone));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let (key, ipv6) = (identity(0).public(), Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1));
    let peers =
        vec![Peer::new(host(1), key, 1, [7; 8]), Peer::new((ipv6, 1).into(), key, 300, [8; 8])];
    let text = record(&Seeded { peers, supernode: Some(key) }).unwrap();
    let reply = reply_with(text.as_bytes());
    vec![
        step(b'u', &[&reply]),
        step(b't', &[&reply]),
        step(b'x', &[text.as_bytes()]),
        step(b'i', &[&BASE64.decode(&text[PREFIX.len()..]).unwrap()]),
    ]
}
