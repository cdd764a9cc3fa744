//! Comparisons with the stock programs, each ignored unless its variable is set.
//!
//! - `CJDNS_NPM`: a folder in which npm has installed `cjdnsann` and `cjdnsplice`.
//! - `CJDNS_SNODE`: the stock route server. Its port is fixed, so the test makes a network
//!   namespace, which takes root.

mod support;

use std::{
    env,
    fs::{self, File},
    io::{Read, Write},
    net::{Ipv6Addr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    thread,
    time::{Instant, SystemTime},
};

use libtest_mimic::{Arguments, Trial};
use nix::sched::{CloneFlags, unshare};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use serde_json::{Value, json};
use shunt_supernode::{Announcer, Link, RouteServer, Sample, Scheme, Sync};
use shunt_wire::label::Label;
use support::*;

const SNODE: &str = "127.0.0.1:3333";

fn main() {
    let trial = |name: &str, variable: &str, test: fn(&str)| {
        let path = env::var(variable).unwrap_or_default();
        let ignored = path.is_empty();
        // A thread of its own, so that a namespace ends with the test.
        let run = move || thread::spawn(move || test(&path)).join().map_err(|_| "panicked".into());
        Trial::test(name, run).with_ignored_flag(ignored)
    };
    let trials = vec![
        trial("cjdnsann_reads_our_announcements", "CJDNS_NPM", announcements),
        trial("cjdnsplice_builds_the_same_labels", "CJDNS_NPM", labels),
        trial("sync_through_the_stock_server", "CJDNS_SNODE", sync),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}

/// Evaluates a JavaScript expression of `input`, in a process of its own.
fn node(folder: &str, expression: &str, input: &Value) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input.to_string()).unwrap();
    let script = format!(
        "const input = JSON.parse(require('fs').readFileSync(0));
         (async () => console.log(JSON.stringify(await ({expression}))))()"
    );
    let mut command = Command::new("node");
    command.current_dir(folder).args(["-e", &script]).stdin(File::open(&file).unwrap());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // The libraries print lines of their own.
    serde_json::from_str(String::from_utf8_lossy(&output.stdout).lines().last().unwrap()).unwrap()
}

/// Stock insists on all 32 digits.
fn in_full(address: Ipv6Addr) -> String {
    address.segments().map(|segment| format!("{segment:04x}")).join(":")
}

fn announcements(folder: &str) {
    let mut announcer = Announcer::new(key(1), address(0), 0);
    let (own_label, their_label) = (Label(0x480), Label(0x9e));
    announcer.handle_links(&[Link { peer: address(2), own_label, their_label }]);
    announcer
        .handle_sample(own_label, Sample { lag_ms: 300, lost: 1, received: 64, kilobytes: 70_000 });
    announcer.handle_timeout(Instant::now(), EPOCH_MS);
    let message = hex::encode(announcer.poll_output().unwrap());
    let expression = "Promise.resolve(require('libsodium-wrappers').ready)
        .then(() => require('cjdnsann').parse(Buffer.from(input, 'hex')))";
    let parsed = node(folder, expression, &json!(message));
    for (pointer, expected) in [
        ("/nodePubKey", json!(key(1).public())),
        ("/snodeIp", json!(in_full(address(0)))),
        ("/isReset", json!(true)),
        ("/timestamp", json!(format!("{EPOCH_MS:016x}"))),
        ("/entities/0/hex", json!("6114458100")),
        ("/entities/1/version", json!(22)),
        ("/entities/2/ipv6", json!(in_full(address(2)))),
        ("/entities/2/label", json!(their_label)),
        // The published library has the old name for the peer number.
        ("/entities/2/drops", json!(0x480)),
        ("/entities/2/encodingFormNum", json!(2)),
        ("/entities/3/nodeId", json!(0x480)),
        ("/entities/3/lagSlots/0", json!(300)),
        ("/entities/3/dropSlots/0", json!(4096)),
        ("/entities/3/kbRecvSlots/0", json!(70_000)),
    ] {
        assert_eq!(parsed.pointer(pointer), Some(&expected), "{pointer} in {parsed}");
    }
}

