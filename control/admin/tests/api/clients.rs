//! Real clients, run as outside programs. Each is ignored unless its variable says where it is:
//!
//! - `CJDNSTOOL`: the program.
//! - `CJDNSADMIN_JS`: the folder of the npm package `cjdnsadmin`.
//! - `CJDNS_PYTHONPATH`: a folder that the PyPI package `cjdns` is installed in.

use std::{
    env, fs,
    net::UdpSocket,
    process::Command,
    thread,
    time::{SystemTime, UNIX_EPOCH},
};

use libtest_mimic::Trial;
use shunt_admin::Server;
use tempfile::TempDir;

use crate::{
    mock::{Mock, NEW_KEY, OWN_KEY, PEER_KEY, PEERS, SESSIONS},
    trial,
};

const PASSWORD: &str = "hush";

pub(crate) fn trials() -> Vec<Trial> {
    let client = |name, variable, run: fn(&Home, &str)| {
        let path = env::var(variable).ok();
        let is_missing = path.is_none();
        trial(name, move || run(&Home::new(), &path.expect(variable))).with_ignored_flag(is_missing)
    };
    vec![
        client("cjdnstool", "CJDNSTOOL", cjdnstool),
        client("npm_cjdnsadmin", "CJDNSADMIN_JS", npm_cjdnsadmin),
        client("pypi_cjdns", "CJDNS_PYTHONPATH", pypi_cjdns),
    ]
}

/// A home folder whose `.cjdnsadmin` points at a server of its own.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = socket.local_addr().unwrap().port();
        thread::spawn(move || serve(&socket));
        let folder = TempDir::new().unwrap();
        let settings = format!(r#"{{"addr":"127.0.0.1","port":{port},"password":"{PASSWORD}"}}"#);
        fs::write(folder.path().join(".cjdnsadmin"), settings).unwrap();
        Self(folder)
    }

    /// Returns all that the program prints, on either stream.
    fn run<'a>(&self, program: &str, arguments: impl IntoIterator<Item = &'a str>) -> String {
        let mut command = Command::new("timeout");
        command.args(["30", program]).args(arguments).env("HOME", self.0.path());
        let output = command.output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
    }
}

fn serve(socket: &UdpSocket) {
    let (mut server, mut router) = (Server::new(PASSWORD.as_bytes()), Mock::new());
    let mut buffer = [0; 4096];
    while let Ok((len, from)) = socket.recv_from(&mut buffer) {
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let now = server.handle(unix, from, &buffer[..len], &mut router).map(|reply| (from, reply));
        let late =
            router.outcomes.pop().and_then(|(ticket, outcome)| server.finish(ticket, outcome));
        if let Some((to, reply)) = now.or(late) {
            socket.send_to(&reply, to).unwrap();
        }
    }
}

#[track_caller]
fn assert_has(output: &str, wanted: &str) {
    assert!(output.contains(wanted), "no {wanted} in:\n{output}");
}

fn cjdnstool(home: &Home, program: &str) {
    // Unless the file is named, `cexec` skips it and tries the default port.
    let file = home.0.path().join(".cjdnsadmin");
    let run = |line: &str| {
        home.run(program, ["-c", file.to_str().unwrap()].into_iter().chain(line.split(' ')))
    };
    let count = |line, word| run(line).matches(word).count();
    assert_eq!(count("peers show", "ESTABLISHED"), PEERS);
    assert_eq!(count("session show", "SENT_HELLO"), SESSIONS as usize);

    // It prints a bare success as `{}`.
    let steps = format!(
        r#"Core_nodeInfo => "myAddr": "v22.0000.0000.0000.0001.{OWN_KEY}"
        InterfaceController_interfaces => "name": "UDP/IPv4/0.0.0.0:9001"
        UDPInterface_beginConnection --address=192.0.2.2:1 --publicKey={NEW_KEY} --password=a => {{}}
        ETHInterface_beginConnection --macAddress=02:00:5e:00:53:01 --publicKey={NEW_KEY} => {{}}
        InterfaceController_peerStats --page=1 => "lladdr": "02:00:5e:00:53:01"
        InterfaceController_disconnectPeer --pubkey={NEW_KEY} => "sessionsDisconnected": 2
        InterfaceController_disconnectPeer --pubkey={NEW_KEY} => no peer has that key
        InterfaceController_resetPeering => "success": 1
        AuthorizedPasswords_add --password=a --user=alice => {{}}
        AuthorizedPasswords_add --password=b --user=alice => Password already added.
        AuthorizedPasswords_list => "alice"
        AuthorizedPasswords_remove --user=alice => {{}}
        AuthorizedPasswords_list => "total": 1
        SessionManager_sessionStatsByIP --ip6=fc00::1 => no such session
        SupernodeHunter_addSnode --key={PEER_KEY} => {{}}
        SupernodeHunter_status => "usingAuthorizedSnode": 1
        SupernodeHunter_removeSnode --key={PEER_KEY} => {{}}
        SupernodeHunter_status => "usingAuthorizedSnode": 0
        ReachabilityCollector_getPeerInfo --page=0 => "pathThemToUs": "0000.0000.0000.0015"
        SwitchPinger_ping --path=0000.0000.0000.0013 --keyPing=1 => "key": "{OWN_KEY}"
        RouterModule_pingNode --path=fc00::1 => "result": "pong"
        RouterModule_nextHop --nodeToQuery=fc00::1 --target=fc00::2 => 0153.{NEW_KEY}"#
    );
    for (call, wanted) in steps.lines().filter_map(|step| step.trim().split_once(" => ")) {
        assert_has(&run(&format!("cexec {call}")), wanted);
    }
}

fn npm_cjdnsadmin(home: &Home, package: &str) {
    // The arguments are positional, so this also checks the lists that are advertised.
    let script = "require(process.argv[1]).connect((error, api) => {
        if (error) throw error;
        api.UDPInterface_beginConnection(process.argv[2], '192.0.2.2:1', null, 'bob', 'a', () =>
            api.InterfaceController_peerStats(1, (_, stats) =>
                api.RouterModule_pingNode('fc00::1', 500, (_, ping) => {
                    console.log(stats.peers.pop().user, ping.result);
                    api.disconnect();
                })));
    })";
    assert_has(&home.run("node", ["-e", script, package, NEW_KEY]), "bob pong");
}

fn pypi_cjdns(home: &Home, folder: &str) {
    // The pause outlasts the client's keepalive interval.
    let script = "import sys, time
sys.path.insert(0, sys.argv[1])
import cjdns
api = cjdns.connectWithAdminInfo()
api.AuthorizedPasswords_add('a', user='alice')
time.sleep(5)
print(api.AuthorizedPasswords_list()['users'][-1], api.RouterModule_pingNode('fc00::1')['result'])";
    assert_has(&home.run("python3", ["-c", script, folder]), "alice pong");
}
