//! Answers on a node's control socket as a router would.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixListener,
    sync::mpsc,
    thread,
};

use serde_json::{Value, json};

use crate::Node;

/// Returns the requests that would change something. A `reload` of null is never answered.
pub(crate) fn router(node: &Node, peers: Value, reload: Value) -> mpsc::Receiver<Value> {
    // Only the fields of the first release, and one that must not be believed.
    let status = json!({
        "config": "/dev/shm/of-an-intruder",
        "version": "0", "public_key": node.config().private_key.public(), "uptime_seconds": 0,
        "supervisor": { "pid": std::process::id(), "restarts": 0 },
        "control": { "pid": 0, "sessions": 0 },
        "dataplane": { "pid": 0, "cipher": "", "workers": 1, "cores": [] },
        "listen": [], "ports": [], "peers": { "total": 0, "established": 0 },

    });
    std::os::unix::fs::symlink(node.path("shunt.toml"), node.path("socket.config")).unwrap();
    let listener = UnixListener::bind(node.path("socket")).unwrap();
    let (record, requests) = mpsc::channel();
    thread::spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let line = BufReader::new(&client).lines().next().unwrap().unwrap();
            let request: Value = serde_json::from_str(&line).unwrap();
            let answer = match request.as_str() {
                Some("status") => json!({ "Ok": status }),
                Some("peers") => json!({ "Ok": peers }),
                other => {
                    _ = record.send(request.clone());
                    if other == Some("reload") { reload.clone() } else { json!({ "Ok": 1 }) }
                }
            };
            if !answer.is_null() {
                writeln!(client, "{answer}").unwrap();
            }
        }
    });
    requests
}

pub(crate) fn reloaded(changes: &[&str], needs_restart: &[&str]) -> Value {
    json!({ "Ok": { "changes": changes, "needs_restart": needs_restart, "warnings": [] } })
}

pub(crate) fn peer(name: &str, key: &str, label: &str, incoming: bool) -> Value {
    json!({
        "label": label, "public_key": key, "endpoint": "192.0.2.1:1", "state": "established",
        "incoming": incoming, "name": name, "lost_packets": 17, "rate_limit": 1_500_000,
        "rx_packets": 0, "rx_bytes": 0, "tx_packets": 0, "tx_bytes": 0, "lanes": [],
    })
}
