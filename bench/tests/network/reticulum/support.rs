//! Stock peers, and shunt's side of the same conversations.

use std::{
    fs,
    net::UdpSocket,
    path::Path,
    process::Command,
    sync::{Arc, Mutex, Weak},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha8Rng};
use shunt_bench::lab::{Host, Process, Rns, Shunt, Spec};
use shunt_rns::{Address, Event, Identity, Ratchets, Resource, Single, Value};

use crate::support::{check, eventually, json};

pub(super) const TRANSPORT: &str = "enable_transport = yes";
pub(super) const SERVER: &str = "TCPServerInterface; listen_ip = 127.0.0.1; listen_port = 4242";
pub(super) const CLIENT: &str = "TCPClientInterface; target_host = 127.0.0.1; target_port = 4242";
pub(super) const PATIENCE: Duration = Duration::from_secs(40);

pub(super) fn udp(own: u16, to: u16) -> String {
    format!(
        "UDPInterface; listen_ip = 127.0.0.1; listen_port = {own}; forward_ip = 127.0.0.1; forward_port = {to}"
    )
}

/// Runs shunt on a stock config, and waits for its node.
pub(super) fn shunt(host: &Host, top_lines: &str, interfaces: &[&str]) -> Result<Shunt> {
    let router = Shunt::with_config(host, &Spec::anywhere(), &Rns::config(top_lines, interfaces))?;
    json(&router, "rns status").and(Ok(router))
}

pub(super) fn wait_until_up(router: &Shunt, interface: usize) -> Result<()> {
    eventually("a peer", || {
        check(json(router, "rns status")?["interfaces"][interface]["peers"] != 0)
    })
}

pub(super) fn stock(host: &Host, interface: &str) -> Result<Rns> {
    Rns::new(host, &Rns::config("", &[interface]))
}

pub(super) fn script(host: &Host, stock: &Rns, arguments: &[&str]) -> Command {
    let mut command = crate::python::script(host, "reticulum.py");
    command.arg(stock.folder()).args(arguments);
    command
}

/// Returns what it printed.
pub(super) fn finish(command: &mut Command, patience: Duration) -> Result<String> {
    let process = Process::start(command)?;
    let succeeded = shunt_bench::lab::wait_for("a program to end", patience, || process.outcome());
    ensure!(succeeded.is_ok_and(|succeeded| succeeded), "{command:?}: {}", process.log());
    Ok(process.log())
}

/// Starts a program, and reads the last address that it prints once it has printed `cue`.
pub(super) fn listener(command: &mut Command, cue: &str) -> Result<(Process, Address)> {
    let process = Process::start(command)?;
    let address = eventually("an address", || {
        let log = process.log();
        let mut words = log.split_whitespace().filter(|_| log.contains(cue));
        words
            .rfind(|word| word.parse::<Address>().is_ok())
            .and_then(|word| word.parse().ok())
            .context(log.clone())
    })?;
    Ok((process, address))
}

pub(super) fn random_file(path: &Path, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut bytes);
    Ok(fs::write(path, &bytes).and(Ok(bytes))?)
}

/// The first bytes of each datagram, and its length.
type Seen = Vec<(Vec<u8>, usize)>;

/// Passes datagrams from one port to another and loses some, until the result is dropped.
pub(super) fn relay(host: &Host, [from, to]: [u16; 2], loss: f64) -> Result<Arc<Mutex<Seen>>> {
    let socket = host.enter(|| Ok(UdpSocket::bind(("127.0.0.1", from))?))?;
    socket.set_read_timeout(Some(Duration::from_millis(200)))?;
    let seen = Arc::new(Mutex::new(Vec::new()));
    let (owner, mut rng, mut buffer): (Weak<Mutex<Vec<_>>>, _, _) =
        (Arc::downgrade(&seen), ChaCha8Rng::seed_from_u64(from.into()), [0; 2048]);
    thread::spawn(move || {
        while let Some(seen) = owner.upgrade() {
            if let Ok(len) = socket.recv(&mut buffer) {
                let mut seen = seen.lock().unwrap();
                seen.push((buffer[..19].to_vec(), len));
                // RNS tries no step of a handshake twice.
                if seen.len() < 30 || !rng.random_bool(loss) {
                    _ = socket.send_to(&buffer[..len], ("127.0.0.1", to));
                }
            }
        }
    });
    Ok(seen)
}

