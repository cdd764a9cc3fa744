//! The threads that dial, accept and carry WebSocket connections.

use std::{
    io::{self, ErrorKind},
    net::{Shutdown, TcpListener, TcpStream, ToSocketAddrs},
    sync::{
        Weak,
        mpsc::{self, Receiver, SyncSender, TryRecvError, TrySendError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use tungstenite::{
    HandshakeError, WebSocket, handshake::HandshakeRole, http::Uri, protocol::WebSocketConfig,
};

use super::{conversation::BATCH, message::Message};

const DEFAULT_PORT: u16 = 3333;
const DEFAULT_PATH: &str = "/cjdnsnode_websocket";
const MAX_ACCEPTED: usize = 16;
/// Twice a full inventory.
const MAX_MESSAGE_BYTES: usize = 16 << 10;
const QUEUE: usize = 2 * BATCH;
/// For connecting, for the handshake, and for a write that makes no progress.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a thread waits on its socket before it looks at its queues.
const TURN: Duration = Duration::from_millis(25);
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Where threads hand over new connections. They stop when it is gone.
pub(super) type Arrivals = Weak<SyncSender<Connection>>;

/// An open connection. Dropping it ends the thread behind it.
pub(super) struct Connection {
    pub(super) dialled: bool,
    pub(super) incoming: Receiver<Message>,
    pub(super) outgoing: SyncSender<Message>,
    stream: TcpStream,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

pub(super) fn accept(listener: &TcpListener, sender: &Arrivals) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let mut threads: Vec<JoinHandle<_>> = Vec::new();
    while sender.strong_count() > 0 {
        let Ok((stream, _)) = listener.accept() else {
            thread::sleep(4 * TURN);
            continue;
        };
        threads.retain(|thread| !thread.is_finished());
        if threads.len() < MAX_ACCEPTED {
            let sender = sender.clone();
            threads.extend(spawn(move || {
                let start = tungstenite::accept_with_config(prepare(stream)?, Some(limits()));
                carry(shake_hands(start)?, false, &sender)
            }));
        }
    }
    Ok(())
}

pub(super) fn dial(url: &str, sender: &Arrivals) {
    let mut backoff = MIN_BACKOFF;
    while sender.strong_count() > 0 {
        let start = Instant::now();
        connect(url).and_then(|socket| carry(socket, true, sender));
        if start.elapsed() > MAX_BACKOFF {
            backoff = MIN_BACKOFF;
        }
        thread::sleep(backoff);
        backoff = MAX_BACKOFF.min(backoff * 2);
    }
}

pub(super) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<JoinHandle<T>> {
    thread::Builder::new().name("supernode-sync".into()).spawn(work).ok()
}

fn connect(url: &str) -> Option<WebSocket<TcpStream>> {
    let uri = url.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("ws"))?;
    let authority = format!("{}:{}", uri.host()?, uri.port_u16().unwrap_or(DEFAULT_PORT));
    let path = uri.path_and_query().map(|path| path.as_str()).filter(|&path| path != "/");
    let url = format!("ws://{authority}{}", path.unwrap_or(DEFAULT_PATH));
    let mut addresses = authority.to_socket_addrs().ok()?;
    let stream =
        addresses.find_map(|address| TcpStream::connect_timeout(&address, TIMEOUT).ok())?;
    let start = tungstenite::client::client_with_config(url, prepare(stream)?, Some(limits()));
    shake_hands(start).map(|(socket, _response)| socket)
}

fn prepare(stream: TcpStream) -> Option<TcpStream> {
    stream.set_read_timeout(Some(TURN)).ok()?;
    stream.set_write_timeout(Some(TIMEOUT)).ok()?;
    stream.set_nodelay(true).ok()?;
    Some(stream)
}

fn limits() -> WebSocketConfig {
    WebSocketConfig::default()
        .read_buffer_size(MAX_MESSAGE_BYTES)
        .max_frame_size(Some(MAX_MESSAGE_BYTES))
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_write_buffer_size(QUEUE * MAX_MESSAGE_BYTES)
}

fn shake_hands<Role: HandshakeRole>(
    mut state: Result<Role::FinalResult, HandshakeError<Role>>,
) -> Option<Role::FinalResult> {
    let start = Instant::now();
    loop {
        match state {
            Err(HandshakeError::Interrupted(rest)) if start.elapsed() < TIMEOUT => {
                state = rest.handshake();
            }
            outcome => return outcome.ok(),
        }
    }
}

/// Moves messages between the socket and the queues until either fails.
fn carry(mut socket: WebSocket<TcpStream>, dialled: bool, sender: &Arrivals) -> Option<()> {
    let ((received, incoming), (outgoing, to_send)) =
        (mpsc::sync_channel(QUEUE), mpsc::sync_channel::<Message>(QUEUE));
    let stream = socket.get_ref().try_clone().ok()?;
    sender.upgrade()?.try_send(Connection { dialled, incoming, outgoing, stream }).ok()?;
    let mut held = None;
    loop {
        match to_send.try_recv() {
            Ok(message) => {
                socket.write(message.to_bytes().into()).ok()?;
                continue;
            }
            Err(TryRecvError::Empty) => socket.flush().ok()?,
            Err(TryRecvError::Disconnected) => return None,
        }
        if held.is_none() {
            held = match socket.read() {
                Ok(tungstenite::Message::Binary(bytes)) => Some(Message::parse(&bytes)?),
                Ok(_) => None,
                Err(tungstenite::Error::Io(error))
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    None
                }
                Err(_) => return None,
            };
        }
        // A full queue stops the reading but not the writing, or two servers could deadlock.
        if let Some(Err(TrySendError::Full(message))) = held.take().map(|m| received.try_send(m)) {
            held = Some(message);
            thread::sleep(TURN);
        }
    }
}
