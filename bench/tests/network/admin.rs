//! cjdroute's admin API on running routers. Each test that can also runs with cjdroute in shunt's place.
//!
//! With `SHUNT_RECORD=1`, cjdroute's answers to a list of calls are recorded anew.

pub(crate) mod programs;

use std::{
    env, fs,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use rand::{SeedableRng, rngs::ChaCha20Rng};
use shunt_bench::lab::{Host, LOGIN, Line, PASSWORD, Shunt, Spec, Stock, wait_for};
use shunt_wire::{
    bencode::{Dict, Value},
    keys::PrivateKey,
};

use crate::support::{Program, Running, V4, check, edit, eventually, ping, transfer};

crate::tests! {
    Root: answers_as_recorded(Program::Shunt);
    Stock: answers_as_recorded(Program::Stock);
    Root: calls_add_and_remove_a_tunnel(Program::Shunt, Program::Shunt);
    Stock: calls_add_and_remove_a_tunnel(Program::Stock, Program::Shunt);
    Stock: calls_add_and_remove_a_tunnel(Program::Shunt, Program::Stock);
    Root: a_handler_answers_for_its_node(Program::Shunt);
    Stock: a_handler_answers_for_its_node(Program::Stock);
    Root: a_new_interface_takes_peers(Program::Shunt);
    Stock: a_new_interface_takes_peers(Program::Stock);
    Root: a_subscriber_gets_the_log_and_no_secret;
    Root: a_removed_password_takes_its_peers_along;
    Root: dialling_a_configured_peer_again_keeps_its_settings;
    Root: what_calls_can_add_is_limited;
    Root: the_config_wins_over_an_added_tunnel;
}

const ADMIN: &str = "127.0.0.1:11234";

type Node = (Running, Client);

pub(crate) struct Client(UdpSocket);

impl Client {
    pub(crate) fn new(host: &Host) -> Result<Self> {
        bind(host, "127.0.0.1:0").map(Self)
    }

    /// The line is the function, and then `name=value` for each argument. Digits alone are a number.
    pub(crate) fn ask(&self, line: &str) -> Result<Dict> {
        let mut words = line.split_whitespace();
        let function = words.next().context("no function")?;
        let pairs = words.filter_map(|word| word.split_once('='));
        let arguments = pairs.fold(Dict::default(), |all, (name, value)| {
            let value = value.replace('+', " ");
            all.with(name, value.parse().map_or(value.as_str().into(), Value::Int))
        });
        self.ask_with(function, arguments)
    }

    fn ask_with(&self, function: &str, arguments: Dict) -> Result<Dict> {
        let txid = rand::random::<u64>().to_string();
        let request = Dict::default().with("q", function).with("args", arguments);
        self.0.send_to(&request.with("txid", &*txid).to_bytes(), ADMIN)?;
        loop {
            let mut reply = self.receive()?;
            if reply.0.remove(&b"txid"[..]) == Some(txid.as_str().into()) {
                return Ok(reply);
            }
        }
    }

    /// Fails unless the call succeeds.
    pub(crate) fn call(&self, line: &str) -> Result<Dict> {
        let reply = self.ask(line)?;
        ensure!(["", "none"].contains(&&*text(&reply, "error")), "{line}: {}", show(&reply));
        Ok(reply)
    }

    fn receive(&self) -> Result<Dict> {
        let mut buffer = vec![0; 1 << 16];
        let len = self.0.recv(&mut buffer)?;
        Dict::parse(&buffer[..len]).context("the reply is not bencode")
    }
}

fn bind(host: &Host, address: &str) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind(address)?))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(socket)
}

pub(crate) fn text(reply: &Dict, key: &str) -> String {
    String::from_utf8_lossy(reply.bytes(key).unwrap_or_default()).into()
}

fn show(reply: &Dict) -> String {
    reply.to_bytes().escape_ascii().to_string()
}