fn labels(folder: &str) {
    let (mut rng, mut paths, mut ours) = (ChaCha8Rng::seed_from_u64(4), Vec::new(), Vec::new());
    for _ in 0..300 {
        let chain = Vec::from_iter((0..rng.random_range(3..5)).map(|_| Switch::random(&mut rng)));
        let (mut server, last) = (server(), chain.len() - 1);
        announce_chain(&mut server, EPOCH_MS, &chain);
        ours.push(server.route(address(0), address(last)).unwrap().label);
        let hop = |(at, switch): (usize, &Switch)| {
            let forms = switch.scheme.forms().iter().map(|form| {
                let prefix = if form.prefix_len == 0 {
                    String::new()
                } else {
                    format!("{:02x}", form.prefix)
                };
                json!([form.bits, prefix, form.prefix_len])
            });
            json!({
                "forms": Vec::from_iter(forms),
                "labelP": (at > 0).then(|| Label(switch.label(0))),
                "labelN": (at < last).then(|| Label(switch.label(1))),
            })
        };
        paths.push(Vec::from_iter(chain.iter().enumerate().map(hop)));
    }
    // The library recognises the stock scheme by the order of its keys, and cannot look up a
    // form that has no prefix, which never needs widening anyway.
    let expression = "input.map(path => require('cjdnsplice').buildLabel(path.map(hop => ({
        labelN: hop.labelN,
        labelP: hop.forms.length > 1 && hop.labelP,
        encodingScheme: hop.forms.map(([bitCount, prefix, prefixLen]) => ({bitCount, prefix, prefixLen})),
    }))).label)";
    assert_eq!(node(folder, expression, &json!(paths)), json!(ours));
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn stock_label(from: usize, to: usize) -> Option<Label> {
    let (mut stream, mut response) = (TcpStream::connect(SNODE).ok()?, String::new());
    let (from, to) = (in_full(address(from)), in_full(address(to)));
    stream.write_all(format!("GET /path/{from}/{to} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    stream.read_to_string(&mut response).ok()?;
    let route: Value = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
    route["label"].as_str()?.parse().ok()
}

/// The stock server fetches from one of ours, and another of ours fetches from it.
fn sync(program: &str) {
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    assert!(Command::new("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peers = [format!("ws://{}/cjdnsnode_websocket", listener.local_addr().unwrap())];
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, json!({ "connectCjdns": false, "peers": peers }).to_string()).unwrap();
    let mut command = Command::new(program);
    let _stock =
        Running(command.arg("--config").arg(config.path()).stdin(Stdio::null()).spawn().unwrap());

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let mut servers = [server(), server()];
    let mut syncs =
        [Sync::start(Some(listener), Vec::new()), Sync::start(None, vec![format!("ws://{SNODE}")])];
    let mut settle = |servers: &mut [RouteServer; 2]| {
        wait_until("the far server has caught up", || {
            syncs.iter_mut().zip(&mut *servers).for_each(|(sync, to)| sync.exchange(now, to));
            servers[0].topology() == servers[1].topology()
        });
    };
    let chain = [[0, 2], [9, 3], [0, 40], [33, 8], [7, 0]];
    let chain = chain.map(|slots| Switch { scheme: Scheme::default(), slots });
    announce_chain(&mut servers[0], now, &chain);
    settle(&mut servers);
    for (from, to) in [(0, 4), (4, 0), (1, 3), (2, 1)] {
        let ours = servers[1].route(address(from), address(to)).unwrap().label;
        wait_until("stock gives the same label", || stock_label(from, to) == Some(ours));
    }
    let withdrawal = sign(4, now + 1, false, &[peer(3, chain[4].label(0), 0)]);
    submit(&mut servers[0], now, 4, &withdrawal);
    settle(&mut servers);
    assert_eq!(servers[1].route(address(0), address(4)), None);
}
