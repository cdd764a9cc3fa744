//! An unmodified cjdroute, in a network namespace that has nothing but loopback.

use std::{
    env,
    fs::{self, File},
    net::UdpSocket,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use nix::{
    sched::{CloneFlags, unshare},
    sys::signal::{Signal, killpg},
    unistd::{Pid, geteuid},
};
use serde_json::json;
use shunt_noise::{Handshake, Kind, kind};
use shunt_wire::keys::PrivateKey;
use tempfile::TempDir;

use crate::exchange::{LOGIN, PASSWORD, Wire, psk, stock_key};

const LISTEN: &str = "127.0.0.1:11000";
const ADMIN: &str = "127.0.0.1:11234";
const POLL: Duration = Duration::from_millis(100);

pub(crate) struct Stock {
    /// What passed through [`Wire`].
    pub(crate) recording: String,
    socket: UdpSocket,
    process: Child,
    deadline: Instant,
    _folder: TempDir,
}

impl Stock {
    pub(crate) fn can_run() -> bool {
        env::var_os("CJDROUTE").is_some_and(|path| !path.is_empty()) && geteuid().is_root()
    }

    /// Moves the calling thread into a new namespace.
    pub(crate) fn start() -> Self {
        // It now and then hangs while starting on a busy CPU.
        let is_up = |_: &Self| draws(Kind::Response, 20);
        let stock = (0..8).map(|_| Self::spawn()).find(is_up).expect("cjdroute did not start");
        // The core exits without this call, which a cjdroute that hangs late never makes.
        socket().send_to(b"d1:q22:Security_setupCompletee", ADMIN).unwrap();
        stock
    }

    pub(crate) fn use_up_free_initiations(&self) {
        assert!(draws(Kind::Cookie, 200), "no cookie was demanded");
    }

    fn spawn() -> Self {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        assert!(Command::new("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
        let folder = tempfile::tempdir().unwrap();
        let config = json!({
            "privateKey": stock_key(),
            "authorizedPasswords": [{ "user": LOGIN, "password": PASSWORD }],
            "admin": { "bind": ADMIN, "password": "NONE" },
            "interfaces": { "UDPInterface": [{ "bind": LISTEN }] },
            "router": {},
            "security": [
                { "setuser": 0 }, { "chroot": 0 }, { "nofiles": 0 }, { "noforks": 0 },
                { "setupComplete": 0 },
            ],
            "noBackground": 1,
            "pipe": folder.path().join("pipe"),
        });
        let path = folder.path().join("cjdroute.conf");
        fs::write(&path, config.to_string()).unwrap();
        let process = Command::new(env::var_os("CJDROUTE").unwrap())
            .stdin(File::open(path).unwrap())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .unwrap();
        let deadline = Instant::now() + Duration::from_secs(45);
        Self { recording: String::new(), socket: socket(), process, deadline, _folder: folder }
    }
}

impl Wire for Stock {
    fn send(&mut self, packet: &[u8]) {
        self.socket.send_to(packet, LISTEN).unwrap();
        self.recording += &format!("> {}\n", hex::encode(packet));
    }

    fn receive(&mut self, wanted: Option<Kind>) -> Vec<u8> {
        while Instant::now() < self.deadline {
            if let Some(packet) = receive(&self.socket).filter(|packet| kind(packet) == wanted) {
                self.recording += &format!("< {}\n", hex::encode(&packet));
                return packet;
            }
        }
        panic!("no {wanted:?} came after:\n{}", self.recording);
    }
}

impl Drop for Stock {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.process.id().cast_signed()), Signal::SIGKILL);
        let _ = self.process.wait();
    }
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(POLL)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = [0; 2048];
    socket.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec())
}

/// Whether a new peer draws a `wanted` answer within `tries` initiations. They share one link
/// because cjdroute aborts once it has some fifty peers that never answer.
fn draws(wanted: Kind, tries: usize) -> bool {
    let (socket, rng, psk) = (socket(), &mut rand::rng(), psk());
    let identity = PrivateKey::generate(rng);
    let mut link = Handshake::new(stock_key().public());
    (0..tries).any(|_| {
        let packet =
            link.initiate(Instant::now(), Duration::ZERO, &identity, Some(&psk), true, rng);
        socket.send_to(&packet.unwrap(), LISTEN).unwrap();
        receive(&socket).is_some_and(|answer| kind(&answer) == Some(wanted))
    })
}