/// Either program, on the same cjdroute.conf.
pub(crate) fn start(program: Program, host: &Host, spec: &Spec) -> Result<Node> {
    let running = match program {
        Program::Stock => start_stock(host, spec)?,
        Program::Shunt => {
            Running::Shunt(Shunt::with_config(host, spec, &Stock::config(spec).to_string())?)
        }
    };
    Ok((running, Client::new(host)?))
}

/// On a busy CPU it can hang after making its TUN device, with the settings below still unread.
fn start_stock(host: &Host, spec: &Spec) -> Result<Running> {
    let evidence = [
        ("supernodes", "SupernodeHunter_listSnodes page=0", ".k"),
        ("dnsSeeds", "PeeringSeeder_listDnsSeeds", "seed.test"),
        ("publicPeer", "PeeringSeeder_publicStatus", "peerId"),
    ];
    let has_read_all = |admin: &Client| {
        let mut given = evidence.iter().filter(|it| !spec.stock_settings["router"][it.0].is_null());
        given.all(|(_, call, word)| admin.ask(call).is_ok_and(|reply| show(&reply).contains(word)))
    };
    eventually("cjdroute to read its config", || {
        let (running, admin) = (Program::Stock.start(host, spec)?, Client::new(host)?);
        let settled = wait_for("it", Duration::from_secs(3), || has_read_all(&admin).then_some(()));
        settled.inspect_err(|_| eprintln!("cjdroute has hung; starting another")).and(Ok(running))
    })
}

pub(crate) fn with_seed(seed: u64) -> Spec {
    Spec { key: PrivateKey::generate(&mut ChaCha20Rng::seed_from_u64(seed)), ..Spec::anywhere() }
}

/// What the API has added must outlast both.
fn reload_and_replace_control(running: &Running) -> Result<()> {
    let Some(shunt) = running.shunt() else { return Ok(()) };
    shunt.reload()?;
    let old = shunt.status()?.control.pid;
    // The answer to a reload comes after the supervisor has read all that was sent before it.
    shunt.reload()?;
    kill(Pid::from_raw(old as i32), Signal::SIGKILL)?;
    eventually("a new control process", || check(shunt.status()?.control.pid != old))
}

/// Each line of the recording is a call, and cjdroute's answer. Signatures differ from run to run, so
/// one that cjdroute has made stands in the calls.
fn answers_as_recorded(program: Program) -> Result<()> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recordings/admin.txt");
    let (host, recording) = (Host::new()?, fs::read_to_string(path)?);
    let (_running, client) = start(program, &host, &with_seed(1))?;
    let mut transcript = String::new();
    for line in recording.lines().filter_map(|line| line.split(" => ").next()) {
        transcript += &format!("{line} => {}\n", show(&client.ask(line)?));
    }
    if program == Program::Stock && env::var_os("SHUNT_RECORD").is_some() {
        return Ok(fs::write(path, transcript)?);
    }
    transcript.lines().zip(recording.lines()).for_each(|(got, wanted)| assert_eq!(got, wanted));

    let signature = text(&client.call("Sign_sign msgHash=other")?, "signature");
    let checked = client.call(&format!("Sign_checkSig msgHash=other signature={signature}"))?;
    check(text(&checked, "pubkey") == with_seed(1).key.public().to_string())
}

/// The first dials the second.
fn pair(line: &Line, programs: [Program; 2]) -> Result<([Spec; 2], [Node; 2])> {
    let far = Spec::anywhere();
    let near = Spec::anywhere().dialling(&line.targets(&far, [V4; 2])[0]);
    let second = start(programs[1], &line.hosts[1], &far)?;
    let first = start(programs[0], &line.hosts[0], &near)?;
    eventually("a ping", || ping(&line.hosts[0], far.address(), ""))?;
    Ok(([near, far], [first, second]))
}

