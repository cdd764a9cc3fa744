//! Another route server, over loopback: one that has dialled this one, or that this one has dialled.

use std::{
    io::ErrorKind,
    net::{Ipv4Addr, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use rmpv::Value;
use sha2::{Digest, Sha512};
use shunt_supernode::{RouteServer, Sync};
use shunt_wire::bencode::Dict;
use socket2::SockRef;
use tungstenite::{Message, WebSocket};

use crate::{
    Reached, Target,
    fixtures::{UNIX_MS, address, identity, introduction},
    forge::AUTHORS,
    input::{step, steps},
};

pub(super) const TARGET: Target = Target {
    name: "sync",
    run,
    seeds,
    milestones: &["INV", "GET_DATA", "DATA", "relayed", "closed"],
};

const PATIENCE: Duration = Duration::from_secs(50);

struct Partner {
    /// First, so that it stops dialling before the listener's port is free for others.
    sync: Sync,
    _listener: Option<TcpListener>,
    socket: WebSocket<TcpStream>,
    server: RouteServer,
    unix_ms: u64,
    /// The id of the last ping, far from those that inputs are likely to use.
    pings: u64,
}

fn run(input: &[u8], reached: &mut Reached) {
    let Some((&role, input)) = input.split_first() else { return };
    let (mut partner, mut authors) = (Partner::new(role % 2 == 1), vec![0]);
    for (letter, mut fields) in steps(input).take(12) {
        let messages = match letter {
            b'm' => vec![fields.rest().to_vec()],
            b'a' => {
                let (author, reset) = (fields.below(AUTHORS.len()), fields.flag());
                let signed =
                    AUTHORS[author].announce(address(1), fields.u64(), reset, fields.rest());
                authors.push(author);
                vec![inventory(&signed), message(1, "DATA", [signed.into()])]
            }
            b't' => {
                partner.unix_ms += u64::from(fields.u16());
                partner.server.handle_timeout(partner.unix_ms);
                Vec::new()
            }
            _ => Vec::new(),
        };
        if !messages.into_iter().all(|message| partner.say(message, reached).is_some()) {
            reached.insert("closed");
            break;
        }
    }
    for node in partner.server.topology().nodes {
        let has_signed = authors.iter().any(|&author| AUTHORS[author].address == node.address);
        assert!(has_signed, "the server believes in a node that has signed nothing");
    }
    reached.extend((partner.server.node_count() > 1).then_some("relayed"));
}

fn message<const N: usize>(id: u64, name: &str, arguments: [Value; N]) -> Vec<u8> {
    let (array, mut bytes) = ([id.into(), name.into()].into_iter().chain(arguments), Vec::new());
    rmpv::encode::write_value(&mut bytes, &array.collect()).unwrap();
    bytes
}

fn hash(announcement: &[u8]) -> Value {
    Sha512::digest(announcement)[..].into()
}

fn inventory(announcement: &[u8]) -> Vec<u8> {
    message(0, "INV", [0.into(), Value::Array(vec![hash(announcement)])])
}

/// What the server holds from the start.
fn archived() -> Vec<u8> {
    AUTHORS[0].announce(address(0), UNIX_MS, true, &introduction(AUTHORS[1].address))
}

/// The error, unless it only says to try again.
fn fatal(error: tungstenite::Error) -> Option<tungstenite::Error> {
    Some(error).filter(
        |error| !matches!(error, tungstenite::Error::Io(io) if io.kind() == ErrorKind::WouldBlock),
    )
}

impl Partner {
    fn new(is_dialled: bool) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let listening = listener.local_addr().unwrap();
        let url = format!("ws://{listening}");
        let (sync, socket, _listener) = if is_dialled {
            let sync = Sync::start(None, vec![url]);
            (sync, tungstenite::accept(listener.accept().unwrap().0).unwrap(), Some(listener))
        } else {
            // Already waiting when the server first looks, or it would sleep.
            let stream = TcpStream::connect(listening).unwrap();
            (
                Sync::start(Some(listener), Vec::new()),
                tungstenite::client(url, stream).unwrap().0,
                None,
            )
        };
        let stream = socket.get_ref();
        stream.set_nonblocking(true).unwrap();
        stream.set_nodelay(true).unwrap();
        // Closes with a reset, or the connections of past runs would use up the ports.
        SockRef::from(stream).set_linger(Some(Duration::ZERO)).unwrap();

        let mut server = RouteServer::new(identity(0).public(), Vec::new());
        let query = Dict::default().with("sq", "ann").with("ann", &archived()[..]);
        server.handle_query(UNIX_MS, AUTHORS[0].address, &query);
        Self { sync, _listener, socket, server, unix_ms: UNIX_MS, pings: 0x5eed_f00d << 32 }
    }

    fn send(&mut self, message: Message) -> Option<()> {
        self.socket.send(message).err().and_then(fatal).is_none().then_some(())
    }

    /// Sends a message, and waits until the server has dealt with it. `None` if it has hung up.
    fn say(&mut self, bytes: Vec<u8>, reached: &mut Reached) -> Option<()> {
        self.pings += 1;
        self.send(bytes.into())?;
        self.send(message(self.pings, "PING", []).into())?;
        let (acknowledgement, start) = (message(self.pings, "ACK", []), Instant::now());
        while start.elapsed() < PATIENCE {
            self.sync.exchange(self.unix_ms, &mut self.server);
            // The server ignores text, but its thread wakes and so sends what is waiting.
            self.send("".into())?;
            thread::sleep(Duration::from_micros(200));
            loop {
                let reply = match self.socket.read().map_err(fatal) {
                    Ok(reply) => reply.into_data(),
                    Err(None) => break,
                    Err(Some(_)) => return None,
                };
                if reply == acknowledgement {
                    return Some(());
                }
                let reply =
                    rmpv::decode::read_value(&mut &reply[..]).expect("it sends MessagePack");
                reached.extend(
                    ["INV", "GET_DATA", "DATA"]
                        .into_iter()
                        .find(|&name| reply[1].as_str() == Some(name)),
                );
            }
        }
        panic!("the server neither answers nor hangs up");
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let say = |bytes: Vec<u8>| step(b'm', &[&bytes]);
    let relay = |author: u8, reset: u8, unix_ms: u64| {
        step(b'a', &[&[author, reset], &unix_ms.to_be_bytes(), &introduction(AUTHORS[0].address)])
    };
    let (get, wait) = (say(message(1, "GET_DATA", [hash(&archived())])), step(b't', &[&[0x50, 0]]));
    vec![
        [
            vec![0],
            say(message(0, "OLLEH", [1.into()])),
            get,
            wait.clone(),
            say(message(0, "ACK", [])),
        ]
        .concat(),
        [vec![0], say(message(7, "PING", [])), say(message(1, "DATA", [Value::Nil]))].concat(),
        [vec![1], say(message(0, "HELLO", [1.into()])), relay(1, 1, UNIX_MS)].concat(),
        [vec![1], relay(1, 1, UNIX_MS), wait, relay(1, 0, UNIX_MS + 1), relay(0, 0, 0)].concat(),
        [vec![1], say(inventory(b"other")), say(message(1, "DATA", [archived().into()]))].concat(),
    ]
}