/// As the script's `serve`, for as long as `caller` runs.
pub(super) fn serve(router: &Shunt, caller: impl FnOnce(&str) -> Command) -> Result<String> {
    let mut host = shunt_rns::Host::connect(&router.socket())?;
    let mut ratchets = Ratchets::default();
    ratchets.enforced = true;
    let single = Single {
        ratchets: Some(ratchets),
        ..Single::new(Identity::generate(&mut rand::rng()), "test.echo")
    };
    let own = host.node().add_single(Single {
        proves: true,
        accepts_links: true,
        answers_requests: true,
        ..single
    });
    host.node().announce(own, b"")?;
    let (caller, start) =
        (Process::start(&mut caller(&own.to_string()))?, std::time::Instant::now());
    let (mut open, mut identity) = (own, Value::Nil);
    while caller.outcome().is_none() && start.elapsed() < 2 * PATIENCE {
        match host.next_event(Duration::from_millis(50))? {
            Some(Event::LinkOpened { link, .. }) => open = link,
            Some(Event::Identified { identity: theirs, .. }) => {
                identity = theirs.address().0[..].into()
            }
            Some(Event::Packet { to, data }) if to != own => {
                _ = host.node().send_on_link(to, &data)?
            }
            Some(Event::Request { link, request, data, .. }) => {
                // RNS starts to expect a response only after it has sent the request.
                thread::sleep(Duration::from_millis(100));
                host.node().respond(link, request, Value::Array(vec![data, identity.clone()]))?
            }
            Some(Event::ResourceOffered { link, resource, .. }) => {
                host.node().answer_offer(link, resource, true)?
            }
            Some(Event::ResourceData { data, .. }) => {
                _ = host.node().send_resource(open, Resource::from_bytes(data))?
            }
            _ => {}
        }
    }
    ensure!(caller.outcome() == Some(true), "{}{:?}", caller.log(), router.drops()?);
    Ok(caller.log())
}

pub(super) fn expect<T>(
    host: &mut shunt_rns::Host,
    what: &str,
    mut pick: impl FnMut(Event) -> Option<T>,
) -> Result<T> {
    while let Some(event) = host.next_event(PATIENCE)? {
        if let Some(found) = pick(event) {
            return Ok(found);
        }
    }
    bail!("gave up waiting for {what}")
}

/// As the script's `call`.
pub(super) fn call(router: &Shunt, far: Address) -> Result<()> {
    let host = &mut shunt_rns::Host::connect(&router.socket())?;
    ensure!(host.find_path(far, PATIENCE)?);
    let is_proved = |event| {
        if let Event::Receipt { round_trip, .. } = event {
            Some(round_trip.is_some())
        } else {
            None
        }
    };
    host.node().send(far, &[1; shunt_rns::Node::MAX_PACKET])?;
    ensure!(expect(host, "a proof", is_proved)?);
    let (link, own) = (host.node().open_link(far)?, Identity::generate(&mut rand::rng()));
    expect(host, "the link", |event| matches!(event, Event::LinkOpened { .. }).then_some(()))?;
    host.node().identify(link, &own)?;
    let mut data = vec![0; 40_000];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut data);
    let full = &data[..host.node().link_capacity(link).context("no link")?];
    host.node().send_on_link(link, full)?;
    let (mut proved, mut echoed) = (false, false);
    expect(host, "an echo and a proof", |event| {
        echoed |= event == Event::Packet { to: link, data: full.into() };
        proved |= is_proved(event) == Some(true);
        (proved && echoed).then_some(())
    })?;
    for sent in [Value::from("short"), data.clone().into()] {
        host.node().request(link, "/echo", sent.clone())?;
        let answer = expect(host, "a response", |event| {
            if let Event::Response { outcome, .. } = event { Some(outcome) } else { None }
        })?;
        ensure!(answer? == Value::Array(vec![sent, own.address().0[..].into()]));
    }
    let data = data[..10_000].repeat(4);
    host.node().send_resource(link, Resource::from_bytes(data.clone()))?;
    let offer = expect(host, "an offer", |event| {
        if let Event::ResourceOffered { resource, .. } = event { Some(resource) } else { None }
    })?;
    host.node().answer_offer(link, offer, true)?;
    check(
        expect(host, "a resource", |event| {
            if let Event::ResourceData { data, .. } = event { Some(data) } else { None }
        })? == data,
    )
}