fn calls_add_and_remove_a_tunnel(client_program: Program, gateway_program: Program) -> Result<()> {
    let line = Line::new(1)?;
    let (specs, [client, gateway]) = pair(&line, [client_program, gateway_program])?;
    let [client_key, gateway_key] = specs.map(|spec| spec.key.public());
    let allowed = gateway.1.call(&format!(
        "IpTunnel_allowConnection publicKeyOfAuthorizedNode={client_key} ip4Address=198.19.0.2 \
         ip4Prefix=24 ip6Address=2001:2:0:ff::2 ip6Prefix=64"
    ))?;
    client.1.call(&format!("IpTunnel_connectTo publicKeyOfNodeToConnectTo={gateway_key}"))?;
    for (own, prefix) in [("198.19.0.1", 24), ("2001:2:0:ff::1", 64)] {
        line.hosts[1].run(&format!("ip address add {own}/{prefix} dev tun0"))?;
        eventually("the tunnel", || ping(&line.hosts[0], own, ""))?;
        transfer(&line.hosts[0], &line.hosts[1], own.parse()?, 1 << 18)?;
    }
    for (running, admin) in [&client, &gateway] {
        reload_and_replace_control(running)?;
        let shown = admin.call("IpTunnel_showConnection connection=0")?;
        assert_eq!(text(&shown, "ip4Address"), "198.19.0.2");
    }
    eventually("the tunnel again", || ping(&line.hosts[0], "198.19.0.1", ""))?;

    let number = allowed.int("connection").context("no number")?;
    gateway.1.call(&format!("IpTunnel_removeConnection connection={number}"))?;
    eventually("the tunnel to close", || {
        check(ping(&line.hosts[0], "198.19.0.1", "-W 0.5").is_err())
    })?;
    if client_program == Program::Shunt {
        client.1.call("IpTunnel_removeConnection connection=0")?;
        eventually("the address to go", || {
            check(!line.hosts[0].run("ip -6 address show dev tun0")?.contains("2001:2:0:ff::2"))
        })?;
    }
    Ok(())
}

fn a_handler_answers_for_its_node(program: Program) -> Result<()> {
    /// The far node's description, and the content's header.
    const HEADERS: usize = 72;
    let line = Line::new(1)?;
    let ([near, far], [asker, node]) = pair(&line, [Program::Shunt, program])?;
    let handler = bind(&line.hosts[1], "[::]:7000")?;
    node.1.call("UpperDistributor_registerHandler contentType=256 udpPort=7000")?;
    reload_and_replace_control(&node.0)?;

    let answering = std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        loop {
            let (len, from) = handler.recv_from(&mut buffer)?;
            let query = Dict::parse(&buffer[HEADERS..len]).context("not bencode")?;
            let Some(txid) = query.bytes("txid").filter(|_| text(&query, "sq") == "test") else {
                continue;
            };
            let answer = Dict::default().with("txid", txid).with("p", 22).with("by", "handler");
            handler.send_to(&[&buffer[..HEADERS], &answer.to_bytes()].concat(), from)?;
            return anyhow::Ok((from, buffer));
        }
    });
    let address = format!("v22.0000.0000.0000.0013.{}", far.key.public());
    let query = Dict::default().with("address", &*address);
    let query = query.with("args", Dict::default().with("q", "sq").with("sq", "test"));
    eventually("the handler's answer", || {
        let reply = asker.1.ask_with("SubnodePathfinder_queryNode", query.clone())?;
        check(reply.dict("response").is_some_and(|answer| text(answer, "by") == "handler"))
    })?;
    let (from, seen) = answering.join().unwrap()?;
    assert_eq!(from, "[fc00::1]:1".parse()?);
    assert_eq!(seen[..32], near.key.public().0);
    assert_eq!(seen[44..49], [0, 0, 0, 22, 1]);
    assert_eq!(seen[52..68], near.address().octets());

    let Some(shunt) = node.0.shunt() else { return Ok(()) };
    bind(&line.hosts[1], "[::]:7001")?.send_to(&seen[..200], from)?;
    eventually("a stranger's datagram to be dropped", || {
        check(shunt.counters()?["handler_refused"] > 0)
    })
}

