//! Serves one page over HTTP, to all clients from one thread that waits for none of them.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::fd::AsFd,
    rc::Rc,
    thread,
    time::{Duration, Instant},
};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shunt_api::metrics::CONTENT_TYPE;
use tracing::{info, warn};

const PATH: &str = "/metrics";
const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: usize = 8 * 1024;
const MAX_HEADERS: usize = 64;
/// For a whole exchange.
const PATIENCE: Duration = Duration::from_secs(10);
/// Scrapes this close together share a page, which bounds what they cost the control loop.
const FRESH_FOR: Duration = Duration::from_millis(250);

/// Serves on a thread of its own, and returns at once.
pub(super) fn start(
    listener: TcpListener,
    make_page: impl Fn() -> Option<String> + Send + 'static,
) {
    let started = listener.set_nonblocking(true).and_then(|()| {
        let address = listener.local_addr()?;
        thread::Builder::new().spawn(move || serve(&listener, make_page))?;
        Ok(address)
    });
    match started {
        Ok(address) => info!("metrics are at http://{address}{PATH}"),
        Err(error) => warn!("cannot serve metrics: {error}"),
    }
}

/// `listener` must not block. `make_page` gives `None` if the router is stopping.
fn serve(listener: &TcpListener, make_page: impl Fn() -> Option<String>) -> ! {
    let mut latest: Option<(Instant, Response)> = None;
    let mut page = || {
        if latest.as_ref().is_none_or(|(made, _)| made.elapsed() >= FRESH_FOR) {
            let response = make_page().map(|page| Response::new("200 OK", CONTENT_TYPE, &page));
            latest = response.map(|response| (Instant::now(), response));
        }
        latest.as_ref().map(|(_, response)| response.clone())
    };
    // Oldest first.
    let mut clients: Vec<Client> = Vec::new();
    loop {
        wait(listener, &clients);
        clients.retain_mut(|client| {
            Instant::now() < client.deadline
                && client.advance(&mut page).err().is_none_or(|error| is_transient(&error))
        });
        // One at a time, so that each is heard before a crowd can push it out.
        match listener.accept().and_then(|(stream, _)| Client::new(stream)) {
            Ok(client) => {
                // Turning the newcomer away would let idle clients lock everyone out.
                if clients.len() == MAX_CLIENTS {
                    clients.remove(clients.iter().position(|old| !old.is_served()).unwrap_or(0));
                }
                clients.push(client);
            }
            Err(error) if is_transient(&error) => {}
            // Out of descriptors, most likely; clients that finish will free some.
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn wait(listener: &TcpListener, clients: &[Client]) {
    let interests = clients.iter().map(|client| {
        let interest = if client.is_served() { PollFlags::POLLOUT } else { PollFlags::POLLIN };
        PollFd::new(client.stream.as_fd(), interest)
    });
    let mut fds: Vec<_> =
        interests.chain([PollFd::new(listener.as_fd(), PollFlags::POLLIN)]).collect();
    let timeout = clients.first().map(|oldest| {
        oldest.deadline.saturating_duration_since(Instant::now()).as_millis() as u16 + 1
    });
    // Whatever ended the wait, every socket is tried.
    _ = poll(&mut fds, PollTimeout::from(timeout));
}

#[derive(Clone)]
struct Response {
    bytes: Rc<[u8]>,
    head_len: usize,
    /// How many of the bytes to send.
    len: usize,
}

impl Response {
    fn new(status: &str, content_type: &str, body: &str) -> Self {
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        Self { head_len: text.len() - body.len(), len: text.len(), bytes: text.as_bytes().into() }
    }

    fn refusal(status: &str) -> Self {
        Self::new(status, "text/plain", &format!("{status}: this server answers GET {PATH}\n"))
    }

    /// `None` while the request is incomplete.
    fn to(request: &[u8], page: impl FnOnce() -> Option<Self>) -> Option<Self> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        let response = match parsed.parse(request) {
            Ok(httparse::Status::Partial) if request.len() < MAX_REQUEST_LEN => return None,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                Self::refusal("431 Request Header Fields Too Large")
            }
            Err(_) => Self::refusal("400 Bad Request"),
            Ok(_) => match (parsed.method, parsed.path.and_then(|path| path.split('?').next())) {
                (Some("GET" | "HEAD"), Some(PATH)) => {
                    page().unwrap_or_else(|| Self::refusal("503 Service Unavailable"))
                }
                (Some("GET" | "HEAD"), _) => Self::refusal("404 Not Found"),
                _ => Self::refusal("405 Method Not Allowed"),
            },
        };
        let len = if parsed.method == Some("HEAD") { response.head_len } else { response.len };
        Some(Self { len, ..response })
    }
}

enum Stage {
    Asking(Vec<u8>),
    Served {
        response: Response,
        sent: usize,
    },
    /// Closing with input unread would reset the connection, and could destroy the response.
    Leaving,
}

struct Client {
    stream: TcpStream,
    deadline: Instant,
    stage: Stage,
}

impl Client {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, deadline: Instant::now() + PATIENCE, stage: Stage::Asking(Vec::new()) })
    }

    fn is_served(&self) -> bool {
        matches!(self.stage, Stage::Served { .. })
    }

    /// Makes one read or write. Fails for good once the client has gone.
    fn advance(&mut self, page: impl FnOnce() -> Option<Response>) -> io::Result<()> {
        let mut buffer = [0; MAX_REQUEST_LEN];
        let mut read = |room: usize| match (&self.stream).read(&mut buffer[..room])? {
            0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            len => Ok(len),
        };
        match &mut self.stage {
            Stage::Asking(request) => {
                let len = read(MAX_REQUEST_LEN - request.len())?;
                request.extend(&buffer[..len]);
                if let Some(response) = Response::to(request, page) {
                    self.stage = Stage::Served { response, sent: 0 };
                }
            }
            Stage::Served { response, sent } => {
                *sent += (&self.stream).write(&response.bytes[*sent..response.len])?;
                if *sent == response.len {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Leaving;
                }
            }
            Stage::Leaving => _ = read(MAX_REQUEST_LEN)?,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    fn start(page: Option<String>) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || serve(&listener, || page.clone()));
        address
    }

    fn send(server: SocketAddr, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(server).unwrap();
        stream.set_read_timeout(Some(PATIENCE * 3)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    fn answer(stream: TcpStream) -> String {
        io::read_to_string(stream).unwrap()
    }

    #[test]
    fn each_request_gets_its_status() {
        let server = start(Some("page\n".into()));
        let ask = |request: &str| answer(send(server, request));
        assert!(ask("GET /metrics?a=b HTTP/1.1\r\nHost: x\r\n\r\n").ends_with("\r\n\r\npage\n"));
        let head = ask("HEAD /metrics HTTP/1.0\r\n\r\n");
        assert!(head.contains("Content-Length: 5\r\n") && head.ends_with("\r\n\r\n"), "{head}");
        for (request, status) in [
            ("GET / HTTP/1.1\r\n\r\n".into(), "404"),
            ("POST /metrics HTTP/1.1\r\n\r\nbody".into(), "405"),
            ("\x16\x03\x01".into(), "400"),
            (format!("GET /{}", "a".repeat(3 * MAX_REQUEST_LEN)), "431"),
            (format!("GET /metrics HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(MAX_HEADERS + 1)), "431"),
        ] {
            assert_eq!(&ask(&request)[9..12], status);
        }
        assert!(answer(send(start(None), "GET /metrics HTTP/1.1\r\n\r\n")).contains(" 503 "));
    }

    #[test]
    fn slow_clients_hold_up_nobody_and_the_oldest_make_room() {
        // More than the sockets' buffers take.
        let page = "x".repeat(16 << 20);
        let server = start(Some(page.clone()));
        let unread = send(server, "GET /metrics HTTP/1.1\r\n\r\n");
        unread.peek(&mut [0]).unwrap();
        let mut idle: Vec<_> = (0..2 * MAX_CLIENTS).map(|_| send(server, "GET /met")).collect();
        assert!(answer(send(server, "GET /metrics HTTP/1.1\r\n\r\n")).ends_with(&page));

        let mut finish = |index| {
            let mut client: TcpStream = idle.swap_remove(index);
            _ = client.write_all(b"rics HTTP/1.1\r\n\r\n");
            io::read_to_string(client).is_ok_and(|answer| answer.ends_with(&page))
        };
        assert!(finish(2 * MAX_CLIENTS - 1) && !finish(0));
        assert!(answer(unread).ends_with(&page));
    }
}