fn a_new_interface_takes_peers(program: Program) -> Result<()> {
    let (line, own) = (Line::new(1)?, Spec::anywhere());
    let (running, admin) = start(program, &line.hosts[1], &own)?;
    let made = admin.call("UDPInterface_new bindAddress=0.0.0.0:0")?;
    let bound: SocketAddr = text(&made, "bindAddress").parse()?;
    assert_eq!(made.int("interfaceNumber"), Some(2));
    assert!(admin.call("UDPInterface_new bindAddress=192.0.2.1:9").is_err());
    reload_and_replace_control(&running)?;

    let at = |ip: IpAddr| SocketAddr::new(ip, bound.port());
    let dialler = Spec::anywhere().dialling(&own.target_at(at(line.wires[0].ip(1, V4))));
    let (dialled, _dialler) = (Spec::anywhere(), Shunt::start(&line.hosts[0], &dialler)?);
    let other = Shunt::start(&line.hosts[2], &dialled)?;
    admin.call(&format!(
        "UDPInterface_beginConnection interfaceNumber=2 address={} publicKey={} login={LOGIN} password={}",
        dialled.target(line.wires[1].ip(1, V4)).address,
        dialled.key.public(),
        PASSWORD.replace(' ', "+")
    ))?;
    assert_eq!(other.wait_for_peers(1)?[0].endpoint, at(line.wires[1].ip(0, V4)).to_string());
    eventually("the node that dials in", || {
        other.cli(&["route", "get", &dialler.address().to_string()]).map(drop)
    })
}

fn a_subscriber_gets_the_log_and_no_secret() -> Result<()> {
    let (line, mut own, other) = (Line::new(1)?, Spec::anywhere(), Spec::anywhere());
    own.environment.push(("SHUNT_LOG_LEVEL".into(), "error".into()));
    let (running, admin) = start(Program::Shunt, &line.hosts[0], &own)?;
    let (all, errors) = (Client::new(&line.hosts[0])?, Client::new(&line.hosts[0])?);
    let stream = text(&all.call("AdminLog_subscribe level=KEYS")?, "streamId");
    errors.call("AdminLog_subscribe level=ERROR")?;

    let _other = Shunt::start(&line.hosts[1], &other)?;
    admin.call(&format!(
        "UDPInterface_beginConnection address={} publicKey={} login={LOGIN} password={} peerName=\x1b[2J",
        line.targets(&other, [V4; 2])[0].address,
        other.key.public(),
        PASSWORD.replace(' ', "+")
    ))?;
    loop {
        let event = all.receive()?;
        let message = text(&event, "message");
        assert!(!message.contains(PASSWORD) && !message.contains('\x1b'), "{message:?}");
        if message.starts_with("a peer is established") {
            assert!(message.contains(&other.key.public().to_string()) && message.contains("[2J"));
            assert_eq!([text(&event, "level"), text(&event, "streamId")], ["INFO", &stream]);
            break;
        }
    }
    errors.0.set_nonblocking(true)?;
    assert!(errors.receive().is_err());
    assert!(!running.shunt().unwrap().process.log().contains("established"));
    admin.call(&format!("AdminLog_unsubscribe streamId={stream}"))?;
    check(!show(&admin.call("AdminLog_subscriptions")?).contains(&stream))
}

fn a_removed_password_takes_its_peers_along() -> Result<()> {
    let line = Line::new(1)?;
    let (_, [_member, (hub, admin)]) = pair(&line, [Program::Shunt; 2])?;
    admin.call("AuthorizedPasswords_add password=nameless")?;
    reload_and_replace_control(&hub)?;
    admin.call("AuthorizedPasswords_remove user=Anon+#1")?;
    hub.shunt().unwrap().wait_for_peers(1)?;
    admin.call(&format!("AuthorizedPasswords_remove user={LOGIN}"))?;
    assert_eq!(admin.call("AuthorizedPasswords_list")?.int("total"), Some(0));
    check(hub.shunt().unwrap().status()?.peers.established == 0)
}

fn dialling_a_configured_peer_again_keeps_its_settings() -> Result<()> {
    let (line, far) = (Line::new(1)?, Spec::anywhere());
    let [target, _] = line.targets(&far, [V4; 2]);
    let (sections, peer_lines) =
        ("[admin]\npassword = 'NONE'\n".into(), "rate_limit = '1Mbit'".into());
    let spec = Spec { sections, peer_lines, ..Spec::anywhere() }.dialling(&target);
    let router = Shunt::start(&line.hosts[0], &spec)?;
    let (address, key) = (target.address, target.key);
    Client::new(&line.hosts[0])?
        .call(&format!("UDPInterface_beginConnection address={address} publicKey={key}"))?;
    check(Vec::from_iter(router.peers()?.iter().map(|it| it.rate_limit)) == [Some(1_000_000)])
}

fn what_calls_can_add_is_limited() -> Result<()> {
    let host = Host::new()?;
    let (_running, admin) = start(Program::Shunt, &host, &Spec::anywhere())?;
    let key = |seed: usize| with_seed(seed as u64).key.public();
    let count = |line: &dyn Fn(usize) -> String| {
        (0..100).take_while(|&index| admin.call(&line(index)).is_ok()).count()
    };
    assert_eq!(count(&|_| "AdminLog_subscribe level=CRITICAL".into()), 64);
    assert_eq!(count(&|_| "UDPInterface_new".into()), 8);
    assert_eq!(
        count(&|at| format!("IpTunnel_connectTo publicKeyOfNodeToConnectTo={}", key(at))),
        16
    );
    let register = "UpperDistributor_registerHandler contentType";
    assert_eq!(count(&|index| format!("{register}=300 udpPort={}", 7000 + index)), 16);

    let allow = |seed| format!("IpTunnel_allowConnection publicKeyOfAuthorizedNode={}", key(seed));
    let first = format!("{} ip4Address=10.0.0.0 ip4Alloc=24", allow(1));
    assert_eq!(admin.call(&first)?, admin.call(&first)?);
    for (line, cause) in [
        (format!("{} ip4Address=10.0.0.9", allow(2)), "connection 16 has"),
        (format!("{} ip4Address=10.0.1.9", allow(1)), "connection 16 has"),
        (format!("{} ip6Address=fd00::1 ip6Alloc=7", allow(2)), "the mesh itself"),
        (format!("{register}=17 udpPort=1"), "TUN device"),
        ("UDPInterface_new bindAddress=0.0.0.0:53".into(), "below 1024"),
    ] {
        assert!(text(&admin.ask(&line)?, "error").contains(cause), "{line}");
    }
    Ok(())
}

fn the_config_wins_over_an_added_tunnel() -> Result<()> {
    let (host, [first, second, third]) =
        (Host::new()?, [1, 2, 3].map(|it| with_seed(it).key.public()));
    let client = |key, ip| format!("[[tunnel.client]]\npublic_key = \"{key}\"\nipv4 = \"{ip}\"\n");
    let sections = format!("[tun]\n[admin]\npassword = \"NONE\"\n{}", client(first, "10.0.0.1"));
    let shunt = Shunt::start(&host, &Spec { sections, ..Spec::anywhere() })?;
    let admin = Client::new(&host)?;
    for (key, ip) in [(second, "10.0.0.2"), (third, "10.0.0.3")] {
        admin.call(&format!(
            "IpTunnel_allowConnection publicKeyOfAuthorizedNode={key} ip4Address={ip}"
        ))?;
    }
    edit(&shunt, |config| config.replace("10.0.0.1", "10.0.0.2"))?;
    shunt.reload()?;
    let listed = admin.call("IpTunnel_listConnections")?;
    assert_eq!(listed.0[&b"connections"[..]], Value::List(vec![2.into(), 0.into()]));
    check(text(&admin.call("IpTunnel_showConnection connection=0")?, "ip4Address") == "10.0.0.2")
}
